"""Nested dissection, where it is likely to repay its time."""

import feral
import numpy as np

from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.fronts.library import NATIVE
from nlpfilter.linalg.sparse.fronts.tree import Graph, count_fill
from nlpfilter.linalg.sparse.pivoting import feral_matrix
from nlpfilter.linalg.sparse.products import row_starts
from nlpfilter.linalg.sparse.symbolic import Ordering, count_updates

_UPDATES_FOR_EACH_ENTRY = 2000
"""With fewer for each entry of the matrix, ordering takes longer than it saves in one solve."""


def cheapest_ordering(assembly: Assembly, by_degree: Ordering) -> Ordering:
    updates = count_updates(by_degree.lengths)
    if updates < _UPDATES_FOR_EACH_ENTRY * len(assembly.places):
        return by_degree
    dissected = _counted(assembly, _dissect(assembly))
    return dissected if count_updates(dissected.lengths) < updates else by_degree


def _dissect(assembly: Assembly) -> np.ndarray:
    try:
        import pymetis
    except ImportError:
        # pymetis lacks wheels for some platforms. feral's dissection is slower and fills more.
        return np.array(feral.analyze(feral_matrix(assembly), ordering="metis").perm, np.int64)
    whole = assembly.whole
    starts = row_starts(whole) - np.arange(assembly.size + 1)
    graph = pymetis.CSRAdjacency(starts, whole.columns[whole.rows != whole.columns])
    return np.array(pymetis.nested_dissection(graph)[0], np.int64)


def _counted(assembly: Assembly, order: np.ndarray) -> Ordering:
    starts, neighbours = row_starts(assembly.whole), assembly.whole.columns
    graph = Graph(
        len(order), starts.astype(np.int64), neighbours.astype(np.int64), order, np.argsort(order)
    )
    parents, lengths, visitors = np.empty((3, len(order)), np.int64)
    NATIVE[count_fill](graph, parents, lengths, visitors)
    return Ordering(order, parents, lengths)
