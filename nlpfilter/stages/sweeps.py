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
        # Spare lanes fall on nodes whose turn is yet to come, or repeat finished ones.
        lowest = lambda end: jnp.maximum(end, lanes) - lanes

        def visit(count: Scalar, state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            outputs, sums, received = state
            first, end = at(self.starts, groups - 1 - count), at(self.starts, groups - count)
            low = lowest(end)
            results, sent = _in_lanes(step, low, _window(inputs, low, self.lanes), received)

            def send(node: Scalar, sums: Array) -> Array:
                parent = at(self.parents, node)
                return put(sums, parent, at(sums, parent) + at(sent, node - low))

            sums = loop(jnp.maximum(first, INDEX(1)), end, send, sums)
            # Reading the sums in the same turn that writes them would make XLA copy them all.
            return _write(outputs, results, low), sums, _window(sums, lowest(first), self.lanes)

        sums = jnp.broadcast_to(nothing, (self.nodes, *nothing.shape))
        start = self._blank(step, inputs, nothing), sums, sums[: self.lanes]
        return loop(0, groups, visit, start)[0]

    def down(self, step: Step, inputs: Any, nothing: Array) -> tuple[Any, Array]:
        """Each node receives what its parent sends. Return the outputs, and all that was sent."""
        if self.starts is None:

            def keeping(node: Scalar, given: Any, received: Array) -> tuple[Any, Array]:
                results = step(node, given, received)
                return results, results[1]

            return self._along_chain(keeping, inputs, nothing, reverse=False)

        lowest = lambda group: jnp.minimum(at(self.starts, group), INDEX(self.nodes - self.lanes))

        def visit(group: Scalar, state: tuple[Any, Array]) -> tuple[Any, Array]:
            low, following = lowest(group), lowest(group + 1)
            results = _in_lanes(step, low, _window(inputs, low, self.lanes), state[1])
            outputs, sent = _write(state[0], results, low)
            parents = _window(self.parents, following, self.lanes)
            received = sent.at[parents].get(mode="promise_in_bounds")
            is_root = (following + lax.iota(INDEX, self.lanes) == 0)[:, None]
            return (outputs, sent), jnp.where(is_root, nothing, received)

        sent = jnp.broadcast_to(nothing, (self.nodes, *nothing.shape))
        start = (self._blank(step, inputs, nothing), sent), sent[: self.lanes]
        return loop(0, len(self.starts) - 1, visit, start)[0]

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
