"""Sparse LDL' with threshold pivoting: by fronts where there is a plan for them, else by feral."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.interface import Factorization, Path
from nlpfilter.linalg.refinement import (
    ACCEPTABLE_ERROR,
    GOOD_ERROR,
    MAX_DOUBT,
    JointSystem,
    doubt,
    probe_and_solve,
    refine,
)
from nlpfilter.linalg.sparse.assembly import Assembled, Assembly
from nlpfilter.linalg.sparse.fronts.factorization import Fronts
from nlpfilter.linalg.sparse.fronts.plan import Plan
from nlpfilter.linalg.sparse.fronts.planner import Planner
from nlpfilter.linalg.sparse.libraries import feral
from nlpfilter.linalg.sparse.products import row_starts

_PATH = np.int64(Path.PIVOTING)


_FERAL_THRESHOLDS, _FRONT_THRESHOLDS = (1e-5, 1e-2), (1e-10, 1e-6, 1e-2)
"""The least pivot, over the size of its column. A high one is stable and fills more."""


def feral_matrix(assembly: Assembly) -> Any:
    """The pattern in feral's form. Its lower triangle by columns is our upper one by rows."""
    upper = assembly.upper
    starts, columns = row_starts(upper.pattern), upper.pattern.columns
    values = assembly.dominant_values(upper)
    return feral.CscMatrix(assembly.size, starts.astype(np.int64), columns.astype(np.int64), values)


class PivotedFactor(NamedTuple):
    """Names a factorization. The numbers stay with the thread, which can make them again."""

    matrix: Assembled
    effort: int
    """An index into the thresholds."""


class _ByFeral:
    """feral's state for one pattern."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._matrix = assembly, feral_matrix(assembly)
        self._solvers: dict[float, Any] = {}

    def factor(self, matrix: Assembled, threshold: float) -> int | None:
        (rows, columns, _), places, _ = self._assembly.upper
        values = matrix.values.take(places) / matrix.scales.take(rows) / matrix.scales.take(columns)
        if not np.isfinite(values).all():
            return None
        self._solver, self._scales = self._solver_for(threshold), matrix.scales
        self._matrix.set_values(values)
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return None
        return (
            inertia.n_neg if status == feral.FactorStatus.SUCCESS and not inertia.n_zero else None
        )

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs / self._scales) / self._scales

    def _solver_for(self, threshold: float) -> Any:
        if threshold not in self._solvers:
            solver = feral.Solver(
                parallel=False, scaling="infnorm", pivot_threshold=threshold, ordering="amd"
            )
            # feral orders by the first values that it sees. These make every solve start alike.
            solver.factor(feral_matrix(self._assembly))
            self._solvers[threshold] = solver
        return self._solvers[threshold]


class _ByFronts:
    def __init__(self, assembly: Assembly, plan: Plan) -> None:
        self._fronts, self._most = Fronts(plan), assembly.size if assembly.m else 0
        self.solve = self._fronts.solve

    def factor(self, matrix: Assembled, threshold: float) -> int | None:
        return self._fronts.factor(matrix.values, matrix.diagonal, threshold, self._most)


class _Workspace:
    """The factors of one matrix at a time."""

    def __init__(self, assembly: Assembly, plan: Plan | None) -> None:
        self.assembly, self.plan = assembly, plan
        self.arithmetic = _ByFronts(assembly, plan) if plan else _ByFeral(assembly)
        self._factored: Assembled | None = None
        self._threshold = 0.0
        self._negative: int | None = None

    def load(self, matrix: Assembled, threshold: float) -> int | None:
        """Hold this matrix's factors. Count the negative pivots, or return None at a zero one."""
        if matrix is not self._factored or threshold != self._threshold:
            self._factored = None
            self._negative = self.arithmetic.factor(matrix, threshold)
            self._factored, self._threshold = matrix, threshold
        return self._negative


class _Workspaces(threading.local):
    """Only the thread that made a feral solver may use or free it, so each thread keeps its own.

    It lasts until the thread meets another pattern, which spares a repeated solve its set-up.
    """

    def __init__(self) -> None:
        self._latest: _Workspace | None = None

    def get(self, assembly: Assembly, plan: Plan | None) -> _Workspace:
        latest = self._latest
        if latest is None or latest.assembly is not assembly or latest.plan is not plan:
            latest = self._latest = _Workspace(assembly, plan)
        return latest


_WORKSPACES = _Workspaces()


class Pivoting:
    """Factors an assembled matrix on the eager engine, raising the threshold until that works.

    It keeps the plans that it gets for its first matrices. If it `remembers`, it serves one solve,
    and starts from the threshold that was last needed.
    """

    def __init__(
        self, assembly: Assembly, planner: Callable[[], Planner | None], remembers: bool
    ) -> None:
        self._assembly, self._find_planner, self._remembers = assembly, planner, remembers
        self._plans: dict[bool, Plan] = {}
        self._effort = self._rest = self._next_rest = 0

    def factor(self, matrix: Assembled, rhs: Array) -> Factorization:
        first = self._effort if self._rest else max(self._effort - 1, 0)
        for effort in range(first, len(self._thresholds)):
            result = self._attempt(PivotedFactor(matrix, effort), rhs)
            if not result.singular:
                break
        if self._remembers and not result.singular:
            # A lower threshold is tried again, after twice as long each time that it fails.
            if effort > first:
                self._rest = self._next_rest = 2 * self._next_rest + 1
            else:
                self._rest = max(self._rest - 1, 0)
            self._effort = effort
        return result

    def solve(self, factor: PivotedFactor, rhs: Array) -> Array:
        system, negative = self._system(factor)
        if negative is None or self._is_cut_short(negative):
            return np.full(len(rhs), np.nan)
        return refine(EAGER, system, rhs, goal=self._goal).solution

    def _attempt(self, factor: PivotedFactor, rhs: Array) -> Factorization:
        system, negative = self._system(factor)
        if negative is None:
            return Factorization(factor, np.int64(0), np.True_, np.zeros(len(rhs)), _PATH)
        if self._is_cut_short(negative):
            return Factorization(factor, np.int64(negative), np.False_, np.zeros(len(rhs)), _PATH)
        assess = lambda probe, answer: (doubt(EAGER, probe, answer) < MAX_DOUBT, self._goal)
        wanted = negative == self._assembly.m
        solution, believed, _ = probe_and_solve(EAGER, system, rhs, wanted, assess)
        return Factorization(factor, np.int64(negative), ~believed, solution, _PATH)

    def _is_cut_short(self, negative: int) -> bool:
        """Without rows, the first negative pivot settles the matter, as in Cholesky's method."""
        return negative > 0 and not self._assembly.m and bool(self._planner)

    def _system(self, factor: PivotedFactor) -> tuple[JointSystem, int | None]:
        workspace = _WORKSPACES.get(self._assembly, self._plan(factor))
        negative = workspace.load(factor.matrix, self._thresholds[factor.effort])
        return self._assembly.system(EAGER, factor.matrix, workspace.arithmetic.solve), negative

    def _plan(self, factor: PivotedFactor) -> Plan | None:
        troubled = factor.effort > 0
        if self._planner and troubled not in self._plans:
            self._plans.setdefault(troubled, self._planner.plan_for(factor.matrix, troubled))
        return self._plans.get(troubled)

    @cached_property
    def _planner(self) -> Planner | None:
        return self._find_planner()

    @property
    def _thresholds(self) -> tuple[float, ...]:
        return _FRONT_THRESHOLDS if self._planner else _FERAL_THRESHOLDS

    @property
    def _goal(self) -> float:
        return ACCEPTABLE_ERROR if self._planner else GOOD_ERROR
