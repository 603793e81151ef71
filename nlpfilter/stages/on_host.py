"""JAX functions for the eager engine: compiled on first use, with NumPy arrays in and out."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.linalg.interface import Factorization, Kkt, LinearSolver
from nlpfilter.native.routine import Compiled
from nlpfilter.stages.layout import StageLayout


def on_device(function: Callable[..., Any]) -> Compiled:
    return Compiled(function, {}, natively=False)


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = on_device(function)
    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


class HostLayout:
    """Implements `Layout`."""

    def __init__(self, layout: StageLayout) -> None:
        self.n, self.m, self.jacobian_shape = layout.n, layout.m, layout.jacobian_shape
        self._blocks = layout.tree.nodes, layout.width, layout.width
        self.jacobian_times = on_host(layout.jacobian_times)
        self.transpose_times = on_host(layout.transpose_times)
        self.hessian_times = on_host(layout.hessian_times)
        self.scale_rows = on_host(layout.scale_rows)
        self.row_norms = on_host(layout.row_norms)
        self.keep_columns = on_host(layout.keep_columns)
        self.keep_variables = on_host(layout.keep_variables)

    def zero_hessian(self) -> Array:
        return np.zeros(self._blocks)


class HostSolver:
    """Implements `LinearSolver`. It holds no state, so any number of solves may share it."""

    def __init__(self, solver: LinearSolver) -> None:
        self._factor = on_device(solver.factor)
        self.solve = on_host(solver.solve)

    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        factor, *rest = self._factor(matrix, rhs)
        return Factorization(factor, *(np.asarray(part)[()] for part in rest))
