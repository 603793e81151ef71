"""Sparse LDL' with threshold pivoting, by feral: slower than a fixed order, and stable."""

import threading
from functools import partial
from typing import Any, NamedTuple

import feral
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.interface import Factorization, Path
from nlpfilter.linalg.refinement import JointSystem, refine, solve_and_judge
from nlpfilter.linalg.sparse.assembly import Assembled, Assembly
from nlpfilter.linalg.sparse.products import row_starts

_PATH = np.int64(Path.PIVOTING)
_THRESHOLDS = (1e-5, 1e-2)
"""The least pivot, over the largest entry of its column. A high one is stable and fills more."""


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


class _Workspace:
    """feral's state for one pattern and one threshold."""

    def __init__(self, assembly: Assembly, effort: int) -> None:
        self.assembly = assembly
        self._matrix = feral_matrix(assembly)
        self._solver = feral.Solver(
            parallel=False, scaling="infnorm", pivot_threshold=_THRESHOLDS[effort], ordering="amd"
        )
        # feral orders by the first values that it sees. These make every solve start alike.
        self._solver.factor(self._matrix)
        self._factored: Assembled | None = None
        self._negative: int | None = None

    def load(self, matrix: Assembled) -> int | None:
        """Hold this matrix's factors. Count the negative pivots, or return None at a zero one."""
        if matrix is not self._factored:
            self._factored = None
            self._negative = self._factor(matrix)
            self._factored = matrix
        return self._negative

    def inverse_times(self, scales: Array, rhs: Array) -> Array:
        return self._solver.solve(rhs / scales) / scales

    def _factor(self, matrix: Assembled) -> int | None:
        (rows, columns, _), places, _ = self.assembly.upper
        values = matrix.values.take(places) / matrix.scales.take(rows) / matrix.scales.take(columns)
        if not np.isfinite(values).all():
            return None
        self._matrix.set_values(values)
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return None
        return (
            inertia.n_neg if status == feral.FactorStatus.SUCCESS and not inertia.n_zero else None
        )


class _Workspaces(threading.local):
    """Only the thread that made a feral solver may use or free it, so each thread keeps its own.

    They last until the thread meets another pattern, which spares a repeated solve the ordering.
    """

    def __init__(self) -> None:
        self._by_effort: dict[int, _Workspace] = {}

    def get(self, assembly: Assembly, effort: int) -> _Workspace:
        if any(space.assembly is not assembly for space in self._by_effort.values()):
            self._by_effort.clear()
        if effort not in self._by_effort:
            self._by_effort[effort] = _Workspace(assembly, effort)
        return self._by_effort[effort]


_WORKSPACES = _Workspaces()


class Pivoting:
    """Factors an assembled matrix on the eager engine."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly

    def factor(self, matrix: Assembled, rhs: Array) -> Factorization:
        for effort in range(len(_THRESHOLDS)):
            result = self._attempt(PivotedFactor(matrix, effort), rhs)
            if not result.singular:
                break
        return result

    def solve(self, factor: PivotedFactor, rhs: Array) -> Array:
        system, negative = self._system(factor)
        if negative is None:
            return np.full(len(rhs), np.nan)
        return refine(EAGER, system, rhs).solution

    def _attempt(self, factor: PivotedFactor, rhs: Array) -> Factorization:
        system, negative = self._system(factor)
        if negative is None:
            return Factorization(factor, np.int64(0), np.True_, np.zeros(len(rhs)), _PATH)
        solution, believed = solve_and_judge(EAGER, system, rhs, negative == self._assembly.m)
        return Factorization(factor, np.int64(negative), ~believed, solution, _PATH)

    def _system(self, factor: PivotedFactor) -> tuple[JointSystem, int | None]:
        workspace = _WORKSPACES.get(self._assembly, factor.effort)
        negative = workspace.load(factor.matrix)
        inverse_times = partial(workspace.inverse_times, factor.matrix.scales)
        return self._assembly.system(EAGER, factor.matrix, inverse_times), negative
