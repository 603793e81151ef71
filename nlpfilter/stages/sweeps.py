"""Recursions over a tree: from the leaves up to the root, and from the root down.

A step handles one node. It runs on several nodes of a level at once, as the lanes of a `vmap`, so
one loop body serves every level however wide it is.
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
"""(lowest node in hand, the node's inputs, what it receives) -> (its outputs, what it sends)"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweeps:
    """Inputs and outputs are pytrees of arrays with one entry for each node."""

    nodes: int = field(metadata={"static": True})
    lanes: int = field(metadata={"static": True})
    starts: Array
    """The first node of each group that is handled at once, then the end. None on a chain."""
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

    def up(self, step: Step, inputs: Any, nothing: Array) -> Any:
        """Each node receives the sum of what its children send; a leaf receives `nothing`."""
        if self.starts is None:
            return self._along_chain(step, inputs, nothing, reverse=True)
        lanes, groups = INDEX(self.lanes), len(self.starts) - 1

        def visit(count: Scalar, state: tuple[Any, Array]) -> tuple[Any, Array]:
            outputs, sums = state
            first, end = at(self.starts, groups - 1 - count), at(self.starts, groups - count)
            # Spare lanes fall on nodes whose turn is yet to come, or repeat finished ones.
            low = jnp.maximum(end, lanes) - lanes
            results, sent = _in_lanes(step, low, *_window((inputs, sums), low, self.lanes))

            def send(node: Scalar, sums: Array) -> Array:
                parent = at(self.parents, node)
                return put(sums, parent, at(sums, parent) + at(sent, node - low))

            return _write(outputs, results, low), loop(
                jnp.maximum(first, INDEX(1)), end, send, sums
            )

        sums = jnp.broadcast_to(nothing, (self.nodes, *nothing.shape))
        return loop(0, groups, visit, (self._blank(step, inputs, nothing), sums))[0]

    def down(self, step: Step, inputs: Any, nothing: Array) -> tuple[Any, Array]:
        """Each node receives what its parent sends. Return the outputs, and all that was sent."""
        if self.starts is None:

            def keeping(node: Scalar, given: Any, received: Array) -> tuple[Any, Array]:
                results = step(node, given, received)
                return results, results[1]

            return self._along_chain(keeping, inputs, nothing, reverse=False)

        def visit(count: Scalar, state: tuple[Any, Array]) -> tuple[Any, Array]:
            low = jnp.minimum(at(self.starts, count), INDEX(self.nodes - self.lanes))
            given, parents = _window((inputs, self.parents), low, self.lanes)
            is_root = (low + lax.iota(INDEX, self.lanes) == 0)[:, None]
            received = jnp.where(
                is_root, nothing, state[1].at[parents].get(mode="promise_in_bounds")
            )
            return _write(state, _in_lanes(step, low, given, received), low)

        start = self._blank(step, inputs, nothing), jnp.zeros((self.nodes, *nothing.shape))
        return loop(0, len(self.starts) - 1, visit, start)

    def _along_chain(self, step: Step, inputs: Any, nothing: Array, reverse: bool) -> Any:
        def visit(count: Scalar, state: tuple[Any, Array]) -> tuple[Any, Array]:
            node = self.nodes - 1 - count if reverse else count
            results, sent = step(node, jax.tree.map(lambda a: at(a, node), inputs), state[1])
            return jax.tree.map(lambda a, new: put(a, node, new), state[0], results), sent

        return loop(0, self.nodes, visit, (self._blank(step, inputs, nothing), nothing))[0]

    def _blank(self, step: Step, inputs: Any, nothing: Array) -> Any:
        first = lambda: step(INDEX(0), jax.tree.map(lambda a: a[0], inputs), nothing)[0]
        blank = lambda one: jnp.zeros((self.nodes, *one.shape), one.dtype)
        return jax.tree.map(blank, jax.eval_shape(first))


def _in_lanes(step: Step, low: Scalar, inputs: Any, received: Array) -> Any:
    if len(received) > 1:
        return jax.vmap(step, (None, 0, 0))(low, inputs, received)
    # A batch of one would turn products with vectors into products of matrices.
    results = step(low, jax.tree.map(lambda a: a[0], inputs), received[0])
    return jax.tree.map(lambda a: a[None], results)


def _window(arrays: Any, first: Scalar, count: int) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, count), arrays)


def _write(arrays: Any, values: Any, first: Scalar) -> Any:
    write = lambda a, new: lax.dynamic_update_slice_in_dim(a, new, first, 0)
    return jax.tree.map(write, arrays, values)
