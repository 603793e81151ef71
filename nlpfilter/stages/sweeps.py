"""Recursions over a tree: from the leaves up to the root, and from the root down.

A step handles a group of nodes from one level at once, one in each lane. So a single loop body
serves every level, however wide it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Scalar
from nlpfilter.linalg.kernel import INDEX, at, loop, put
from nlpfilter.stages.tree import Tree

Step = Callable[[Scalar, Any, Array], tuple[Any, Array]]
"""(lowest node in hand, the nodes' inputs, what they receive) -> (their outputs, what they send)"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweeps:
    """Inputs and outputs are pytrees of `stored` arrays. A step sees the lanes on the last axis."""

    nodes: int = field(metadata={"static": True})
    lanes: int = field(metadata={"static": True})
    starts: Array
    """The first node of each group, then the end. None on a chain."""
    parents: Array
    """Of each node. The root stands for its own."""

    @classmethod
    def over(cls, tree: Tree, most_lanes: int) -> "Sweeps":
        if tree.is_chain:
            return cls(tree.nodes, 1, None, None)
        lanes = min(most_lanes, tree.nodes // (len(tree.level_starts) - 1))
        groups = [np.arange(first, end, lanes) for first, end in pairwise(tree.level_starts)]
        starts = np.concatenate([*groups, [tree.nodes]]).astype(INDEX)
        return cls(tree.nodes, lanes, starts, np.pad(tree.parents, (1, 0)).astype(INDEX))

    def stored(self, arrays: Any) -> Any:
        """Arrays with the nodes first, laid out so that a group's lanes are side by side."""
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, self._axis), arrays)

    def by_node(self, arrays: Any) -> Any:
        return jax.tree.map(lambda a: jnp.moveaxis(a, self._axis, 0), arrays)

    def up(self, step: Step, inputs: Any, shape: tuple[int, ...]) -> Any:
        """Each node receives the sum of what its children send, which has this shape."""
        if self.starts is None:
            return self._along_chain(step, inputs, shape, reverse=True)
        lanes, groups = INDEX(self.lanes), len(self.starts) - 1
        # Spare lanes fall on nodes whose turn is yet to come, or repeat finished ones.
        lowest = lambda end: jnp.maximum(end, lanes) - lanes

        def visit(count: Scalar, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            outputs, sums, received = state
            first, end = at(self.starts, groups - 1 - count), at(self.starts, groups - count)
            low = lowest(end)
            results, sent = step(low, self._read(inputs, low), received)

            def send(node: Scalar, sums: Array) -> Array:
                parent, own = at(self.parents, node), lax.dynamic_index_in_dim(sent, node - low, -1)
                return put(sums, parent, at(sums, parent) + own[..., 0])

            sums = loop(jnp.maximum(first, INDEX(1)), end, send, sums)
            # Reading the sums in the same turn that writes them would make XLA copy them all.
            received = lax.dynamic_slice_in_dim(sums, lowest(first), self.lanes)
            return self._write(outputs, results, low), sums, jnp.moveaxis(received, 0, -1)

        nothing, sums = jnp.zeros((*shape, self.lanes)), jnp.zeros((self.nodes, *shape))
        return loop(0, groups, visit, (self._blank(step, inputs, nothing), sums, nothing))[0]

    def down(self, step: Step, inputs: Any, size: int) -> tuple[Any, Array]:
        """Each node receives the vector that its parent sends. Also return those, nodes first."""
        if self.starts is None:

            def keeping(node: Scalar, given: Any, received: Array) -> tuple[Any, Array]:
                results = step(node, given, received)
                return results, results[1]

            return self._along_chain(keeping, inputs, (size,), reverse=False)
        lowest = lambda group: jnp.minimum(at(self.starts, group), INDEX(self.nodes - self.lanes))

        def visit(group: Scalar, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            outputs, all_sent, received = state
            low, following = lowest(group), lowest(group + 1)
            results, sent = step(low, self._read(inputs, low), received)
            all_sent = lax.dynamic_update_slice_in_dim(all_sent, sent.T, low, 0)
            parents = lax.dynamic_slice_in_dim(self.parents, following, self.lanes)
            received = all_sent.at[parents].get(mode="promise_in_bounds").T
            is_root = following + lax.iota(INDEX, self.lanes) == 0
            return self._write(outputs, results, low), all_sent, jnp.where(is_root, 0.0, received)

        nothing = jnp.zeros((size, self.lanes))
        start = self._blank(step, inputs, nothing), jnp.zeros((self.nodes, size)), nothing
        return loop(0, len(self.starts) - 1, visit, start)[:2]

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
