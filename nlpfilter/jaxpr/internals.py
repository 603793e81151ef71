"""What the rest of the package needs from inside JAX, in one form for all its versions.

In JAX 0.12, `ClosedJaxpr` is `Jaxpr`, and an input is a constant only if it has a value.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

from jax.extend import core

ClosedJaxpr: TypeAlias = core.ClosedJaxpr
Jaxpr: TypeAlias = core.Jaxpr
JaxprEqn: TypeAlias = core.JaxprEqn
Literal: TypeAlias = core.Literal
Var: TypeAlias = core.Var
get_opaque_trace_state = core.get_opaque_trace_state
jaxpr_as_fun, jaxprs_in_params = core.jaxpr_as_fun, core.jaxprs_in_params

CALLS = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
}
"""The operations whose value is that of a jaxpr, and the parameter that holds it."""


def callee(eqn: JaxprEqn) -> ClosedJaxpr:
    body = eqn.params[CALLS[eqn.primitive.name]]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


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
