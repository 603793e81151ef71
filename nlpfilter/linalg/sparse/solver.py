"""Which factorization serves a sparse matrix: a fixed order, or pivoting."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.interface import Factorization, Kkt, Layout, LinearSolver
from nlpfilter.linalg.sparse.analysis import Analysis
from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.fixed_order import FixedFactor, FixedOrder
from nlpfilter.linalg.sparse.host import HostFactor, TracedPivoting
from nlpfilter.linalg.sparse.layout import SparseLayout
from nlpfilter.linalg.sparse.loops import LoopElimination

_CHOICES = ("auto", "sparse", "fixed-order", "pivoting")
_LONGEST_REST = 32


def sparse_solver(engine: Engine, analysis: Analysis, choice: str) -> tuple[Layout, LinearSolver]:
    """The layout and the solver for one solve. "sparse" is another name for "auto" here."""
    if choice not in _CHOICES:
        raise ValueError(f"the sparse solver must be one of {_CHOICES}, but is {choice!r}")
    may_pivot = choice != "fixed-order"
    tries_fixed = not may_pivot or (
        choice != "pivoting" and analysis.tries_fixed_order(engine.traced)
    )
    if not engine.traced:
        return analysis.eager_layout, EagerSolver(analysis, tries_fixed, may_pivot)
    assembly, fixed = analysis.assembly, None
    if tries_fixed:
        fixed = FixedOrder(engine, assembly, LoopElimination(analysis.schedule))
    layout = SparseLayout(engine, analysis.jacobian_pattern, analysis.hessian_pattern)
    pivoting = TracedPivoting(assembly, analysis.host_pivoting, is_backup=tries_fixed)
    return layout, TracedSolver(engine, assembly, fixed, pivoting, may_pivot)


class EagerSolver:
    """Tries the fixed order first, and rests it for twice as long after each failure in a row."""

    def __init__(self, analysis: Analysis, tries_fixed: bool, may_pivot: bool) -> None:
        self.analysis, self.tries_fixed, self.may_pivot = analysis, tries_fixed, may_pivot
        self._assembly, self._pivoting = analysis.assembly, analysis.pivoting()
        self._rest = self._next_rest = 0

    @cached_property
    def _fixed(self) -> FixedOrder:
        return FixedOrder(EAGER, self._assembly, self.analysis.elimination())

    @np.errstate(all="ignore")
    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        assembled = self._assembly.measure(EAGER, self._assembly.values(EAGER, matrix))
        if self._rest:
            self._rest -= 1
        elif self.tries_fixed:
            attempt = self._fixed.factor(assembled, rhs)
            if not (attempt.singular and self.may_pivot):
                self._next_rest = 0
                return attempt
            self._rest = self._next_rest
            self._next_rest = min(2 * self._rest + 1, _LONGEST_REST)
        return self._pivoting.factor(assembled, rhs)

    @np.errstate(all="ignore")
    def solve(self, factor: Any, rhs: Array) -> Array:
        if isinstance(factor, FixedFactor):
            return self._fixed.solve(factor, rhs)
        return self._pivoting.solve(factor, rhs)


class _EitherFactor(NamedTuple):
    fixed: FixedFactor
    pivoted: Flag
    effort: Scalar


class TracedSolver:
    """Has no memory, so it tries the fixed order each time: a small cost beside a callback's."""

    def __init__(
        self,
        engine: Engine,
        assembly: Assembly,
        fixed: FixedOrder | None,
        pivoting: Any,
        may_pivot: bool,
    ) -> None:
        self._engine, self._fixed, self._may_pivot = engine, fixed, may_pivot
        self._assembly, self._pivoting = assembly, pivoting
        self.factor, self.solve = engine.shared(self._factor), engine.shared(self._solve)

    def _factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        engine, assembly, fixed = self._engine, self._assembly, self._fixed
        values = assembly.values(engine, matrix)
        if not fixed:
            return self._pivoting.factor(values, rhs)
        attempt = fixed.factor(assembly.measure(engine, values), rhs)
        if not self._may_pivot:
            return attempt

        def pivot() -> Factorization:
            result = self._pivoting.factor(values, rhs)
            return result._replace(factor=result.factor.effort)

        result = engine.cond(attempt.singular, pivot, lambda: attempt._replace(factor=np.int32(0)))
        return result._replace(
            factor=_EitherFactor(attempt.factor, attempt.singular, result.factor)
        )

    def _solve(self, factor: Any, rhs: Array) -> Array:
        fixed = self._fixed
        if not fixed:
            return self._pivoting.solve(factor, rhs)
        if not self._may_pivot:
            return fixed.solve(factor, rhs)
        return self._engine.cond(
            factor.pivoted,
            lambda: self._pivoting.solve(
                HostFactor(factor.fixed.matrix.values, factor.effort), rhs
            ),
            lambda: fixed.solve(factor.fixed, rhs),
        )
