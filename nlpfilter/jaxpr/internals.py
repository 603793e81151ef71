"""What the rest of the package needs from inside JAX, in one form for all its versions.

In JAX 0.12, `ClosedJaxpr` is `Jaxpr`, and an input is a constant only if it has a value.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import jax
from jax.extend import core

ClosedJaxpr: TypeAlias = core.ClosedJaxpr
Jaxpr: TypeAlias = core.Jaxpr
JaxprEqn: TypeAlias = core.JaxprEqn
Literal: TypeAlias = core.Literal
Var: TypeAlias = core.Var
get_opaque_trace_state = core.get_opaque_trace_state
jaxpr_as_fun, jaxprs_in_params = core.jaxpr_as_fun, core.jaxprs_in_params

_CALLS = {
    *("closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "eval_jaxpr"),
    *("jit", "remat2"),
}
_SHORTHANDS: dict[str, Callable[..., Any]] = {
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: jax.lax.log(x) / math.log(2),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms: reduce(
        lambda total, term: total * x + term, terms[::-1], 0 * x
    ),
}
"""Newer operations, in terms of those that JAX 0.10 has."""
_WITH_PLAIN_DERIVATIVES = {"Einsum", "Frexp", "Ldexp", "Nonzero", "SearchSorted"}


def callee(eqn: JaxprEqn) -> Any:
    """The closed jaxpr whose results are the equation's, or None for an elementary operation."""
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        body = params.get("jaxpr") or params.get("call_jaxpr") or params["call"]
        return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())
    function = _SHORTHANDS.get(name)
    if name == "call_hi_primitive":
        function = partial(eqn.primitive.to_lojax, **params)
    return function and jax.make_jaxpr(function)(*(atom.aval for atom in eqn.invars))


def has_own_derivative(eqn: JaxprEqn) -> bool:
    """Whether its derivative may be other than that of its `callee`."""
    if eqn.primitive.name == "call_hi_primitive":
        return type(eqn.params["_prim"]).__name__ not in _WITH_PLAIN_DERIVATIVES
    return eqn.primitive.name.startswith("custom_")


def scan_carry(eqn: JaxprEqn) -> slice:
    """A scan's operands are what all steps share, then this slice, then one row for each step."""
    if "ft_in" in eqn.params:
        shared, carried, _ = map(len, eqn.params["ft_in"].unpack())
    else:
        shared, carried = eqn.params["num_consts"], eqn.params["num_carry"]
    return slice(shared, shared + carried)


def with_constants(jaxpr: Jaxpr, constants: Sequence[Var], equations: list[JaxprEqn]) -> Jaxpr:
    """The same arguments and results, by other equations. Each evaluation gives the constants."""
    changed = jaxpr.replace(constvars=constants, eqns=equations)
    return ClosedJaxpr(changed, [None] * len(constants)).jaxpr


def sparse_product(eqn: JaxprEqn) -> Callable[..., Any]:
    """A product with one of JAX's sparse matrices, as gathers and scatters."""
    from jax.experimental.sparse.bcoo import _bcoo_dot_general_impl
    from jax.experimental.sparse.bcsr import _bcsr_dot_general_impl

    by_rows = eqn.primitive.name.startswith("bcsr")
    return partial(_bcsr_dot_general_impl if by_rows else _bcoo_dot_general_impl, **eqn.params)


def call_in_order(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """A call to Python that is never dropped, merged with another, or moved past one."""
    from jax.experimental import io_callback

    return io_callback(function, results, *arguments, ordered=True)


def forget_failed_calls() -> None:
    """Otherwise JAX raises such a call's error again at each later one, and on exit."""
    from jax._src.dispatch import runtime_tokens

    runtime_tokens.clear()
