"""Sparse LDL' in an order chosen once, from the pattern alone.

Without pivoting, a zero on the diagonal may come first. So negligible diagonal entries are raised,
the factors belong to a nearby matrix, and refinement against the true one removes the difference.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.linalg.interface import Factorization, Path
from nlpfilter.linalg.refinement import (
    ACCEPTABLE_ERROR,
    GOOD_ERROR,
    MAX_DOUBT,
    JointSystem,
    Refined,
    doubt,
    probe_and_solve,
    refine,
)
from nlpfilter.linalg.sparse.assembly import Assembled, Assembly

_PATH = np.int64(Path.FIXED_ORDER)

_NEGLIGIBLE = 1e-13
"""A diagonal entry of the equilibrated matrix below this would be a hopeless pivot."""
_REGULARIZATIONS = np.array([[1e-9, 1e-12], [1e-6, 1e-12], [1e-9, 1e-9]])
"""What replaces it, for a variable and for a row, in the order of trial.

Near the root of round-off, it errs as much as the growth that it allows. A long chain of variables
without curvature adds up the round-off of that growth, and needs more. Most rows get their pivot
from variables that come before them, and do better with less.
"""
_STIFFENING = 4e-12
"""The other entries grow by this share, so that a semidefinite Hessian leaves no zero pivot."""

_MAX_UNANSWERED = 0.1
"""The most that may be left of the probe, whose part in any one direction is about 1."""
_ROUGH_ERROR = 1e-5
"""The goal of refinement for a large matrix whose factors have less doubt than this."""
_LARGE = 500


class Elimination(Protocol):
    """The arithmetic of LDL' for one pattern."""

    def factor(self, values: Array, diagonal: Array) -> tuple[Any, Scalar]:
        """Factor `Assembly.whole` with another diagonal, and count the negative pivots."""

    def solve(self, factors: Any, rhs: Array) -> Array:
        """After a zero pivot the result holds inf or NaN."""


class FixedFactor(NamedTuple):
    matrix: Assembled
    factors: Any
    goal: Scalar
    """The backward error at which refinement may stop."""


class FixedOrder:
    """Factors an assembled matrix on either engine."""

    def __init__(self, engine: Engine, assembly: Assembly, elimination: Elimination) -> None:
        self._engine, self._assembly, self._elimination = engine, assembly, elimination
        self._first_level = 0

    def factor(self, matrix: Assembled, rhs: Array) -> Factorization:
        """Try each regularization; when eager, the one that last worked comes first."""
        engine, xp, levels = self._engine, self._engine.xp, len(_REGULARIZATIONS)
        unit = matrix.scales * matrix.scales
        negligible = abs(matrix.diagonal) < _NEGLIGIBLE * unit
        stiffened = (1 + _STIFFENING) * matrix.diagonal

        def attempt(tried: Scalar) -> tuple[Scalar, tuple[Scalar, Factorization], Flag]:
            level = (self._first_level + tried) % levels
            of_variables, of_rows = xp.asarray(_REGULARIZATIONS)[level]
            raised = xp.where(self._assembly.is_row, -of_rows, of_variables) * unit
            result = self._factor(matrix, xp.where(negligible, raised, stiffened), rhs)
            return tried + 1, (level, result), ~result.singular | (tried + 1 == levels)

        level, result = engine.retry(attempt, 0)[1]
        if not (engine.traced or result.singular):
            self._first_level = level
        return result._replace(factor=FixedFactor(matrix, *result.factor))

    def solve(self, factor: FixedFactor, rhs: Array) -> Array:
        system = self._system(factor.matrix, factor.factors)
        return refine(self._engine, system, rhs, goal=factor.goal).solution

    def _factor(self, matrix: Assembled, diagonal: Array, rhs: Array) -> Factorization:
        engine, assembly = self._engine, self._assembly
        factors, negative = self._elimination.factor(matrix.values, diagonal)

        def assess(probe: Array, answer: Refined) -> tuple[Flag, Scalar]:
            # Unstable factors can be far too stiff in a direction. Then the answer has nothing of
            # that direction and raises no doubt, but the residual keeps the probe's part in it.
            unanswered = answer.residual / matrix.scales
            answered = engine.dot(unanswered, unanswered) < _MAX_UNANSWERED**2
            uncertain = doubt(engine, probe, answer)
            sound = answered & (uncertain < MAX_DOUBT)
            return sound, engine.first(
                (engine.size(assembly.size) < _LARGE, GOOD_ERROR),
                (uncertain < _ROUGH_ERROR, _ROUGH_ERROR),
                otherwise=ACCEPTABLE_ERROR,
            )

        system, wanted = self._system(matrix, factors), negative == engine.size(assembly.m)
        solution, believed, goal = probe_and_solve(engine, system, rhs, wanted, assess)
        return Factorization((factors, goal), negative, ~believed, solution, _PATH)

    def _system(self, matrix: Assembled, factors: Any) -> JointSystem:
        return self._assembly.system(
            self._engine, matrix, partial(self._elimination.solve, factors)
        )
