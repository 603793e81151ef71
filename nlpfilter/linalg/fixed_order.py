"""Sparse LDL' in an order chosen once, from the pattern alone.

Without pivoting, a zero on the diagonal may come first. So small diagonal entries are raised, the
factors belong to a nearby matrix, and refinement against the true one removes the difference.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.linalg.assembly import Assembled, Assembly
from nlpfilter.linalg.interface import Factorization, Path
from nlpfilter.linalg.refinement import JointSystem, refine, solve_and_judge

_PATH = np.int64(Path.FIXED_ORDER)
_LEAST_DIAGONAL = 1e-8
"""Of the equilibrated matrix. Near the root of round-off, it costs as much as the growth it saves."""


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

    def factor(self, matrix: Assembled, rhs: Array) -> Factorization:
        engine, xp, assembly = self._engine, self._engine.xp, self._assembly
        least = _LEAST_DIAGONAL * matrix.scales**2
        diagonal = xp.where(abs(matrix.diagonal) < least, assembly.signs * least, matrix.diagonal)
        factors, pivots = self._elimination.factor(matrix.values, diagonal)
        factor = FixedFactor(matrix, factors)
        negative = xp.int64(xp.count_nonzero(pivots < 0))
        complete = negative + xp.count_nonzero(pivots > 0) == assembly.size
        system = self._system(factor)
        solution, believed = solve_and_judge(
            engine, system, rhs, complete & (negative == assembly.m)
        )
        return Factorization(factor, negative, ~(complete & believed), solution, _PATH)

    def solve(self, factor: FixedFactor, rhs: Array) -> Array:
        return refine(self._engine, self._system(factor), rhs).solution

    def _system(self, factor: FixedFactor) -> JointSystem:
        inverse_times = partial(self._elimination.solve, factor.factors)
        return self._assembly.system(self._engine, factor.matrix, inverse_times)
