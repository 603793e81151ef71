"""A scheme's evaluations, as the `Functions` of each engine."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.model.derivatives.parts import Anatomy, Parts, largest_array
from nlpfilter.model.derivatives.scheme import Arrays, Scheme
from nlpfilter.model.program import Program, Shelf, primitives, template_constants
from nlpfilter.model.standard import Functions

_EXECUTABLES = Shelf(128)

_CAREFUL = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_HASTY = _CAREFUL | {"xla_backend_optimization_level": 0}
_LARGEST_TRIVIAL_ARRAY = 2_000
"""Below this a call's time is all overhead, so optimizing the machine code is wasted."""
_LARGEST_COPIED_BYTES = 2**13
"""Passing a larger NumPy array at every call costs more than placing it on the device once."""


class Kernels(NamedTuple):
    """Jitted functions. Each takes x, the program's constants, the data and the scheme's arrays."""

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

    stages = _values, scheme.constants, scheme.gradients, scheme.curvature
    return _functions(jnp, Kernels(*map(kernel, stages)), anatomy, scheme, x)


class EagerEvaluator:
    """Compiles on first use, and shares the executables with all problems of one structure."""

    def __init__(self, program: Program, anatomy: Anatomy, scheme: Scheme, arrays: Arrays) -> None:
        self._anatomy, self._scheme = anatomy, scheme
        self._packed = _EXECUTABLES.get(
            (program.structure, scheme), lambda: _compile_lazily(Anatomy(program.template), scheme)
        )
        self._constants, self._arrays = program.constants, jax.device_put(arrays)

    def functions(self, x: np.ndarray, data: tuple[np.ndarray, ...]) -> Functions:
        """NumPy in and out. The kept parts are evaluated here."""
        placed = [jax.device_put(a) if a.nbytes > _LARGEST_COPIED_BYTES else a for a in data]
        given, scheme, n = (self._constants, placed, self._arrays), self._scheme, x.size
        packed = self._packed

        def values(x: np.ndarray) -> tuple[np.float64, np.ndarray]:
            both = np.asarray(packed.values(x, *given))
            return both[0], both[1:]

        def constants(x: np.ndarray) -> list[np.ndarray]:
            return [np.asarray(matrix) for matrix in packed.constants(x, *given)]

        def gradients(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            both = np.asarray(packed.gradients(x, *given))
            return both[:n], both[n:].reshape(scheme.varying.jacobian.shape)

        def curvature(x: np.ndarray, weight: Scalar, y: np.ndarray) -> np.ndarray:
            return np.asarray(packed.curvature(np.concatenate((x, (weight,), y)), *given))

        kernels = Kernels(values, constants, gradients, curvature)
        return _functions(np, kernels, self._anatomy, scheme, x)


def run_eagerly(program: Program, data: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """A program's results, from an executable that all programs of its structure share."""
    template = program.template

    def run(constants: Any, data: Any) -> list[Array]:
        return jax.core.eval_jaxpr(template, template_constants(constants), *data)

    compiled = _EXECUTABLES.get(program.structure, lambda: jax.jit(run, compiler_options=_HASTY))
    return [np.asarray(result) for result in compiled(program.constants, data)]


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


def _compile_lazily(anatomy: Anatomy, scheme: Scheme) -> Kernels:
    """Each array that crosses to or from XLA costs microseconds, so inputs and results are packed."""
    n, options = anatomy.n, _HASTY if _is_trivial(anatomy) else _CAREFUL

    def kernel(evaluate: Callable[..., Any]) -> Callable[..., Any]:
        def run(point: Array, constants: Any, data: Any, arrays: Arrays) -> Any:
            return evaluate(Parts(anatomy, template_constants(constants), data), arrays, point)

        return jax.jit(run, compiler_options=options)

    def packing(evaluate: Callable[..., Any]) -> Callable[..., Array]:
        return lambda *given: jnp.concatenate([part.ravel() for part in evaluate(*given)])

    def curvature(parts: Parts, arrays: Arrays, point: Array) -> Array:
        return scheme.curvature(parts, arrays, point[:n], point[n], point[n + 1 :])

    stages = packing(_values), scheme.constants, packing(scheme.gradients), curvature
    return Kernels(*map(kernel, stages))


def _is_trivial(anatomy: Anatomy) -> bool:
    loops = not {"scan", "while"}.isdisjoint(primitives(anatomy.jaxpr))
    return not loops and anatomy.n * largest_array(anatomy.jaxpr) <= _LARGEST_TRIVIAL_ARRAY
