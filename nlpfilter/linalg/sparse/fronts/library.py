"""The procedures that Python calls, as machine code."""

from nlpfilter.linalg.sparse.fronts import sweeps, tree
from nlpfilter.native.procedures import Library

NATIVE = Library(
    tree.match,
    tree.merge,
    tree.sum_subtrees,
    tree.postorder,
    tree.find_borders,
    tree.find_seats,
    tree.stack_blocks,
    sweeps.equilibrate,
    sweeps.factor,
    sweeps.forward,
    sweeps.backward,
)
