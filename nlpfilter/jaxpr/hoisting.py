"""Evaluate a jaxpr, with the work of each scan that does not need its carry done ahead, at once.

Besides being vectorized, this keeps the reverse derivative linear in the length: JAX would add a
whole array in each step for every `x[k]` inside a loop.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from nlpfilter.jaxpr.buffers import filled, writes_to
from nlpfilter.jaxpr.equations import (
    aval,
    bind,
    is_mappable,
    nested_equations,
    run,
    size_of,
    variables,
)
from nlpfilter.jaxpr.internals import scan_carry
from nlpfilter.jaxpr.program import is_from_jax

Environment = dict[Var, Any]

_ALWAYS_ROOM = 2**16
_MOST_GROWTH = 16
"""A hoisted array may be this many times the largest that enters or leaves the scan."""


def evaluate(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    if not (_holds_scan(jaxpr.eqns) or any(map(_has_users_rule, jaxpr.eqns))):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    return run(jaxpr.eqns, known, jaxpr.outvars, _apply)


def _holds_scan(equations: Sequence[JaxprEqn]) -> bool:
    return any(eqn.primitive.name == "scan" for eqn in nested_equations(equations))


def _has_users_rule(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    is_own = name == "custom_jvp_call" and not is_from_jax(eqn.params["call_jaxpr"].jaxpr)
    return is_own or name == "custom_vjp_call"


def _apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if name == "scan" and eqn.params["length"] and not eqn.effects:
        return _scan(eqn, operands)
    if name == "jit" and _holds_scan([eqn]):
        return evaluate(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, *operands)
    if _has_users_rule(eqn):
        # The rule may index a constant by a tracer, as odeint's does, and NumPy's arrays refuse.
        operands = [*map(jnp.asarray, operands)]
    if name == "dynamic_slice":
        # A slice is moved back inside its array, but the derivative of a mapped one is not.
        source, *starts = operands
        bounds = zip(starts, source.shape, eqn.params["slice_sizes"], strict=True)
        operands = [source, *(jnp.clip(start, 0, whole - size) for start, whole, size in bounds)]
    return bind(eqn, operands)


def _scan(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """The loop gives out what it would write to its buffers, and they are filled afterwards."""
    body, carry = eqn.params["jaxpr"].jaxpr, scan_carry(eqn)
    equations, outputs, buffers = list(body.eqns), list(body.outvars), {}
    for index, before in enumerate(body.invars[carry]):
        if writes := writes_to(body, before, outputs[index]):
            buffers[index], outputs[index] = writes, before
            equations = [e for e in equations if not any(e is write for write in writes)]
            outputs += [atom for write in writes for atom in write.invars[1:]]
    results = _hoisted(eqn, body.replace(eqns=equations, outvars=outputs), operands)
    extra = iter(results[len(eqn.outvars) :])
    for index, writes in buffers.items():
        taken = [[next(extra) for _ in write.invars[1:]] for write in writes]
        results[index] = filled(operands[carry][index], writes, taken, eqn.params["reverse"])
    return results[: len(eqn.outvars)]


def _hoisted(eqn: JaxprEqn, body: Jaxpr, operands: list[Any]) -> list[Any]:
    closed, length, reverse = (eqn.params[key] for key in ("jaxpr", "length", "reverse"))
    start, stop, _ = scan_carry(eqn).indices(len(operands))
    carried = stop - start
    given = [*zip(body.invars, operands, strict=True)]
    fixed = dict([*zip(body.constvars, closed.consts, strict=True), *given[:start]])
    carry, sliced = dict(given[start:stop]), dict(given[stop:])
    sliced |= _foreseen(body, carry, sliced, length, -1 if reverse else 1)
    room = max(_ALWAYS_ROOM, _MOST_GROWTH * max(map(size_of, [*eqn.invars, *eqn.outvars])))
    ahead, inside, stepped = _divide(body, {*fixed}, {*sliced}, room // length)
    early = {*fixed, *sliced, *(var for e in ahead for var in e.outvars)}
    read = variables([*(atom for e in inside for atom in e.invars), *body.outvars])
    passed = [var for var in dict.fromkeys(read) if var in early]
    each, once = ([var for var in passed if (var in stepped) == flag] for flag in (True, False))

    def prepare(slices: list[Any]) -> tuple[list[Any], list[Any]]:
        found = run(ahead, fixed | dict(zip(sliced, slices, strict=True)), each + once, _apply)
        return found[: len(each)], found[len(each) :]

    stacked, shared = jax.vmap(prepare, out_axes=(0, None), axis_size=length)([*sliced.values()])
    # An output that is known ahead need not pass through the loop.
    ready = {id(var): array for var, array in zip(each, stacked, strict=True)}
    outputs = body.outvars[carried:]
    looped = [*body.outvars[:carried], *(atom for atom in outputs if id(atom) not in ready)]

    def step(state: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        known = dict(zip([*carry, *each, *once], [*state, *slices, *shared], strict=True))
        found = run(inside, known, looped, _apply)
        return found[:carried], found[carried:]

    final, late = lax.scan(step, [*carry.values()], stacked, length, reverse, eqn.params["unroll"])
    return final + [ready[id(atom)] if id(atom) in ready else late.pop(0) for atom in outputs]


def _foreseen(
    body: Jaxpr, carry: Environment, sliced: Environment, length: int, direction: int
) -> Environment:
    """Every step's value of the carries that count the steps, or that hold the previous input."""
    sums = {e.outvars[0]: e.invars for e in body.eqns if e.primitive.name == "add"}
    foreseen = {}
    for (before, first), after in zip(carry.items(), body.outvars, strict=False):
        if isinstance(after, Literal):
            continue
        term, stride = sums.get(after, (None, None))
        whole = jnp.issubdtype(aval(before).dtype, jnp.integer) and not aval(before).shape
        if whole and term is before and isinstance(stride, Literal):
            foreseen[before] = first + stride.val * jnp.arange(length, dtype=aval(before).dtype)
        elif after in sliced:
            foreseen[before] = jnp.concatenate(
                [jnp.asarray(first)[None], sliced[after][::direction][:-1]]
            )
    return {var: values[::direction] for var, values in foreseen.items()}


def _divide(
    body: Jaxpr, fixed: set[Var], stepped: set[Var], room: int
) -> tuple[list[JaxprEqn], list[JaxprEqn], set[Var]]:
    """The equations to do ahead, those left in the loop, and the early values that vary by step."""
    ahead, inside = [], []
    for eqn in body.eqns:
        inputs, nested = variables(eqn.invars), [*nested_equations([eqn])]
        mappable = is_mappable(eqn) and all(size_of(v) <= room for e in nested for v in e.outvars)
        if fixed.issuperset(inputs):
            fixed.update(eqn.outvars)
        elif mappable and all(var in fixed or var in stepped for var in inputs):
            stepped.update(eqn.outvars)
        else:
            inside.append(eqn)
            continue
        ahead.append(eqn)
    return ahead, inside, stepped
