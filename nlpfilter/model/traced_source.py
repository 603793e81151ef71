"""The source for problems written in JAX: values from a program, derivatives from JAX."""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.dense import DenseLayout, DenseSolver
from nlpfilter.linalg.interface import Pattern
from nlpfilter.model.dense_derivatives import DenseDerivatives
from nlpfilter.model.limits import check_limits
from nlpfilter.model.program import Program, Shelf, primitives, run_template
from nlpfilter.model.source import Fault
from nlpfilter.model.standard import ExactCurvature, Functions, Limits, Model
from nlpfilter.model.tracing import Trace
from nlpfilter.model.trees import Shape
from nlpfilter.options import Options

_EXECUTABLES = Shelf(128)


class TracedSource:
    """Implements `Source`."""

    def __init__(self, trace: Trace, sparsity: Any) -> None:
        self.variables, self.rows = trace.variables, trace.rows
        self.x0, self.traits = trace.x0, trace.traits
        self.parameters = None if trace.params is None else Shape.of(trace.params, "params")
        self.data = tuple(jax.tree.leaves(trace.params))
        self._program, self._limits = trace.program, trace.limits
        self._scheme = DenseDerivatives("while" not in primitives(trace.program.jaxpr))
        check_limits(self.limits(EAGER, self.data), self.variables, self.rows)

    def values(self, x: Array, data: tuple[Array, ...]) -> tuple[Scalar, Array]:
        """f and c, as a plain JAX function."""
        f, c = self._program(x, *data)
        return jnp.asarray(f), jnp.asarray(c)

    def limits(self, engine: Engine, data: tuple[Array, ...]) -> Limits:
        if not isinstance(self._limits, Program):
            return self._limits
        return Limits(*map(engine.xp.asarray, self._limits(*data)))

    def model(self, engine: Engine, options: Options, data: tuple[Array, ...]) -> Model:
        n, m = self.variables.size, self.rows.size
        functions = self._traced(data) if engine.traced else self._eager(data)
        curvature = ExactCurvature(functions.hessian)
        if options.hessian_approximation != "exact":
            functions = functions._replace(hessian=None)
        return Model(
            functions, curvature, self.limits(engine, data), self.traits,
            DenseLayout(engine, n, m), DenseSolver(engine, n, m),
        )  # fmt: skip

    def _traced(self, data: tuple[Array, ...]) -> Functions:
        values = lambda x: self.values(x, data)
        return Functions(
            jax.jit(values),
            jax.jit(partial(self._scheme.gradients, values, ())),
            jax.jit(partial(self._scheme.hessian, values, ())),
        )

    @cached_property
    def _executables(self) -> Any:
        template, scheme = self._program.template, self._scheme

        def bind(constants: Any, data: Any) -> Any:
            return lambda x: tuple(map(jnp.asarray, run_template(template, constants, x, *data)))

        def values(x: Array, *given: Any) -> Array:
            return jnp.hstack(bind(*given)(x))

        def gradients(x: Array, *given: Any) -> Array:
            return jnp.vstack(scheme.gradients(bind(*given), (), x))

        def hessian(x: Array, weight: Scalar, y: Array, *given: Any) -> Array:
            return scheme.hessian(bind(*given), (), x, weight, y)

        build = lambda: tuple(map(jax.jit, (values, gradients, hessian)))
        return _EXECUTABLES.get(self._program.structure, build)

    def _eager(self, data: tuple[Array, ...]) -> Functions:
        values, gradients, hessian = self._executables
        given = self._program.constants, data
        split = lambda packed: (packed[0], packed[1:])
        return Functions(
            lambda x: split(np.asarray(values(x, *given))),
            lambda x: split(np.asarray(gradients(x, *given))),
            lambda x, weight, y: np.asarray(hessian(x, np.float64(weight), y, *given)),
        )

    def tune(self, options: Options, given: frozenset[str]) -> Options:
        return options

    def derivatives(self, options: Options) -> str:
        return "JAX, dense"

    def patterns(self, options: Options) -> tuple[Pattern, Pattern]:
        n, m = self.variables.size, self.rows.size
        exact = options.hessian_approximation == "exact"
        masks = np.ones((m, n), bool), np.tri(n, dtype=bool) & exact
        first, second = (Pattern(*np.int32(mask.nonzero()), mask.shape) for mask in masks)
        return first, second

    def find_fault(self, options: Options, x: np.ndarray, data: tuple[Any, ...]) -> Fault | None:
        functions = self._eager(data)
        values, slopes = np.hstack(functions.values(x)), np.vstack(functions.gradients(x))
        for what, bad in (
            ("value", ~np.isfinite(values)),
            ("first derivative", ~np.isfinite(slopes).all(1)),
        ):
            if bad.any():
                row = int(bad.argmax())
                return Fault(
                    what, row - 1 if row else None, tuple(np.flatnonzero(slopes[row]).tolist())
                )
        bad = ~np.isfinite(functions.hessian(x, 1.0, np.ones(self.rows.size)).diagonal())
        return (
            Fault("second derivative", None, tuple(np.flatnonzero(bad).tolist()))
            if bad.any()
            else None
        )
