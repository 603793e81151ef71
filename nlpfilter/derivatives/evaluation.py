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
from nlpfilter.jaxpr.compiler import THOROUGH
from nlpfilter.jaxpr.program import Program, template_constants
from nlpfilter.native.routine import Bound, Compiled

_EXECUTABLES = Shelf(512)


class Kept(NamedTuple):
    """What stays the same through a solve. A derivative that does not is None."""

    jacobian: Any = None
    hessian: Any = None
    invariants: Any = ()


def traced_functions(
    program: Program, anatomy: Anatomy, scheme: Scheme, arrays: Arrays, x: Array, data: Any
) -> Functions:
    """Functions for use inside a trace. The kept parts are evaluated here, outside every loop."""

    def constants(x: Array, data: Any) -> tuple[Array, Array]:
        return scheme.constants(Parts(anatomy, program.arrays, data, ready), arrays, x)

    invariants = lambda x, data: Parts(anatomy, program.arrays, data).invariants(x)
    ready = known_ahead(invariants, x, data) if anatomy.invariants else []
    derivatives = known_ahead(constants, x, data) if _keeps(scheme) else (None, None)
    kept = Kept(*derivatives)._replace(invariants=ready)

    def bound(evaluate: Callable[..., Any]) -> Callable[..., Any]:
        # One jit serves all call sites. Its arrays are arguments, so the caller's trace owns them.
        @jax.jit
        def run(constants: Any, data: Any, arrays: Arrays, kept: Kept, *point: Array) -> Any:
            parts = Parts(anatomy, constants, data, kept.invariants)
            return evaluate(scheme, parts, arrays, kept, *point)

        return partial(run, program.arrays, data, arrays, kept)

    hessian = None if scheme.hessian is None else bound(_hessian)
    return Functions(bound(_values), bound(_gradients), hessian)


class EagerEvaluator:
    """Compiles on first use, and shares the executables with all problems of one structure."""

    def __init__(
        self, program: Program, anatomy: Anatomy, scheme: Scheme, arrays: Arrays, sample: Sample
    ) -> None:
        self._program, self._anatomy, self._scheme, self._arrays = program, anatomy, scheme, arrays
        self._natively = not anatomy.plain
        self._own_data = sample.data
        self._own: Functions | None = None
        self.flaw = None
        if self._natively:
            x, data = sample.x, sample.data
            check = lambda: self._bound(_values, data, self._prepared(x, data), x)(x)
            self.flaw = sample.flaw("native code", check)
        self._natively &= not self.flaw

    def functions(self, x: np.ndarray, data: tuple[np.ndarray, ...]) -> Functions:
        """NumPy in and out. The kept parts are evaluated here, and only once for the own data."""
        if data is self._own_data and self._own:
            return self._own
        scheme = self._scheme
        kept = prepared = self._prepared(x, data)
        if _keeps(scheme):
            kept = Kept(*self._bound(_constants, data, kept, x)(x))._replace(
                invariants=kept.invariants
            )
        point = x, np.float64(1.0), np.empty(self._anatomy.m)
        hessian = self._bound(_hessian, data, kept._replace(jacobian=None), *point)
        functions = Functions(
            self._bound(_values, data, prepared, x),
            self._bound(_gradients, data, kept._replace(hessian=None), x),
            None if scheme.hessian is None else hessian,
        )
        if data is self._own_data:
            self._own = functions
        return functions

    def _prepared(self, x: np.ndarray, data: tuple[np.ndarray, ...]) -> Kept:
        if not self._anatomy.invariants:
            return Kept()
        return Kept(invariants=self._bound(_invariants, data, Kept(), x)(x))

    def _bound(self, evaluate: Callable[..., Any], data: Any, kept: Kept, *point: Array) -> Bound:
        program, scheme, natively = self._program, self._scheme, self._natively

        def build() -> Compiled:
            template, plain = program.template, self._anatomy.plain

            def run(*arguments: Any) -> Any:
                *point, constants, data, arrays, kept = arguments
                constants = template_constants(constants)
                parts = Parts(Anatomy(template, plain), constants, data, kept.invariants)
                return evaluate(scheme, parts, arrays, kept, *point)

            key = program.key_by_structure(scheme, evaluate.__name__)
            return Compiled(run, THOROUGH, natively, key)

        compiled = _EXECUTABLES.get((program.structure, scheme, evaluate, natively), build)
        return Bound(compiled, point, program.constants, data, self._arrays, kept)


def _keeps(scheme: Scheme) -> bool:
    return bool(scheme.linear.pieces) or scheme.keeps_hessian


def _invariants(scheme: Scheme, parts: Parts, arrays: Arrays, _: Kept, x: Array) -> Any:
    return parts.invariants(x)


def _constants(scheme: Scheme, parts: Parts, arrays: Arrays, _: Kept, x: Array) -> Any:
    return scheme.constants(parts, arrays, x)


def _values(scheme: Scheme, parts: Parts, arrays: Arrays, _: Kept, x: Array) -> Any:
    return parts.values(x)


def _gradients(scheme: Scheme, parts: Parts, arrays: Arrays, kept: Kept, x: Array) -> Any:
    gradient, varying = scheme.gradients(parts, arrays, x)
    return gradient, scheme.merge(jnp, varying, kept.jacobian)


def _hessian(
    scheme: Scheme, parts: Parts, arrays: Arrays, kept: Kept, x: Array, weight: Scalar, y: Array
) -> Array:
    if not scheme.keeps_hessian:
        return scheme.curvature(parts, arrays, x, weight, y)
    if not parts.anatomy.curved:
        return weight * kept.hessian
    return weight * kept.hessian + scheme.curvature(parts, arrays, x, weight, y)
