"""The linear solver for problems in stages: factors, refinement, and the tests of both."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from nlpfilter.engine import Array, Flag
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.interface import Factorization, Kkt, Path
from nlpfilter.linalg.kernel import call_host
from nlpfilter.linalg.refinement import (
    MAX_SOLVES,
    System,
    is_solved,
    refine,
    row_scales,
    solve_and_judge,
)
from nlpfilter.stages.entries import Entries
from nlpfilter.stages.factorization import Factorizer, Factors
from nlpfilter.stages.layout import StageLayout


class Factor(NamedTuple):
    factors: Factors
    scales: Array
    pivoted: Flag
    """The recursion failed its tests, and pivoting stands in."""


class StageSolver:
    """Implements `LinearSolver` in JAX."""

    def __init__(self, layout: StageLayout, may_have_fixed: bool, convexify: bool) -> None:
        self._layout, self._convexify = layout, convexify
        self._factorizer = Factorizer(layout, may_have_fixed)
        self._entries = Entries(layout)
        # With dynamics alone, the recursion is Cholesky's on the reduced Hessian and needs no probe.
        own_rows = sum(layout.running_sizes) + sum(layout.terminal_sizes) + layout.coupling_rows
        self._plain = not (own_rows or may_have_fixed)

    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        # Under vmap a branch would be taken by every member, callbacks and all.
        return sequential_vmap(self._factor)(matrix, rhs)

    def solve(self, factor: Factor, rhs: Array) -> Array:
        return sequential_vmap(self._solve)(factor, rhs)

    def _factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        factors = self._factors(matrix)
        wanted = factors.negative == self._layout.m
        if self._plain:
            factor = Factor(factors, jnp.ones(()), np.False_)
            refined = refine(TRACED, self._system(factor), rhs, jnp.where(wanted, MAX_SOLVES, 0))
            believed = factors.regular & (~wanted | is_solved(refined.error))
            path = np.int64(Path.STAGES)
            return Factorization(factor, factors.negative, ~believed, refined.solution, path)
        scales = row_scales(self._product(factors.matrix, abs), len(rhs))
        factor = Factor(factors, scales, np.False_)
        solution, believed = solve_and_judge(TRACED, self._system(factor), rhs, wanted)
        negative, singular, solution = lax.cond(
            believed,
            lambda: (factors.negative, ~believed, solution),
            lambda: self._pivot(factors.matrix, rhs),
        )
        path = jnp.where(believed, np.int64(Path.STAGES), np.int64(Path.PIVOTING))
        return Factorization(factor._replace(pivoted=~believed), negative, singular, solution, path)

    def _factors(self, matrix: Kkt) -> Factors:
        factor = self._factorizer.factor
        if not (self._convexify and self._layout.coupling_rows):
            return factor(matrix, self._convexify)
        # Coupling rows can make up for a node that is not convex; then nothing needs a shift.
        exact = factor(matrix, False)
        is_right = exact.regular & (exact.negative == self._layout.m)
        return lax.cond(is_right, lambda: exact, lambda: factor(matrix, True))

    def _solve(self, factor: Factor, rhs: Array) -> Array:
        by_recursion = lambda: refine(TRACED, self._system(factor), rhs).solution
        if self._plain:
            return by_recursion()
        by_pivoting = lambda: self._pivot(factor.factors.matrix, rhs)[2]
        return lax.cond(factor.pivoted, by_pivoting, by_recursion)

    def _system(self, factor: Factor) -> System:
        return System(
            self._product(factor.factors.matrix, lambda block: block),
            self._product(factor.factors.matrix, abs),
            lambda rhs: self._factorizer.inverse_times(factor.factors, rhs),
            factor.scales,
        )

    def _product(self, matrix: Kkt, entries: Callable[[Array], Array]) -> Callable[[Array], Array]:
        layout = self._layout

        def times(vector: Array) -> Array:
            x, y, jacobian = vector[: layout.n], vector[layout.n :], entries(matrix.jacobian)
            curved = layout.hessian_times(entries(matrix.hessian), x) + matrix.diagonal * x
            bottom = layout.jacobian_times(jacobian, x) + entries(-matrix.row_diagonal) * y
            return jnp.concatenate([curved + layout.transpose_times(jacobian, y), bottom])

        return times

    def _pivot(self, matrix: Kkt, rhs: Array) -> tuple[Array, Array, Array]:
        shapes = (np.int64(0), np.False_, jax.ShapeDtypeStruct(rhs.shape, np.float64))
        return call_host(self._entries.pivot, shapes, matrix, rhs)
