"""Which factorization serves a problem: dense, a fixed order, or pivoting."""

from functools import cached_property
from typing import Any

import feral
import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.assembly import Assembled, Assembly
from nlpfilter.linalg.fixed_order import FixedFactor, FixedOrder
from nlpfilter.linalg.interface import Factorization, Kkt, Layout, LinearSolver, Pattern
from nlpfilter.linalg.pivoting import Pivoting, feral_matrix
from nlpfilter.linalg.qdldl_elimination import QdldlElimination, Workspace
from nlpfilter.linalg.sparse import SparseLayout

_CHOICES = ("auto", "fixed-order", "pivoting")
_LONGEST_REST = 32


def prefers_dense(
    n: int, m: int, jacobian_entries: int, hessian_entries: int, traced: bool
) -> bool:
    """Whether dense storage is the faster. `hessian_entries` counts the lower triangle."""
    size = n + m
    if size <= (40 if traced else 100):
        return True
    return 2 * (jacobian_entries + hessian_entries) > 0.2 * size**2


class Analysis:
    """All that follows from the patterns alone. Each part is worked out when it is first needed."""

    def __init__(self, jacobian_pattern: Pattern, hessian_pattern: Pattern) -> None:
        self.jacobian_pattern, self.hessian_pattern = jacobian_pattern, hessian_pattern
        self.spare_workspaces: list[Workspace] = []

    @cached_property
    def eager_layout(self) -> SparseLayout:
        return SparseLayout(EAGER, self.jacobian_pattern, self.hessian_pattern)

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.jacobian_pattern, self.hessian_pattern)

    @cached_property
    def column_length(self) -> float:
        """The mean length of the column that an entry of L is in: the work for each entry."""
        counts = feral.analyze(feral_matrix(self.assembly), ordering="amd").col_counts
        return float(np.average(counts, weights=counts))


def analyse(jacobian_pattern: Pattern, hessian_pattern: Pattern) -> Analysis:
    """The result serves any number of solves, on both engines and in several threads."""
    return Analysis(jacobian_pattern, hessian_pattern)


def sparse_solver(engine: Engine, analysis: Analysis, choice: str) -> tuple[Layout, LinearSolver]:
    """The layout and the solver for one solve."""
    if choice not in _CHOICES:
        raise ValueError(f"the sparse solver must be one of {_CHOICES}, but is {choice!r}")
    assembly = analysis.assembly
    if choice == "auto" and analysis.column_length > 120:
        choice = "pivoting"
    fixed = None
    if choice != "pivoting":
        fixed = FixedOrder(EAGER, assembly, QdldlElimination(assembly, analysis.spare_workspaces))
    pivoting = None if choice == "fixed-order" else Pivoting(assembly)
    return analysis.eager_layout, EagerSolver(assembly, fixed, pivoting)


class EagerSolver:
    """Tries the fixed order first, and rests it for twice as long after each failure in a row."""

    def __init__(self, assembly: Assembly, fixed: Any, pivoting: Any) -> None:
        self._assembly, self._fixed, self._pivoting = assembly, fixed, pivoting
        self._rest = self._next_rest = 0

    @np.errstate(all="ignore")
    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        assembled = self._assembly.assemble(EAGER, matrix)
        if self._fixed is None or self._rest:
            self._rest = max(self._rest - 1, 0)
            return self._pivoting.factor(assembled, rhs)
        attempt = self._fixed.factor(assembled, rhs)
        if not attempt.singular or self._pivoting is None:
            self._next_rest = 0
            return attempt
        self._rest, self._next_rest = self._next_rest, min(2 * self._next_rest + 1, _LONGEST_REST)
        return self._pivoting.factor(assembled, rhs)

    @np.errstate(all="ignore")
    def solve(self, factor: Any, rhs: Array) -> Array:
        return (self._fixed if isinstance(factor, FixedFactor) else self._pivoting).solve(
            factor, rhs
        )
