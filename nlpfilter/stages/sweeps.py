"""Recursions over a tree: from the leaves up to the root, and from the root down.

A step handles a group of nodes from one level at once, one in each lane. So a single loop body
serves every level, however wide it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Scalar, T
from nlpfilter.linalg.kernel import INDEX, at, loop, put
from nlpfilter.stages.forest import Forest
from nlpfilter.stages.route import folds_of, groups_of

Step = Callable[[Scalar, Any, Array], tuple[Any, Array]]
"""(lowest node in hand, the nodes' inputs, what they receive) -> (their outputs, what they send)"""


class _Tour(NamedTuple):
    groups: Array
    """(first node, end). An empty one follows each leg."""
    legs: Array
    """The first group of each, and then the end."""
    slots: Array
    """Where each node sends to, or receives from."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweeps:
    """Inputs and outputs are pytrees of `stored` arrays. A step sees the lanes on the last axis."""

    forest: Forest = field(metadata={"static": True})
    lanes: int = field(metadata={"static": True})
    rising: Any = None
    """A `_Tour`, or None on a chain."""
    falling: Any = None
    folds: Any = None
    """See `folds_of`. None if there are none."""

    @classmethod
    def over(cls, forest: Forest, most_lanes: int) -> "Sweeps":
        if forest.is_chain:
            return cls(forest, 1)
        route, tree = forest.route, forest.tree
        lanes = min(most_lanes, tree.nodes // (len(tree.level_starts) - 1), forest.nodes)

        def tour(upward: bool, slots: np.ndarray) -> _Tour:
            legs = groups_of(route, lanes, upward)
            legs = [np.vstack([leg, [0, 0]]) for leg in legs if len(leg) or not forest.is_whole]
            parts = np.vstack(legs), np.cumsum([0, *map(len, legs)]), slots
            return _Tour(*(part.astype(INDEX) for part in parts))

        rising = tour(True, route.targets)
        folds = tuple(part.astype(INDEX) for part in folds_of(route, rising.groups.astype(int)))
        return cls(
            forest, lanes, rising, tour(False, route.sources), folds if len(folds[0]) else None
        )

    @property
    def nodes(self) -> int:
        return self.forest.nodes

    def stored(self, arrays: Any) -> Any:
        """Arrays with the nodes first, laid out so that a group's lanes are side by side."""
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, self._axis), arrays)

    def by_node(self, arrays: Any) -> Any:
        return jax.tree.map(lambda a: jnp.moveaxis(a, self._axis, 0), arrays)

    def up(self, step: Step, inputs: Any, shape: tuple[int, ...]) -> Any:
        """Each node receives the sum of what its children send, which has this shape."""
        if self.rising is None:
            return self._along_chain(step, inputs, shape, reverse=True)
        lanes, (groups, _, targets) = INDEX(self.lanes), self.rising
        # Spare lanes fall on nodes whose turn is yet to come, or repeat finished ones.
        lowest = lambda group: jnp.maximum(at(groups, group)[1], lanes) - lanes

        def fold(count: Scalar, sums: Array) -> Array:
            slot, target = at(self.folds[0], count)
            return put(sums, target, at(sums, target) + at(sums, slot))

        def receive(group: Scalar, sums: Array) -> tuple[Array, Array]:
            if self.folds:
                sums = loop(at(self.folds[1], group), at(self.folds[1], group + 1), fold, sums)
            return sums, jnp.moveaxis(
                lax.dynamic_slice_in_dim(sums, lowest(group), self.lanes), 0, -1
            )

        def visit(group: Scalar, outputs: Any, sums: Array, received: Array) -> tuple[Any, Array]:
            (first, end), low = at(groups, group), lowest(group)
            results, sent = step(low, self._read(inputs, low), received)

            def send(node: Scalar, sums: Array) -> Array:
                target, own = at(targets, node), lax.dynamic_index_in_dim(sent, node - low, -1)
                return put(sums, target, at(sums, target) + own[..., 0])

            sums = loop(jnp.maximum(first, INDEX(self.forest.rooted)), end, send, sums)
            return self._write(outputs, results, low), sums

        def travel(leg: Scalar, state: tuple[Any, Array]) -> tuple[Any, Array]:
            outputs, sums = _along(self.rising, leg, receive, visit, *state)
            return outputs, self.forest.upward(leg, sums)

        blank = self._blank(step, inputs, jnp.zeros((*shape, self.lanes)))
        return _each_leg(
            self.rising, travel, (blank, jnp.zeros((self.forest.route.slots, *shape)))
        )[0]

    def down(self, step: Step, inputs: Any, size: int) -> tuple[Any, Array]:
        """Each node receives the vector that its parent sends. Also return those, nodes first."""
        if self.falling is None:

            def keeping(node: Scalar, given: Any, received: Array) -> tuple[Any, Array]:
                results = step(node, given, received)
                return results, results[1]

            return self._along_chain(keeping, inputs, (size,), reverse=False)
        groups, _, sources = self.falling
        lowest = lambda group: jnp.minimum(at(groups, group)[0], INDEX(self.nodes - self.lanes))

        def receive(group: Scalar, all_sent: Array) -> tuple[Array, Array]:
            parents = lax.dynamic_slice_in_dim(sources, lowest(group), self.lanes)
            received = all_sent.at[parents].get(mode="promise_in_bounds").T
            is_root = lowest(group) + lax.iota(INDEX, self.lanes) < self.forest.rooted
            return all_sent, jnp.where(is_root, 0.0, received)

        def visit(
            group: Scalar, outputs: Any, all_sent: Array, received: Array
        ) -> tuple[Any, Array]:
            low = lowest(group)
            results, sent = step(low, self._read(inputs, low), received)
            all_sent = lax.dynamic_update_slice_in_dim(all_sent, sent.T, low, 0)
            return self._write(outputs, results, low), all_sent

        def travel(leg: Scalar, state: tuple[Any, Array]) -> tuple[Any, Array]:
            all_sent = self.forest.downward(leg, state[1])
            return _along(self.falling, leg, receive, visit, state[0], all_sent)

        blank = self._blank(step, inputs, jnp.zeros((size, self.lanes)))
        start = blank, jnp.zeros((self.forest.route.first_port_in, size))
        outputs, all_sent = _each_leg(self.falling, travel, start)
        return outputs, all_sent[: self.nodes]

    def _along_chain(self, step: Step, inputs: Any, shape: tuple[int, ...], reverse: bool) -> Any:
        def visit(count: Scalar, state: tuple[Any, Array]) -> tuple[Any, Array]:
            node = self.nodes - 1 - count if reverse else count
            results, sent = step(node, self._read(inputs, node), state[1])
            return self._write(state[0], results, node), sent

        nothing = jnp.zeros((*shape, 1))
        return loop(0, self.nodes, visit, (self._blank(step, inputs, nothing), nothing))[0]

    @property
    def _axis(self) -> int:
        return -1 if self.lanes > 1 else 0

    def _read(self, arrays: Any, low: Scalar) -> Any:
        if self.lanes == 1:
            return jax.tree.map(lambda a: at(a, low)[..., None], arrays)
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, low, self.lanes, -1), arrays)

    def _write(self, arrays: Any, values: Any, low: Scalar) -> Any:
        if self.lanes == 1:
            return jax.tree.map(lambda a, new: put(a, low, new[..., 0]), arrays, values)
        write = lambda a, new: lax.dynamic_update_slice_in_dim(a, new, low, -1)
        return jax.tree.map(write, arrays, values)

    def _blank(self, step: Step, inputs: Any, nothing: Array) -> Any:
        first = jax.eval_shape(lambda: step(INDEX(0), self._read(inputs, INDEX(0)), nothing)[0])
        return self.stored(jax.tree.map(lambda a: jnp.zeros((self.nodes, *a.shape[:-1])), first))


def _each_leg(tour: _Tour, travel: Callable[[Scalar, T], T], state: T) -> T:
    legs = len(tour.legs) - 1
    return loop(0, legs, travel, state) if legs > 1 else travel(INDEX(0), state)


def _along(
    tour: _Tour, leg: Scalar, receive: Callable[..., Any], visit: Callable[..., Any], *state: Any
) -> tuple[Any, Array]:
    """Visit the groups of one leg. The state is the outputs, and the slots."""

    def turn(group: Scalar, now: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        outputs, slots = visit(group, *now)
        # Reading the slots at the start of the next turn would make XLA copy them all.
        return outputs, *receive(group + 1, slots)

    first, end = at(tour.legs, leg), at(tour.legs, leg + 1) - 1
    return loop(first, end, turn, (state[0], *receive(first, state[1])))[:2]
