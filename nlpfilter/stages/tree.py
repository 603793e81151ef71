"""Scenario trees, and how values pass between parents and children."""

import operator
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.model.trees import real_array
from nlpfilter.stages.blocks import UNROLLED, added

_MOST_RUNS = 8


class Tree:
    """Nodes numbered level by level, from the root at 0 to the leaves at the end.

    Edge e leads from node `parents[e]` to node e + 1. `probabilities` has the chance of reaching
    each node; without it, siblings are equally likely.
    """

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
        parents, probabilities, first = [np.zeros(0, int)], [np.ones(1)], 0
        for level, given in enumerate(chances):
            shares, width = real_array(given, f"chances[{level}]"), len(probabilities[-1])
            if shares.ndim != 1 or (shares < 0).any() or not abs(shares.sum() - 1) < 1e-6:
                raise ValueError(
                    f"chances[{level}] must list the chance of each branch, and add up to 1, "
                    f"but is {given!r}"
                )
            parents.append(np.repeat(np.arange(first, first + width), len(shares)))
            probabilities.append(np.outer(probabilities[-1], shares).ravel())
            first += width
        return cls(np.concatenate(parents), np.concatenate(probabilities))

    def __repr__(self) -> str:
        return f"<Tree: {self.nodes} nodes, {self.leaves} scenarios>"

    @property
    def is_chain(self) -> bool:
        return self.leaves == 1

    @cached_property
    def branches(self) -> np.ndarray:
        """For each edge, its place among the edges that leave its parent."""
        return np.arange(1, self.nodes) - self.first_child[self.parents]

    @cached_property
    def level_starts(self) -> np.ndarray:
        """The first node of each level, and then the number of nodes."""
        if self.is_chain:
            return np.arange(self.nodes + 1)
        starts = [0]
        while starts[-1] < self.inner:
            starts.append(int(self.first_child[starts[-1]]))
        return np.array([*starts, self.nodes] if starts[-1] < self.nodes else starts)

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


_SORTED: dict[str, Any] = {
    "indices_are_sorted": True,
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}


def _checked_parents(given: Any) -> np.ndarray:
    numbers = real_array(given, "parents")
    if numbers.ndim != 1 or not numbers.size or (numbers != np.floor(numbers)).any():
        raise ValueError("parents must list a node's number for each node after the root")
    rises = np.diff(numbers, prepend=0)
    bad = (rises < 0) | (rises > 1) | (numbers > np.arange(len(numbers)))
    if bad.any():
        edge = int(bad.argmax())
        raise ValueError(
            f"parents[{edge}] is {numbers[edge]:g}. Leave out the root, and number the nodes level "
            "by level with the leaves last, so that parents starts at 0 and rises by 0 or 1"
        )
    return numbers.astype(np.int32)
