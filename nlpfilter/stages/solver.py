"""The linear solver for problems in stages: factors, refinement, and the tests of both."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.interface import Factorization, Kkt, LinearSolver, Path
from nlpfilter.linalg.kernel import call_host
from nlpfilter.linalg.refinement import (
    MAX_SOLVES,
    JointSystem,
    is_solved,
    refine,
    row_scales,
    solve_and_judge,
)
from nlpfilter.stages.entries import Entries
from nlpfilter.stages.factorization import Factorizer, Factors
from nlpfilter.stages.layout import StageLayout
from nlpfilter.stages.product import times_with_terms

_STAGES, _PIVOTING = np.int64(Path.STAGES), np.int64(Path.PIVOTING)


def stage_solver(layout: StageLayout, may_have_fixed: bool, convexify: bool) -> LinearSolver:
    """A `LinearSolver` in JAX."""
    own_rows = sum(layout.running_sizes) + sum(layout.terminal_sizes) + layout.coupling_rows
    kind = _GuardedSolver if own_rows or may_have_fixed else _DirectSolver
    return kind(layout, may_have_fixed, convexify)


class _Solver(ABC):
    def __init__(self, layout: StageLayout, may_have_fixed: bool, convexify: bool) -> None:
        self._layout, self._convexify, self._engine = layout, convexify, layout.forest.engine
        self._factorizer = Factorizer(layout, may_have_fixed, convexify)
        self._product = jax.jit(partial(times_with_terms, layout))
        # Under vmap every member would take every branch. jit traces each once for all its uses.
        in_turn: Any = sequential_vmap if layout.forest.is_whole else lambda function: function
        self.factor, self.solve = jax.jit(in_turn(self._factor)), jax.jit(in_turn(self._solve))

    @abstractmethod
    def _factor(self, matrix: Kkt, rhs: Array) -> Factorization: ...

    @abstractmethod
    def _solve(self, factor: Any, rhs: Array) -> Array: ...

    def _system(self, factors: Factors, scales: Array) -> JointSystem:
        inverse_times = partial(self._factorizer.inverse_times, factors)
        return JointSystem(partial(self._product, factors.matrix), inverse_times, scales)


class _DirectFactor(NamedTuple):
    factors: Factors
    solves: Scalar
    """How many the first right-hand side took. Later ones take as many, unmeasured."""


class _DirectSolver(_Solver):
    """With dynamics alone the recursion is a Cholesky factorization, and needs no probe."""

    def _factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        factors = self._factorizer.factor(matrix, self._convexify)
        wanted = factors.regular & (factors.negative == self._layout.all_rows)
        allowed = jnp.where(wanted, MAX_SOLVES, 1)
        refined = refine(self._engine, self._system(factors, np.float64(1)), rhs, allowed)
        # Zero is solved at once by any factors, so it says nothing about them.
        telling = (self._engine.norm(rhs) != 0) & (refined.solves_left > 0)
        solves = jnp.where(telling, allowed - refined.solves_left, 3)
        singular = ~factors.regular | (wanted & ~is_solved(refined.error))
        factor = _DirectFactor(factors, solves)
        return Factorization(factor, factors.negative, singular, refined.solution, _STAGES)

    def _solve(self, factor: _DirectFactor, rhs: Array) -> Array:
        product, inverse_times, _ = self._system(factor.factors, None)

        def correct(count: Scalar, solution: Array) -> Array:
            residual = lax.cond(count > 0, lambda: rhs - product(solution)[0], lambda: rhs)
            return solution + inverse_times(residual)

        return lax.fori_loop(0, factor.solves, correct, jnp.zeros_like(rhs))


class _GuardedFactor(NamedTuple):
    factors: Factors
    scales: Array
    pivoted: Flag
    effort: Scalar


class _GuardedSolver(_Solver):
    """Other rows make the factors inexact. They are probed, and pivoting stands in if they fail.

    That needs the whole matrix. On a share of a tree they count as singular, and so get a shift.
    """

    def _factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        def attempt(tried: Scalar) -> tuple[Scalar, tuple[Factors, Array, Array, Flag], Flag]:
            factors = self._factors(matrix, tried)
            wanted = factors.negative == self._layout.all_rows
            scales = row_scales(
                lambda vector: self._product(factors.matrix, vector)[1], jnp.ones(len(rhs))
            )
            solution, believed = solve_and_judge(
                self._engine, self._system(factors, scales), rhs, wanted
            )
            done = believed | (tried + 1 == self._factorizer.attempts)
            return tried + 1, (factors, scales, solution, believed), done

        factors, scales, solution, believed = TRACED.retry(attempt, 0)[1]
        if not self._layout.forest.is_whole:
            factor = _GuardedFactor(factors, scales, np.False_, np.int32(0))
            return Factorization(factor, factors.negative, ~believed, solution, _STAGES)
        kept = np.int32(0), factors.negative.astype(np.int32), ~believed, solution
        pivot = partial(call_host, self._entries.factor, stand_in=self._entries.stand_in.factor)
        effort, negative, singular, solution = lax.cond(
            believed, lambda: kept, lambda: pivot(kept, factors.matrix, rhs)
        )
        factor = _GuardedFactor(factors, scales, ~believed, effort)
        path = jnp.where(believed, _STAGES, _PIVOTING)
        return Factorization(factor, negative.astype(np.int64), singular, solution, path)

    def _factors(self, matrix: Kkt, attempt: Scalar) -> Factors:
        factor = partial(self._factorizer.factor, matrix, attempt=attempt)
        if not (self._convexify and self._layout.coupling_rows):
            return factor(self._convexify)
        # Coupling rows can make up for a node that is not convex; then nothing needs a shift.
        exact = factor(False)
        is_right = exact.regular & (exact.negative == self._layout.all_rows)
        return lax.cond(is_right, lambda: exact, lambda: factor(True))

    def _solve(self, factor: _GuardedFactor, rhs: Array) -> Array:
        refined = lambda: refine(self._engine, self._system(factor.factors, factor.scales), rhs)[0]
        if not self._layout.forest.is_whole:
            return refined()
        on_host = partial(call_host, self._entries.solve, stand_in=self._entries.stand_in.solve)
        pivoted = lambda: on_host(rhs, factor.factors.matrix, factor.effort, rhs)
        return lax.cond(factor.pivoted, pivoted, refined)

    @cached_property
    def _entries(self) -> Entries:
        return Entries(self._layout)
