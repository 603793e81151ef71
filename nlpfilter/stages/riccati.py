"""The recursion that factors the KKT matrix of the dynamics, and solves with its factors.

A node holds the curvature M of its own and its descendants' variables. Eliminating its inputs
leaves P on its states. Its link to the parent, x + G z - D y = r, then passes G' T P G up, where
T = inverse(I + P D) is the identity while the dynamics are exact equalities. The multipliers of a
node's own rows may be eliminated too. They then count as further inputs, after the real ones.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.linalg.kernel import INDEX, F, kernel
from nlpfilter.linalg.refinement import ROUND_OFF
from nlpfilter.stages import blocks, packing
from nlpfilter.stages.blocks import times, transposed_times
from nlpfilter.stages.layout import StageLayout
from nlpfilter.stages.packing import Stack, unpacked
from nlpfilter.stages.sweeps import Sweeps

_MOST_LANES = 64
_MOST_WRITTEN_OUT = 16
"""The code that eliminates so many inputs grows with their cube."""
_FIRST_SHIFT, _SHIFT_GROWTH, _LARGEST_SHIFT = 1e-4, 4.0, 1e20


class Links(NamedTuple):
    """The rows that tie each node's states to its parent, apart from their slopes G."""

    scales: Array
    """The factor that gives a row's own state the coefficient 1."""
    give: Array
    """D, for the scaled rows."""


class Rows(NamedTuple):
    """Those of a node's own rows, C z - D y = r, that the recursion eliminates."""

    slopes: Stack
    give: Array
    weights: Array
    """W. The node's curvature gains C' W C."""


class Blocks(NamedTuple):
    """What is factored."""

    hessian: Stack
    diagonal: Array
    slopes: Stack
    links: Links
    grip: Array
    """Added to the diagonal of T P, for rows that bind only the parent."""
    rows: Rows | None


class Node(NamedTuple):
    eliminator: Stack
    """E, with E M[inputs, inputs] E' diagonal."""
    inverse_pivots: Array
    """Of that diagonal. NaN where round-off has swallowed a pivot."""
    cross: Array
    """E M[inputs, states]"""
    stiffness: Array
    """T P"""
    transfer: Array
    link_pivots: Array
    shift: Array | None
    """What convexification added to the inputs' diagonal."""


class Factors(NamedTuple):
    nodes: Node
    links: Links
    soft: Scalar
    """From this node on, D is zero."""

    def extra_negative(self) -> Scalar:
        """How many eigenvalues are negative, beyond one for each link row."""
        nodes = self.nodes
        return jnp.sum(nodes.inverse_pivots < 0) + jnp.sum(nodes.link_pivots < 0)

    def is_regular(self) -> Flag:
        nodes = self.nodes
        return jnp.isfinite(nodes.inverse_pivots).all() & (abs(nodes.link_pivots) > ROUND_OFF).all()


class Riccati:
    """Its arguments and results have the nodes first. Its factors are as `Sweeps` stores them."""

    def __init__(self, layout: StageLayout) -> None:
        self._inputs, self._width = layout.inputs, layout.width
        lanes = _MOST_LANES if layout.width <= blocks.LARGEST_IN_LANES else 1
        self._sweeps = Sweeps.over(layout.forest, lanes)
        # Large blocks need library products, so only their pivoting loops are kernels.
        small = layout.width <= blocks.LARGEST_NATIVE
        self._forest, self._is_packed = layout.forest, layout.is_packed
        # Nor can a kernel send a message.
        self._sweep = kernel if layout.forest.is_whole else _as_it_is
        self._whole, self._part = (self._sweep, _as_it_is) if small else (_as_it_is, kernel)

    def factor(self, given: Blocks, convexify: bool) -> Factors:
        links = given.links
        numbers = lax.broadcasted_iota(INDEX, links.give.shape, 0) + INDEX(1)
        soft = jnp.max(jnp.where(links.give > 0, numbers, INDEX(0)))
        if not self._forest.is_whole:  # Round-off must not depend on which nodes share a group.
            anywhere = self._forest.engine.largest(links.give) > 0
            soft = jnp.where(anywhere, INDEX(len(numbers)), INDEX(0))

        def sweep(sweeps: Sweeps, soft: Scalar, inputs: Blocks) -> Node:
            step = partial(jax.jit(partial(self._factor_node, convexify)), soft)
            return sweeps.up(step, inputs, (self._width, self._width))

        inputs = self._sweeps.stored(given)
        return Factors(self._whole(sweep)(self._sweeps, soft, inputs), inputs.links, soft)

    def solve(self, factors: Factors, slopes: Stack, *rhs: Array) -> tuple[Array, ...]:
        """Each node's variables, and the multipliers of its link and of its own rows.

        The right-hand sides come in the same order.
        """

        def both(sweeps: Sweeps, factors: Factors, slopes: Stack, *rhs: Array) -> tuple:
            (nodes, links, soft), (top, bottom, own) = factors, rhs
            reduce, recover = (partial(jax.jit(f), soft) for f in (self._reduce, self._recover))
            reduced = sweeps.up(reduce, (nodes, slopes, links, top, bottom, own), (self._width,))
            return sweeps.down(recover, (nodes, slopes, links, reduced, bottom), self._width)

        y, z = self._sweep(both)(self._sweeps, factors, *self._sweeps.stored((slopes, *rhs)))
        return z, *self._sweeps.by_node(y)

    def _factor_node(
        self, convexify: bool, soft: Scalar, low: Scalar, given: Blocks, received: Array
    ) -> tuple[Node, Array]:
        hessian, diagonal, slopes, (scales, give), grip, rows = given
        split, curvature = self._inputs, unpacked(hessian) + received
        if rows:
            across = unpacked(rows.slopes)
            curvature += transposed_times(across, rows.weights[:, None] * across)
        own = blocks.add_diagonal(curvature[:split, :split], diagonal[:split])
        beside, shift = curvature[:split, split:], None
        if convexify:
            shift = _convexifying_shift(own)
            own = blocks.add_diagonal(own, shift)
        if rows:
            own = blocks.bordered(own, across[:, :split], -rows.give)
            beside = jnp.concatenate([beside, across[:, split:]])
        written_out = self._is_packed and 1 < len(own) <= _MOST_WRITTEN_OUT
        eliminator, pivots = (packing.eliminate if written_out else self._part(blocks.eliminate))(
            own
        )
        inverse_pivots = jnp.where(_stand_clear(abs(pivots), own), 1 / pivots, jnp.nan)
        cross = blocks.eliminated(eliminator, beside)
        rest = blocks.add_diagonal(curvature[split:, split:], diagonal[split:])
        rest -= transposed_times(cross, inverse_pivots[:, None] * cross)
        stiffness, transfer, link_pivots = lax.cond(
            low < soft,
            lambda: self._part(_through_link)(rest, give, grip),
            lambda: (rest, blocks.identity_like(rest), jnp.ones_like(give)),
        )
        slopes = unpacked(slopes) * scales[:, None]
        node = Node(eliminator, inverse_pivots, cross, stiffness, transfer, link_pivots, shift)
        sent = transposed_times(slopes, transposed_times(stiffness, slopes))
        # Round-off that is not symmetric would grow along unstable dynamics.
        return node, (sent + blocks.transposed(sent)) / 2

    def _reduce(self, soft: Scalar, low: Scalar, given: tuple, received: Array) -> tuple:
        node, slopes, links, top, bottom, own = given
        load = top - received
        inputs = node.inverse_pivots * blocks.eliminated(
            node.eliminator, jnp.concatenate([load[: self._inputs], own])
        )
        states = load[self._inputs :] - transposed_times(node.cross, inputs)
        states = lax.cond(low < soft, lambda: times(node.transfer, states), lambda: states)
        y = states - transposed_times(node.stiffness, links.scales * bottom)
        return (inputs, states), transposed_times(slopes, links.scales * y)

    def _recover(self, soft: Scalar, low: Scalar, given: tuple, before: Array) -> tuple:
        node, slopes, links, (inputs, load), bottom = given
        aim = links.scales * (bottom - times(slopes, before))
        y = load - transposed_times(node.stiffness, aim)
        states = lax.cond(
            low < soft,
            lambda: transposed_times(node.transfer, aim) + links.give * load,
            lambda: aim,
        )
        inputs = inputs - node.inverse_pivots * times(node.cross, states)
        inputs, own = jnp.split(blocks.restored(node.eliminator, inputs), [self._inputs])
        return (links.scales * y, own), jnp.concatenate([inputs, states])


def _through_link(stiffness: Array, give: Array, grip: Array) -> tuple[Array, Array, Array]:
    stiffness, transfer, pivots = blocks.soften(stiffness, give)
    return blocks.add_diagonal(stiffness, grip), transfer, pivots


def _as_it_is(function: F) -> F:
    return function


def _stand_clear(pivots: Array, block: Array) -> Array:
    return pivots > 4 * len(pivots) * ROUND_OFF * abs(blocks.diagonal_of(block))


def _convexifying_shift(block: Array) -> Array:
    """0 for a positive definite block; otherwise twice a shift that makes it so.

    A block that is only just definite would pass a huge negative curvature to its parent.
    """

    def attempt(state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        shift = state[0]
        shifted = blocks.add_diagonal(block, shift)
        works = _stand_clear(blocks.eliminate(shifted)[1], shifted).all(axis=0)
        grown = jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT)
        fails = ~works & (shift < _LARGEST_SHIFT)
        return jnp.where(fails, grown, shift), fails.any()

    start = jnp.zeros(block.shape[-1]), jnp.bool_(True)
    return 2 * lax.while_loop(lambda state: state[1], attempt, start)[0]
