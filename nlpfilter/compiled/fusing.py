"""Gathering a traced solve into kernels, so that its many small operations run as native code.

A kernel cannot hold everything, and XLA may abort on one that it cannot compile. So only operations
that are known to be safe go in. The rest, such as a callback, stay outside with the loops and
branches around them, and each stretch between two of them becomes a kernel of its own.
"""

from functools import partial
from itertools import groupby
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxprs_in_params

from nlpfilter.linalg.kernel import kernel

_SAFE = frozenset(
    """
    abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos custom_jvp_call custom_vmap_call div dot_general dynamic_slice
    dynamic_update_slice eq erf exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not optimization_barrier or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev rsqrt scan scatter scatter-add
    scatter-max select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while xor
    """.split()  # noqa: SIM905
)
_KINDS = frozenset(map(np.dtype, ("float64", "int64", "int32", "uint32", "bool")))
_LARGEST_PRODUCT = 4000
"""In entries of an operand. XLA gives larger products to a library, like those of two matrices."""
_SHORTEST_STRETCH = 8
_LONGEST_BODY = 8000
"""In operations. The time that LLVM takes for a loop grows faster than its length."""


def fused(jaxpr: Jaxpr) -> Jaxpr:
    """The same computation, for the options `routine.FUSED` alone."""
    if any(eqn.primitive.name == "xla_metadata_value" for eqn in jaxpr.eqns):
        return jaxpr  # A mark must stay beside the operation that it is for.
    equations: list[JaxprEqn] = []
    start = 0
    for safe, group in groupby(jaxpr.eqns, _fits):
        stretch = list(group)
        start += len(stretch)
        if not safe:
            equations += map(_with_fused_bodies, stretch)
        elif len(stretch) < _SHORTEST_STRETCH and not any(map(_is_loop, stretch)):
            equations += stretch
        else:
            later = [atom for eqn in jaxpr.eqns[start:] for atom in eqn.invars]
            equations += _as_kernel(jaxpr, stretch, _variables([*later, *jaxpr.outvars]))
    return jaxpr.replace(eqns=equations)


def _shape(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def _is_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("while", "scan")


def _fits(equation: JaxprEqn) -> bool:
    return _is_kernel(equation) or (_length(equation) <= _LONGEST_BODY and _is_safe(equation))


def _length(equation: JaxprEqn) -> int:
    return 1 + sum(_length(e) for body in jaxprs_in_params(equation.params) for e in body.eqns)


def _is_kernel(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "custom_vmap_call" and any(
        ("xla_cpu_small_call", "true") in each.params.get("xla_metadata_kvs", ())
        for each in equation.params["call"].eqns
    )


def _is_safe(equation: JaxprEqn) -> bool:
    if _is_kernel(equation):
        return True
    if equation.primitive.name not in _SAFE or equation.effects:
        return False
    if any(getattr(var.aval, "dtype", None) not in _KINDS for var in equation.outvars):
        return False
    if equation.primitive.name == "dot_general":
        left, right = map(_shape, equation.invars)
        return min(left.ndim, right.ndim) < 2 and max(left.size, right.size) < _LARGEST_PRODUCT
    return all(_is_safe(each) for body in jaxprs_in_params(equation.params) for each in body.eqns)


def _with_fused_bodies(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name not in ("while", "scan", "cond", "jit", "custom_vmap_call"):
        return equation

    def rewrite(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return value.replace(jaxpr=fused(value.jaxpr))
        return tuple(map(rewrite, value)) if isinstance(value, tuple) else value

    return equation.replace(params={name: rewrite(v) for name, v in equation.params.items()})


def _variables(atoms: list[Any]) -> dict[Var, None]:
    """An ordered set, since the persistent cache needs the same program each time."""
    return dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))


def _as_kernel(around: Jaxpr, stretch: list[JaxprEqn], needed: dict[Var, None]) -> list[JaxprEqn]:
    made = _variables([var for eqn in stretch for var in eqn.outvars])
    read = _variables([atom for eqn in stretch for atom in eqn.invars])
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
    if not any(_shape(var).size for var in inputs) or not any(_shape(var).size for var in outputs):
        return stretch
    info = around.debug_info._replace(arg_names=None, result_paths=None)
    body = Jaxpr([], inputs, outputs, stretch, debug_info=info)
    shapes = map(_shape, inputs)
    (call,) = jax.make_jaxpr(jax.jit(kernel(partial(jax.core.eval_jaxpr, body, []))))(*shapes).eqns
    return [call.replace(invars=inputs, outvars=outputs)]
