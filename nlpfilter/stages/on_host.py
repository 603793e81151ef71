"""The layout and the solver for NumPy arrays, and for the core. Each compiles on first use."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.linalg.interface import Factorization, Kkt, LinearSolver
from nlpfilter.linalg.kernel import real
from nlpfilter.native.routine import Bound, Compiled
from nlpfilter.stages.layout import StageLayout

Compiler = Callable[[str, Callable[..., Any]], Compiled]
"""From a name for the cache, and a function."""


class HostLayout:
    """Implements `Layout`."""

    def __init__(self, layout: StageLayout, compiler: Compiler) -> None:
        self.n, self.m, self.jacobian_shape = layout.n, layout.m, layout.jacobian_shape
        self.hessian_shape = layout.hessian_shape
        jacobian, hessian = real(*self.jacobian_shape), real(*self.hessian_shape)
        x, y, free = real(self.n), real(self.m), jax.ShapeDtypeStruct((self.n,), np.bool_)
        bound = lambda name, *examples: Bound(compiler(name, getattr(layout, name)), examples)
        self.jacobian_times = bound("jacobian_times", jacobian, x)
        self.transpose_times = bound("transpose_times", jacobian, y)
        self.hessian_times = bound("hessian_times", hessian, x)
        self.scale_rows = bound("scale_rows", jacobian, y)
        self.row_norms = bound("row_norms", jacobian)
        self.keep_columns = bound("keep_columns", jacobian, free)
        self.keep_variables = bound("keep_variables", hessian, free)

    def zero_hessian(self) -> Array:
        return np.zeros(self.hessian_shape)


class HostSolver:
    """Implements `LinearSolver`. It holds no state, so any number of solves may share it."""

    def __init__(self, solver: LinearSolver, layout: HostLayout, compiler: Compiler) -> None:
        def factor(matrix: Kkt, rhs: Array) -> tuple[Any, ...]:
            held, negative, *rest = solver.factor(matrix, rhs)
            return negative.astype(np.int64), *rest, held

        x, y, self._rhs = real(layout.n), real(layout.m), real(layout.n + layout.m)
        matrix = Kkt(real(*layout.hessian_shape), x, real(*layout.jacobian_shape), y)
        self._factor = Bound(compiler("factor", factor), (matrix, self._rhs))
        self._solver = compiler("solve", lambda _, rhs, held: solver.solve(held, rhs))

    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        *found, held = self._factor(matrix, rhs)
        return Factorization(held, *found)

    def solve(self, factor: Any, rhs: Array) -> Array:
        return self._solve(np.int64(0), rhs, factor)

    @cached_property
    def native(self) -> tuple[Any, Any] | None:
        """Programs with the signatures of the core's links, and the factor's arrays after them."""
        programs = self._factor.routine.program, self._solve.routine.program
        return programs if all(programs) else None

    @cached_property
    def _solve(self) -> Bound:
        routine = self._factor.routine
        kinds = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in routine.results]
        negative, *_, held = routine.structure.unflatten(kinds)
        return Bound(self._solver, (negative, self._rhs, held))
