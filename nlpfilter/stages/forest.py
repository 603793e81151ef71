"""The nodes that one process has in hand, and every way in which values pass between nodes."""

from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.engine.traced import TRACED
from nlpfilter.stages.route import Route, route_of
from nlpfilter.stages.tree import Tree


class Forest:
    """All of a tree. A rank's `Share` has fewer nodes, in the same order, and sends messages.

    So every process must make the same calls, even one that has no node to make them for.
    """

    engine: Engine = TRACED
    """Its reductions cover the whole tree."""
    is_whole = True
    rooted = 1
    """1 if it holds the root, which no edge leads to."""
    key: Any = None
    """Tells it from other forests with the same nodes, in the cache on disk."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.nodes, self.inner = tree, tree.nodes, tree.inner

    @property
    def leaves(self) -> int:
        return self.nodes - self.inner

    @property
    def is_chain(self) -> bool:
        """Whether each node's parent is the one before it."""
        return self.tree.is_chain

    @property
    def numbers(self) -> np.ndarray:
        """The tree's own number of each node."""
        return np.arange(self.nodes)

    @property
    def probabilities(self) -> np.ndarray:
        return self.tree.probabilities

    @cached_property
    def route(self) -> Route:
        tree = self.tree
        parents, branches = (np.pad(each, (1, 0)) for each in (tree.parents, tree.branches))
        return route_of(parents, branches, tree.level_starts)

    def at_parents(self, values: Array) -> Array:
        """For each edge, the value of the node that it leaves."""
        return self.tree.at_parents(values)

    def sum_to_parents(self, values: Array) -> Array:
        """For each inner node, the sum over the edges that leave it."""
        return self.tree.sum_to_parents(values)

    def totals(self, terms: Array) -> Array:
        """Over the last axis, which runs over nodes or variables."""
        return terms.sum(axis=-1)

    def largest(self, sizes: Array) -> Array:
        """The same, for the largest of numbers that are not negative."""
        return sizes.max(axis=-1)

    def from_root(self, values: Array, size: int) -> Array:
        """A vector that belongs to the root, as the coupling rows do."""
        return values

    def upward(self, leg: Array, sums: Array) -> Array:
        """The slots of a sweep's sums, once this leg of it is over."""
        return sums

    def downward(self, leg: Array, sent: Array) -> Array:
        """The slots of what parents send, before this leg of a sweep begins."""
        return sent
