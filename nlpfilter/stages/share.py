"""One rank's nodes: an interval of the tree in depth-first order (Hübner, chapter 5).

So the parents of its roots are on earlier ranks, and those of its nodes that have descendants on
later ranks lie on one path, which waits for them.
"""

from functools import cached_property

import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.stages.forest import Forest
from nlpfilter.stages.route import BLOCK
from nlpfilter.stages.runs import Runs, between
from nlpfilter.stages.tree import Tree


class Share(Forest):
    """Its nodes know nothing of the others, whose values are zero. That does to check a model."""

    is_whole = is_chain = False

    def __init__(self, tree: Tree, runs: Runs, waiting: np.ndarray) -> None:
        self.tree, self.runs, self.waiting = tree, runs, waiting
        self.nodes, self.inner, self.rooted = (
            int(runs.below(n)) for n in (tree.nodes, tree.inner, 1)
        )
        numbers = runs.numbers
        parents, self.branches = tree.parents_of(numbers), tree.branches_of(numbers)
        roots = np.flatnonzero(~runs.holds(parents))[self.rooted :]
        # A block of siblings that begins here is added up here. Others go one by one.
        branches = self.branches[roots]
        within = branches % BLOCK
        whole = (branches >= BLOCK) & runs.holds(numbers[roots] - within)
        keys = np.stack([parents[roots], branches - whole * within])
        self.ports, places = np.unique(keys, axis=1, return_inverse=True)
        """The parent and the first branch of each port out."""
        self.sources = runs.below(np.maximum(parents, 0))
        self.sources[roots] = self.nodes + places.ravel()

    @classmethod
    def first_two(cls, tree: Tree) -> "Share":
        return cls(tree, *between(tree, 0, 2))

    @property
    def numbers(self) -> np.ndarray:
        return self.runs.numbers

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self.tree.probabilities_of(self.numbers)

    def at_parents(self, values: Array) -> Array:
        if self.ports.size:
            inner = values[: self.inner]
            values = jnp.concatenate([inner, self._from_parents(inner)])
        places = self.sources[self.rooted :].astype(np.int32)
        places[places >= self.nodes] -= self.nodes - self.inner
        return (
            jnp.asarray(values)
            .at[places]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def _from_parents(self, values: Array) -> Array:
        return jnp.zeros((self.ports.shape[1], *values.shape[1:]), values.dtype)
