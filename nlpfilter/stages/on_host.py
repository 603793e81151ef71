"""JAX functions for the eager engine: compiled on first use, with NumPy arrays in and out."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.linalg.interface import Factorization, Kkt, LinearSolver
from nlpfilter.stages.layout import StageLayout


class Compiled:
    """A function whose arguments keep their shapes. The arrays it closes over are passed in."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._ready: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.map(np.asarray, self.on_device(*arguments))

    def on_device(self, *arguments: Any) -> Any:
        if self._ready is None:
            traced, shapes = jax.make_jaxpr(self._function, return_shape=True)(*arguments)
            structure = jax.tree.structure(shapes)

            def run(constants: Any, given: Any) -> Any:
                results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(given))
                return jax.tree.unflatten(structure, results)

            self._ready = jax.jit(run), jax.device_put(traced.consts)
        run, constants = self._ready
        return run(constants, arguments)


class HostLayout:
    """Implements `Layout`."""

    def __init__(self, layout: StageLayout) -> None:
        self.n, self.m = layout.n, layout.m
        self._blocks = layout.tree.nodes, layout.width, layout.width
        self.jacobian_times = Compiled(layout.jacobian_times)
        self.transpose_times = Compiled(layout.transpose_times)
        self.hessian_times = Compiled(layout.hessian_times)
        self.scale_rows = Compiled(layout.scale_rows)
        self.row_norms = Compiled(layout.row_norms)
        self.keep_columns = Compiled(layout.keep_columns)
        self.keep_variables = Compiled(layout.keep_variables)

    def zero_hessian(self) -> Array:
        return np.zeros(self._blocks)


class HostSolver:
    """Implements `LinearSolver`. It holds no state, so any number of solves may share it."""

    def __init__(self, solver: LinearSolver) -> None:
        self._factor = Compiled(solver.factor)
        self.solve = Compiled(solver.solve)

    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        factor, *rest = self._factor.on_device(matrix, rhs)
        return Factorization(factor, *(np.asarray(part)[()] for part in rest))
