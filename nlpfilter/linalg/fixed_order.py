"""Sparse LDL' in an order chosen once, from the pattern alone.

Without pivoting, a zero on the diagonal may come first. So small diagonal entries are raised, the
factors belong to a nearby matrix, and refinement against the true one removes the difference.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.linalg.assembly import Assembled, Assembly
from nlpfilter.linalg.interface import Factorization, Path
from nlpfilter.linalg.refinement import JointSystem, refine, solve_and_judge

_PATH = np.int64(Path.FIXED_ORDER)
_NEGLIGIBLE = 1e-13
"""A diagonal entry of the equilibrated matrix below this would be a hopeless pivot."""
_VARIABLE_REGULARIZATION = 1e-9
"""What replaces it. Near the root of round-off, this errs as much as the growth that it allows."""
_ROW_REGULARIZATIONS = np.array([1e-12, 1e-9])
"""Most rows get a pivot from variables eliminated before them; then the lighter one saves solves."""
_STIFFENING = 4e-12
"""The other entries grow by this share, so that a semidefinite Hessian leaves no zero pivot."""


class Elimination(Protocol):
    """The arithmetic of LDL' for one pattern."""

    def factor(self, values: Array, diagonal: Array) -> tuple[Any, Array]:
        """Factor `Assembly.whole` with another diagonal. Return the factors and the pivots."""

    def solve(self, factors: Any, rhs: Array) -> Array: ...


class FixedFactor(NamedTuple):
    matrix: Assembled
    factors: Any


class FixedOrder:
    """Factors an assembled matrix on either engine."""

    def __init__(self, engine: Engine, assembly: Assembly, elimination: Elimination) -> None:
        self._engine, self._assembly, self._elimination = engine, assembly, elimination
        self._first_level = 0

    def factor(self, matrix: Assembled, rhs: Array) -> Factorization:
        """Try each regularization of the rows; when eager, the one that last worked comes first."""
        engine, levels = self._engine, len(_ROW_REGULARIZATIONS)
        unit = matrix.scales * matrix.scales
        negligible = abs(matrix.diagonal) < _NEGLIGIBLE * unit
        kept = (1 + _STIFFENING) * matrix.diagonal

        def attempt(tried: Scalar) -> tuple[Scalar, tuple[Scalar, Factorization], Flag]:
            level = (self._first_level + tried) % levels
            rows = engine.xp.asarray(_ROW_REGULARIZATIONS)[level]
            regularization = engine.xp.where(self._assembly.is_row, -rows, _VARIABLE_REGULARIZATION)
            result = self._factor(
                matrix, engine.xp.where(negligible, regularization * unit, kept), rhs
            )
            return tried + 1, (level, result), ~result.singular | (tried + 1 == levels)

        level, result = engine.retry(attempt, 0)[1]
        if not (engine.traced or result.singular):
            self._first_level = level
        return result._replace(factor=FixedFactor(matrix, result.factor))

    def _factor(self, matrix: Assembled, diagonal: Array, rhs: Array) -> Factorization:
        engine, xp, assembly = self._engine, self._engine.xp, self._assembly
        factors, pivots = self._elimination.factor(matrix.values, diagonal)
        negative = xp.int64(xp.count_nonzero(pivots < 0))
        complete = negative + xp.count_nonzero(pivots > 0) == assembly.size
        system, wanted = (
            self._system(FixedFactor(matrix, factors)),
            complete & (negative == assembly.m),
        )
        solution, believed = solve_and_judge(engine, system, rhs, wanted, stable=False)
        return Factorization(factors, negative, ~(complete & believed), solution, _PATH)

    def solve(self, factor: FixedFactor, rhs: Array) -> Array:
        return refine(self._engine, self._system(factor), rhs).solution

    def _system(self, factor: FixedFactor) -> JointSystem:
        inverse_times = partial(self._elimination.solve, factor.factors)
        return self._assembly.system(self._engine, factor.matrix, inverse_times)
