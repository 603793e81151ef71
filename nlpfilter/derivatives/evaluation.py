"""A scheme's evaluations, as the `Functions` of each engine."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.caching.shelf import Shelf
from nlpfilter.derivatives.checks import Sample
from nlpfilter.derivatives.interface import Functions
from nlpfilter.derivatives.parts import Anatomy, Parts
from nlpfilter.derivatives.scheme import Arrays, Scheme
from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.ahead import known_ahead
from nlpfilter.jaxpr.compiler import HASTY, THOROUGH
from nlpfilter.jaxpr.equations import largest_array, nested_equations, primitives
from nlpfilter.jaxpr.program import Program, template_constants
from nlpfilter.native.routine import Compiled

_EXECUTABLES = Shelf(128)

_MOST_TRIVIAL_WORK = 2_000
"""Elements of the largest array, times directions, up to which a call is all overhead."""
_LONG, _LONG_IF_TRIVIAL = 40, 100
"""With more operations, native code is ready sooner. XLA may take minutes over a Python loop."""


class Kernels(NamedTuple):
    """The evaluations that are compiled."""

    values: Callable[..., Any]
    constants: Callable[..., Any]
    gradients: Callable[..., Any]
    curvature: Callable[..., Any]


def traced_functions(
    program: Program, anatomy: Anatomy, scheme: Scheme, arrays: Arrays, x: Array, data: Any
) -> Functions:
    """Functions for use inside a trace. The kept parts are evaluated here, outside every loop."""

    def kernel(evaluate: Callable[..., Any]) -> Callable[..., Any]:
        # One jit serves all call sites. Its arrays are arguments, so the caller's trace owns them.
        @jax.jit
        def run(constants: Any, data: Any, arrays: Arrays, *point: Array) -> Any:
            return evaluate(Parts(anatomy, constants, data), arrays, *point)

        return partial(run, program.arrays, data, arrays)

    def constants(x: Array, data: Any) -> tuple[Array, Array]:
        return scheme.constants(Parts(anatomy, program.arrays, data), arrays, x)

    kept = lambda x: known_ahead(constants, x, data)
    kernels = Kernels(kernel(_values), kept, kernel(scheme.gradients), kernel(scheme.curvature))
    return _functions(jnp, kernels, anatomy, scheme, x)


class EagerEvaluator:
    """Compiles on first use, and shares the executables with all problems of one structure."""

    def __init__(
        self, program: Program, anatomy: Anatomy, scheme: Scheme, arrays: Arrays, sample: Sample
    ) -> None:
        self._anatomy, self._scheme = anatomy, scheme
        self._constants, self._arrays = program.constants, jax.device_put(arrays)

        def packed(natively: bool) -> _PackedKernels:
            build = lambda: _PackedKernels(
                Anatomy(program.template, anatomy.plain), scheme, natively
            )
            return _EXECUTABLES.get((program.structure, scheme, natively), build)

        self._packed, self.flaw = packed(not anatomy.plain), None
        if self._packed.is_native:
            self.flaw = sample.flaw(
                "native code", lambda: self._kernels(sample.data).values(sample.x)
            )
        if self.flaw:
            self._packed = packed(False)

    def functions(self, x: np.ndarray, data: tuple[np.ndarray, ...]) -> Functions:
        """NumPy in and out. The kept parts are evaluated here."""
        return _functions(np, self._kernels(data), self._anatomy, self._scheme, x)

    def _kernels(self, data: tuple[np.ndarray, ...]) -> Kernels:
        packed, n, m = self._packed, self._anatomy.n, self._anatomy.m
        given = self._constants, jax.device_put(data) if data else (), self._arrays
        shape = self._scheme.varying.jacobian.shape
        latest: dict[bytes, np.ndarray] = {}

        def first_order(x: np.ndarray) -> np.ndarray:
            if (key := x.tobytes()) not in latest:
                latest.clear()
                latest[key] = np.asarray(packed.first_order(x, *given))
            return latest[key]

        def values(x: np.ndarray) -> tuple[np.float64, np.ndarray]:
            flat = first_order(x) if packed.trivial else np.asarray(packed.values(x, *given))
            return flat[0], flat[1 : 1 + m]

        def gradients(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if packed.trivial:
                flat = first_order(x)[1 + m :]
            else:
                flat = np.asarray(packed.gradients(x, *given))
            return flat[:n], flat[n:].reshape(shape)

        def constants(x: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(matrix) for matrix in packed.constants(x, *given)]

        def curvature(x: np.ndarray, weight: Scalar, y: np.ndarray) -> np.ndarray:
            return np.asarray(packed.curvature(np.concatenate((x, (weight,), y)), *given))

        return Kernels(values, constants, gradients, curvature)


class _PackedKernels:
    """Each array that crosses to or from XLA costs microseconds, so points and results are packed.

    A trivial program gives its first derivatives with its values: one call and compilation fewer.
    """

    def __init__(self, anatomy: Anatomy, scheme: Scheme, natively: bool) -> None:
        n, loops = anatomy.n, {"scan", "while"} & primitives(anatomy.jaxpr)
        self.trivial = not loops and n * largest_array(anatomy.jaxpr) <= _MOST_TRIVIAL_WORK
        length = sum(1 for _ in nested_equations(anatomy.jaxpr.eqns))
        self.is_native = natively and length > (_LONG_IF_TRIVIAL if self.trivial else _LONG)

        def kernel(evaluate: Callable[..., Any]) -> Callable[..., Any]:
            def run(point: Array, constants: Any, data: Any, arrays: Arrays) -> Any:
                return evaluate(Parts(anatomy, template_constants(constants), data), arrays, point)

            return Compiled(run, HASTY if self.trivial else THOROUGH, self.is_native)

        def packing(*stages: Callable[..., Any]) -> Callable[..., Array]:
            return kernel(lambda *a: jnp.concatenate([r.ravel() for s in stages for r in s(*a)]))

        def curvature(parts: Parts, arrays: Arrays, point: Array) -> Array:
            return scheme.curvature(parts, arrays, point[:n], point[n], point[n + 1 :])

        self.values, self.gradients = packing(_values), packing(scheme.gradients)
        self.first_order = packing(_values, scheme.gradients)
        self.constants, self.curvature = kernel(scheme.constants), kernel(curvature)


def _values(parts: Parts, arrays: Arrays, x: Array) -> tuple[Scalar, Array]:
    return parts.values(x)


def _functions(xp: Any, kernels: Kernels, anatomy: Anatomy, scheme: Scheme, x: Array) -> Functions:
    """Join what is kept to what varies."""
    kept_jacobian = kept_hessian = None
    if scheme.linear.pieces or scheme.keeps_hessian:
        kept_jacobian, kept_hessian = kernels.constants(x)

    def gradients(x: Array) -> tuple[Array, Array]:
        gradient, varying = kernels.gradients(x)
        return gradient, scheme.merge(xp, varying, kept_jacobian)

    def hessian(x: Array, weight: Scalar, y: Array) -> Array:
        if not scheme.keeps_hessian:
            return kernels.curvature(x, weight, y)
        if not anatomy.curved:
            return weight * kept_hessian
        return weight * kept_hessian + kernels.curvature(x, weight, y)

    return Functions(kernels.values, gradients, None if scheme.hessian is None else hessian)
