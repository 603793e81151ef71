"""Factors of the whole KKT matrix: the recursion, with the other kinds of row folded in.

A node's own rows are condensed into its Hessian block. An equality has no diagonal to divide by, so
it is given a small one, which refinement takes out again. The same goes for the link row of a fixed
state. Coupling rows are eliminated last, through their Schur complement.

The whole weight of an active row would swamp the block's flat directions. So a running row is
condensed only with a weight that swamps no diagonal, and the recursion eliminates what remains of
it after the inputs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.linalg.dense import bunch_kaufman
from nlpfilter.linalg.interface import Kkt
from nlpfilter.stages import riccati
from nlpfilter.stages.blocks import LARGEST_NATIVE
from nlpfilter.stages.layout import (
    LEAST_PROBABILITY,
    Parts,
    StageLayout,
    each_dense,
    each_diagonal,
    each_times,
    joined,
)
from nlpfilter.stages.packing import Stack

_ATTEMPTS = np.array([[1e-10, 1.0], [1e-7, 1.0], [1e-7, 1e-7]])
"""The least diagonal of a row, and of its condensed part, over the one that its node would give it.

The first errs least. The second loses less to round-off, where many inequalities are active. The
third suits a block that is far from convex without its rows.
"""
_NO_ROW = 1e40
"""The diagonal of the rows that stand in for a missing link."""


class Coupling(NamedTuple):
    responses: Array
    """The solution without coupling rows, for each of them as the right-hand side."""
    scales: Array
    complement: bunch_kaufman.Factors


class Factors(NamedTuple):
    matrix: Kkt
    """With the shifts of node-by-node convexification."""
    recursion: riccati.Factors
    weights: tuple[Array, Array]
    """With which the running and the terminal rows are condensed."""
    stretch: Array | None
    """A running row's whole weight, over the part of it that is left to the recursion."""
    coupling: Coupling | None
    negative: Scalar
    regular: Flag


class Factorizer:
    def __init__(self, layout: StageLayout, may_have_fixed: bool, may_convexify: bool) -> None:
        self._layout, self._may_have_fixed = layout, may_have_fixed
        self._riccati = riccati.Riccati(layout)
        # One input has no flat direction to lose, and the work grows with the cube of the rows.
        rows = sum(layout.running_sizes)
        fits = 0 < rows <= 2 * layout.width and layout.inputs + rows <= LARGEST_NATIVE
        self._splits_rows = layout.inputs > 1 and fits and not may_convexify
        self.attempts = len(_ATTEMPTS) - (not self._splits_rows)
        self._uncoupled_solve = jax.jit(self._without_coupling)

    def factor(self, matrix: Kkt, convexify: bool, attempt: Scalar = 0) -> Factors:
        layout, (least_give, condensed_give) = self._layout, jnp.asarray(_ATTEMPTS)[attempt]
        hessian = layout.forms.hessian.blocks(matrix.hessian)
        parts = layout.split_jacobian(matrix.jacobian)
        give = layout.split_rows(matrix.row_diagonal, _NO_ROW)
        diagonal = layout.by_node(matrix.diagonal, 1.0)
        # Costs are weighted by probability, so that is the least curvature to expect of a node.
        least = np.maximum(layout.forest.probabilities, LEAST_PROBABILITY)[:, None]
        compliance = 1 / (abs(each_diagonal(hessian)) + diagonal + least)

        running = _compliance(parts.running, compliance[: layout.acting])
        terminal = _compliance(parts.terminal, compliance[layout.forest.inner :])
        weights = [
            _weights(least_give * running, give.running),
            _weights(least_give * terminal, give.terminal),
        ]
        rows = stretch = None
        if self._splits_rows:
            whole = weights[0]
            weights[0] = jnp.minimum(whole / 2, _weights(condensed_give * running, 0.0))
            remainder = 1 / jnp.maximum(whole - weights[0], 1e-100)
            stretch = 1 + weights[0] * remainder
            slopes, condensed = jax.tree.map(
                lambda a: layout.padded(a, 0), (parts.running, weights[0])
            )
            rows = riccati.Rows(slopes, layout.padded(remainder, 0, 1.0), condensed)
        for first, slopes, own in [
            *zip((0, layout.forest.inner), parts[1:3], weights, strict=True)
        ][self._splits_rows :]:
            if own.size:
                slopes = each_dense(slopes)
                condensed = jnp.einsum("nki,nkj->nij", slopes, own[..., None] * slopes)
                hessian = each_dense(hessian) + layout.padded(condensed, first)

        # A link without its own state, which is fixed or whose row has no weight, binds the parent
        # alone. The state is then as free as one without a link.
        loose, grip = parts.own == 0, 1 / give.links
        if self._may_have_fixed:
            before = _compliance(parts.links, layout.at_parents(compliance))
            grip = _weights(least_give * before, give.links)
        scales = 1 / jnp.where(loose, 1.0, parts.own)
        links = riccati.Links(scales, jnp.where(loose, _NO_ROW, give.links * scales**2))
        grip = jnp.where(loose, grip, 0.0)

        blocks = riccati.Blocks(hessian, diagonal, parts.links, links, grip, rows)
        recursion = self._riccati.factor(blocks, convexify)
        if recursion.nodes.shift is not None:
            shifts = recursion.nodes.shift[:, None] * (np.arange(layout.width) < layout.inputs)
            matrix = matrix._replace(diagonal=matrix.diagonal + layout.flat(shifts))
        eliminated = rows.give.size if rows else 0
        counts = jnp.stack([recursion.extra_negative() - eliminated, ~recursion.is_regular()])
        extra, irregular = layout.forest.totals(counts[:, None])
        negative = layout.all_rows - layout.coupling_rows + extra
        factors = Factors(
            matrix, recursion, tuple(weights), stretch, None, negative, irregular == 0
        )
        if not layout.coupling_rows:
            return factors
        return self._couple(factors, parts.coupling, layout.coupling_of(give))

    def inverse_times(self, factors: Factors, rhs: Array) -> Array:
        solution, layout = self._uncoupled_solve(factors._replace(coupling=None), rhs), self._layout
        if factors.coupling is None:
            return solution
        responses, scales, complement = factors.coupling
        slopes = layout.split_jacobian(factors.matrix.jacobian).coupling
        wanted = layout.coupling_of(layout.split_rows(rhs[layout.n :]))
        missing = wanted - layout.coupling_times(slopes, solution[: layout.n])
        y = bunch_kaufman.solve(complement, missing / scales) / scales
        solution = solution - y @ responses
        return solution.at[-len(scales) :].set(y) if layout.forest.rooted else solution

    def _couple(self, factors: Factors, slopes: Array, give: Array) -> Factors:
        layout = self._layout

        def respond(row: Array) -> tuple[Array, Array]:
            response = self._uncoupled_solve(factors, jnp.pad(row, (0, layout.m)))
            return response, layout.coupling_times(slopes, response[: layout.n])

        responses, products = lax.map(respond, slopes)
        complement = -products.T - jnp.diag(give)
        scales = jnp.sqrt(layout.coupling_times(abs(slopes), abs(responses[:, : layout.n])) + give)
        inverse, negative = bunch_kaufman.factor(complement / scales / scales[:, None])
        return factors._replace(
            coupling=Coupling(responses, scales, inverse), negative=factors.negative + negative
        )

    def _without_coupling(self, factors: Factors, rhs: Array) -> Array:
        layout, stretch, weights = self._layout, factors.stretch, factors.weights
        parts = layout.split_jacobian(factors.matrix.jacobian)
        rows, nothing = layout.split_rows(rhs[layout.n :]), jnp.zeros((layout.acting, 0))
        pulls = weights[0] * rows.running, weights[1] * rows.terminal
        # For a row that is split, a change of its multiplier takes the pull out of the top.
        condensed, own = (
            (pulls[0], nothing) if stretch is None else (nothing, stretch * rows.running)
        )
        top = layout.add_own_rows(layout.by_node(rhs[: layout.n]), parts, condensed, pulls[1])
        nodes, links, own = self._riccati.solve(
            factors.recursion, parts.links, top, rows.links, layout.padded(own, 0)
        )
        running, terminal = layout.own_rows_times(parts, nodes)
        if stretch is None:
            running = weights[0] * (running - rows.running)
        else:
            running = stretch * (own[: layout.acting] + pulls[0])
        terminal = weights[1] * (terminal - rows.terminal)
        y = Parts(links, running, terminal, jnp.zeros_like(rows.coupling))
        return joined([layout.flat(nodes), layout.join_rows(y)])


def _compliance(slopes: Stack, of_variables: Array) -> Array:
    return each_times(jax.tree.map(jnp.square, slopes), of_variables)


def _weights(least: Array, give: Array) -> Array:
    return 1 / jnp.maximum(jnp.maximum(give, least), 1e-100)
