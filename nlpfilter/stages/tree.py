"""Scenario trees, and how values pass between parents and children."""

import operator
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.model.trees import real_array
from nlpfilter.stages.blocks import UNROLLED, added

_MOST_RUNS = 8
_MOST_NODES = 2**62
_NO_PARENTS = "parents must list a node's number for each node after the root"


class Tree:
    """Nodes numbered level by level, from the root at 0 to the leaves at the end.

    Edge e leads from node `parents[e]` to node e + 1. `probabilities` has the chance of reaching
    each node; without it, siblings are equally likely.
    """

    branching: np.ndarray | None = None
    """In a tree from `regular`: for each level but the last, how many children its nodes have."""

    def __init__(self, parents: Any, probabilities: Any = None) -> None:
        self.parents = _checked_parents(parents)
        self.nodes = len(self.parents) + 1
        self.inner = int(self.parents[-1]) + 1
        """The number of nodes that have children."""
        self.leaves = self.nodes - self.inner
        self.children = np.bincount(self.parents)
        """How many children each inner node has. They are numbered in a row."""
        self.first_child = 1 + np.cumsum(self.children) - self.children
        self.probabilities = self._checked_probabilities(probabilities)
        for array in (self.parents, self.children, self.first_child, self.probabilities):
            array.flags.writeable = False

    @classmethod
    def chain(cls, steps: int) -> "Tree":
        """One scenario, with steps + 1 nodes."""
        try:
            count = operator.index(steps)
        except TypeError:
            raise TypeError(f"steps must be a whole number, but is {steps!r}") from None
        if count < 1:
            raise ValueError(f"steps must be at least 1, but is {count}")
        return cls(np.arange(count), np.ones(count + 1))

    @classmethod
    def regular(cls, chances: Sequence[Any]) -> "Tree":
        """Each node of level k branches with the chances in `chances[k]`; [1] is no branching."""
        levels: list[np.ndarray] = []
        previous = None
        for level, given in enumerate(chances):
            repeated = levels and given is previous
            levels.append(levels[-1] if repeated else _checked_chances(given, f"chances[{level}]"))
            previous = given
        if not levels:
            raise ValueError(_NO_PARENTS)
        return _RegularTree(np.array([len(shares) for shares in levels]), np.concatenate(levels))

    def __repr__(self) -> str:
        return f"<Tree: {self.nodes} nodes, {self.leaves} scenarios>"

    @property
    def is_chain(self) -> bool:
        return self.leaves == 1

    @cached_property
    def branches(self) -> np.ndarray:
        """For each edge, its place among the edges that leave its parent."""
        return _read_only(np.arange(1, self.nodes) - self.first_child[self.parents])

    @cached_property
    def level_starts(self) -> np.ndarray:
        """The first node of each level, and then the number of nodes."""
        if self.is_chain:
            return np.arange(self.nodes + 1)
        starts = [0]
        while starts[-1] < self.inner:
            starts.append(int(self.first_child[starts[-1]]))
        return np.array([*starts, self.nodes] if starts[-1] < self.nodes else starts)

    def parents_of(self, nodes: Any) -> np.ndarray:
        """The parent of each of these nodes; -1 for the root."""
        nodes = self._checked_nodes(nodes)
        return np.where(nodes > 0, self.parents[nodes - 1], -1).astype(np.int64)

    def branches_of(self, nodes: Any) -> np.ndarray:
        """The place of each of these nodes among its siblings; 0 for the root."""
        nodes = self._checked_nodes(nodes)
        return np.where(nodes > 0, nodes - self.first_child[self.parents[nodes - 1]], 0)

    def probabilities_of(self, nodes: Any) -> np.ndarray:
        """The chance of reaching each of these nodes."""
        return self.probabilities[self._checked_nodes(nodes)]

    def levels_of(self, nodes: Any) -> np.ndarray:
        """The number of edges between the root and each of these nodes."""
        nodes = self._checked_nodes(nodes)
        return nodes if self.is_chain else np.searchsorted(self.level_starts, nodes, "right") - 1

    @cached_property
    def _runs(self) -> list[tuple[int, int, int]]:
        """(first, end, children of each) for the inner nodes in a row that branch alike."""
        ends = [*(np.flatnonzero(np.diff(self.children)) + 1).tolist(), self.inner]
        return [(a, b, int(self.children[a])) for a, b in zip([0, *ends], ends, strict=False)]

    def at_parents(self, values: Array) -> Array:
        """For each edge, the value of the node that it leaves."""
        if self.is_chain:
            return values[: self.inner]
        return jnp.asarray(values).at[self.parents].get(**_SORTED)

    def sum_to_parents(self, values: Array) -> Array:
        """For each inner node, the sum over the edges that leave it."""
        if len(self._runs) > _MOST_RUNS:
            return jax.ops.segment_sum(values, self.parents, self.inner, indices_are_sorted=True)
        sums = []
        for first, end, count in self._runs:
            edge = int(self.first_child[first]) - 1
            run = values[edge : edge + (end - first) * count]
            run = run.reshape(end - first, count, *values.shape[1:])
            sums.append(added(run, 1) if count <= UNROLLED else run.sum(axis=1))
        return jnp.concatenate(sums)

    def _checked_nodes(self, given: Any) -> np.ndarray:
        nodes = np.asarray(given)
        if nodes.size and nodes.dtype.kind not in "iu":
            raise TypeError(f"nodes must be whole numbers, but are of type {nodes.dtype}")
        if (bad := (nodes < 0) | (nodes >= self.nodes)).any():
            raise ValueError(
                f"the tree has nodes 0 to {self.nodes - 1}, and no node {nodes[bad].flat[0]}"
            )
        return nodes.astype(np.int64)

    def _checked_probabilities(self, given: Any) -> np.ndarray:
        if given is None:
            shares = np.concatenate([[1.0], 1 / self.children[self.parents]])
            for first, end in zip(self.level_starts[1:], self.level_starts[2:], strict=False):
                shares[first:end] *= shares[self.parents[first - 1 : end - 1]]
            return shares
        probabilities = real_array(given, "probabilities")
        if probabilities.shape != (self.nodes,):
            raise ValueError(
                f"probabilities has shape {probabilities.shape}, but the tree has {self.nodes} "
                "nodes; give the chance of reaching each node, the root included"
            )
        if (bad := (probabilities < 0) | np.isinf(probabilities)).any():
            raise ValueError(f"probabilities[{bad.argmax()}] is {probabilities[bad.argmax()]}")
        passed_on, own = np.bincount(self.parents, probabilities[1:]), probabilities[: self.inner]
        if (bad := abs(passed_on - own) > 1e-6 * own).any():
            node = int(bad.argmax())
            raise ValueError(
                f"probabilities: node {node} has {own[node]:.6g}, but its children add up to "
                f"{passed_on[node]:.6g}; give the chance of reaching each node from the root"
            )
        return probabilities


class _RegularTree(Tree):
    """Holds a few numbers for each level, and builds an array over the nodes only on request."""

    branching: np.ndarray

    def __init__(self, branching: np.ndarray, shares: np.ndarray) -> None:
        """`shares` has the chances of the branches, of one level after another."""
        if np.log2(branching).sum() > 63:
            raise _too_large()
        widths = list(accumulate(branching.tolist(), operator.mul, initial=1))
        self.nodes, self.leaves = sum(widths), widths[-1]
        if self.nodes > _MOST_NODES:
            raise _too_large()
        self.inner = self.nodes - self.leaves
        self.branching = _read_only(branching.astype(np.int64))
        self.level_starts = _read_only(np.cumsum([0, *widths], dtype=np.int64))
        self._widths = np.diff(self.level_starts)
        self._shares, self._first_share = shares, np.cumsum(branching) - branching
        self._weighing = np.flatnonzero((branching > 1) | (shares[self._first_share] != 1))
        """The levels whose edges change a probability."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _RegularTree, (self.branching, self._shares)

    @cached_property
    def parents(self) -> np.ndarray:  # type: ignore[override]
        inner = np.arange(self.inner, dtype=np.int32 if self.nodes < 2**31 else np.int64)
        return _read_only(np.repeat(inner, self.children))

    @cached_property
    def children(self) -> np.ndarray:  # type: ignore[override]
        return _read_only(np.repeat(self.branching, self._widths[:-1]))

    @cached_property
    def first_child(self) -> np.ndarray:  # type: ignore[override]
        return _read_only(1 + np.cumsum(self.children) - self.children)

    @cached_property
    def probabilities(self) -> np.ndarray:  # type: ignore[override]
        levels = [np.ones(1)]
        for shares in np.split(self._shares, self._first_share[1:]):
            levels.append(np.outer(levels[-1], shares).ravel())
        return _read_only(np.concatenate(levels))

    def parents_of(self, nodes: Any) -> np.ndarray:
        levels, places = self._located(nodes)
        parents = self.level_starts[levels - 1] + places // self.branching[levels - 1]
        return np.where(levels > 0, parents, -1)

    def branches_of(self, nodes: Any) -> np.ndarray:
        levels, places = self._located(nodes)
        return places % self.branching[levels - 1]

    def probabilities_of(self, nodes: Any) -> np.ndarray:
        levels, places = self._located(nodes)
        widths, products = self._widths[levels], np.ones(np.shape(levels))
        # From the root outward, so that they round as `probabilities` does.
        for level in self._weighing[self._weighing < levels.max(initial=0)]:
            ancestors = places // np.maximum(widths // self._widths[level + 1], 1)
            shares = self._shares[self._first_share[level] + ancestors % self.branching[level]]
            np.multiply(products, shares, out=products, where=levels > level)
        return products

    def _located(self, nodes: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each node's level, and its place within that."""
        levels = self.levels_of(nodes)
        return levels, np.asarray(nodes, np.int64) - self.level_starts[levels]


def _too_large() -> ValueError:
    return ValueError("chances gives a tree of more than 2**62 nodes; branch on fewer levels")


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _checked_chances(given: Any, argument: str) -> np.ndarray:
    shares = real_array(given, argument)
    if shares.ndim != 1 or (shares < 0).any() or not abs(shares.sum() - 1) < 1e-6:
        raise ValueError(
            f"{argument} must list the chance of each branch, and add up to 1, but is {given!r}"
        )
    return shares


_SORTED: dict[str, Any] = {
    "indices_are_sorted": True,
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


def _checked_parents(given: Any) -> np.ndarray:
    numbers = real_array(given, "parents")
    if numbers.ndim != 1 or not numbers.size or (numbers != np.floor(numbers)).any():
        raise ValueError(_NO_PARENTS)
    rises = np.diff(numbers, prepend=0)
    bad = (rises < 0) | (rises > 1) | (numbers > np.arange(len(numbers)))
    if bad.any():
        edge = int(bad.argmax())
        raise ValueError(
            f"parents[{edge}] is {numbers[edge]:g}. Leave out the root, and number the nodes level "
            "by level with the leaves last, so that parents starts at 0 and rises by 0 or 1"
        )
    return numbers.astype(np.int32)
