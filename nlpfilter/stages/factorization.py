"""Factors of the whole KKT matrix: the recursion, with the other kinds of row folded in.

A node's own rows are condensed into its Hessian block. An equality has no diagonal to divide by, so
it is given a small one, which refinement takes out again. The same goes for the link row of a fixed
state. Coupling rows are eliminated last, through their Schur complement.

The whole weight of an active row would swamp the block's flat directions. So a running row is
condensed only with a weight that swamps no diagonal, and the recursion eliminates what remains of
it after the inputs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.linalg.dense import bunch_kaufman
from nlpfilter.linalg.interface import Kkt
from nlpfilter.stages import riccati
from nlpfilter.stages.blocks import LARGEST_NATIVE
from nlpfilter.stages.layout import LEAST_PROBABILITY, Parts, StageLayout, each_times, joined

ATTEMPTS = np.array([[1e-10, 1.0], [1e-7, 1.0], [1e-7, 1e-7]])
"""The least diagonal of a row, and of its condensed part, over the one that its node would give it.

The first errs least. The second loses less to round-off, where many inequalities are active. The
third needs no pivots from a block that is regular only with its rows.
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
    """The inverse diagonals of the running and the terminal rows."""
    coupling: Coupling | None
    negative: Scalar
    regular: Flag


class Factorizer:
    def __init__(self, layout: StageLayout, may_have_fixed: bool) -> None:
        self._layout, self._may_have_fixed = layout, may_have_fixed
        self._riccati = riccati.Riccati(layout)
        # One input has no flat direction to lose, and the work grows with the cube of the rows.
        rows = sum(layout.running_sizes)
        fits = rows <= 2 * layout.width and layout.inputs + rows <= LARGEST_NATIVE
        self._kept = rows if layout.inputs > 1 and fits else 0

    def factor(self, matrix: Kkt, convexify: bool, attempt: Scalar = 0) -> Factors:
        layout, (least_give, condensed_give) = self._layout, jnp.asarray(ATTEMPTS)[attempt]
        parts = layout.split_jacobian(matrix.jacobian)
        give = layout.split_rows(matrix.row_diagonal, _NO_ROW)
        diagonal = layout.by_node(matrix.diagonal, 1.0)
        # Costs are weighted by probability, so that is the least curvature to expect of a node.
        least = np.maximum(layout.forest.probabilities, LEAST_PROBABILITY)[:, None]
        compliance = 1 / (abs(jnp.diagonal(matrix.hessian, 0, 1, 2)) + diagonal + least)

        acting, leaves = compliance[: layout.acting], compliance[layout.forest.inner :]
        whole = _weights(parts.running, least_give * acting, give.running)
        weights = whole, _weights(parts.terminal, least_give * leaves, give.terminal)
        kept = self._kept
        if kept and not convexify:
            weights = _weights(parts.running, condensed_give * acting, give.running), weights[1]
        remainder = 1 / jnp.maximum(whole - weights[0], 1e-100)
        rows = riccati.Rows(
            layout.padded(parts.running[:, :kept], 0), layout.padded(remainder[:, :kept], 0, 1.0)
        )
        hessian = matrix.hessian
        for first, slopes, own in zip((0, layout.forest.inner), parts[1:3], weights, strict=True):
            if own.size:
                condensed = jnp.einsum("nki,nkj->nij", slopes, own[..., None] * slopes)
                hessian += layout.padded(condensed, first)

        # A link without its own state, which is fixed or whose row has no weight, binds the parent
        # alone. The state is then as free as one without a link.
        own_slope = parts.links[:, :, -1]
        loose, grip = own_slope == 0, 1 / give.links
        if self._may_have_fixed:
            before = jnp.pad(layout.at_parents(compliance), ((0, 0), (0, 1)))
            grip = _weights(parts.links, least_give * before, give.links)
        scales = 1 / jnp.where(loose, 1.0, own_slope)
        links = riccati.Links(
            parts.links, scales, jnp.where(loose, _NO_ROW, give.links * scales**2)
        )
        grip = jnp.where(loose, grip, 0.0)

        recursion = self._riccati.factor(hessian, diagonal, links, grip, rows, convexify)
        if recursion.nodes.shift is not None:
            shifts = recursion.nodes.shift[:, None] * (np.arange(layout.width) < layout.inputs)
            matrix = matrix._replace(diagonal=matrix.diagonal + layout.flat(shifts))
        counts = jnp.stack([recursion.extra_negative() - rows.give.size, ~recursion.is_regular()])
        extra, irregular = layout.forest.totals(counts[:, None])
        negative = layout.all_rows - layout.coupling_rows + extra
        factors = Factors(matrix, recursion, weights, None, negative, irregular == 0)
        if not layout.coupling_rows:
            return factors
        return self._couple(factors, parts.coupling, layout.coupling_of(give))

    def inverse_times(self, factors: Factors, rhs: Array) -> Array:
        solution, layout = self._uncoupled_solve(factors, rhs), self._layout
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

    def _uncoupled_solve(self, factors: Factors, rhs: Array) -> Array:
        layout, matrix = self._layout, factors.matrix
        parts, rows = layout.split_jacobian(matrix.jacobian), layout.split_rows(rhs[layout.n :])
        running_weights, terminal_weights = factors.weights
        top = layout.by_node(rhs[: layout.n])
        top = layout.add_own_rows(
            top, parts, running_weights * rows.running, terminal_weights * rows.terminal
        )
        own = layout.padded(rows.running[:, : self._kept], 0)
        nodes, links, own = self._riccati.solve(factors.recursion, top, rows.links, own)
        running, terminal = layout.own_rows_times(parts, nodes)
        y = Parts(
            links,
            running_weights * (running - rows.running)
            + (own[: layout.acting] if self._kept else 0.0),
            terminal_weights * (terminal - rows.terminal),
            jnp.zeros_like(rows.coupling),
        )
        return joined([layout.flat(nodes), layout.join_rows(y)])


def _weights(slopes: Array, compliance: Array, give: Array) -> Array:
    least = each_times(slopes**2, compliance)
    return 1 / jnp.maximum(jnp.maximum(give, least), 1e-100)
