"""Move the costs and outputs of a scan behind it, where their kinks are arrays like any others."""

from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from nlpfilter.jaxpr.equations import aval, is_inexact, is_mappable, nested_equations, variables
from nlpfilter.jaxpr.internals import scan_carry

_WORTH_MOVING = {"abs", "max", "min", "reduce_max", "reduce_min", "select_n", "sqrt"}


def outside_the_loop(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """A scan of the recurrence alone, and then the rest for all steps at once. None if no use."""
    closed, carry, length = eqn.params["jaxpr"], scan_carry(eqn), eqn.params["length"]
    body = closed.jaxpr
    before = body.invars[carry]
    after, outputs = body.outvars[: len(before)], body.outvars[len(before) :]
    totals = [i for i in range(len(before)) if _is_total(body, before[i], after[i])]
    states = [i for i in range(len(before)) if i not in totals]
    recurrence, rest = _divide(body, [after[i] for i in states])
    names = {e.primitive.name for e in nested_equations(rest) if any(map(is_inexact, e.outvars))}
    if eqn.effects or not length or not names & _WORTH_MOVING or not all(map(is_mappable, rest)):
        return None

    moved = [*(after[i] for i in totals), *outputs]
    inside = {*(before[i] for i in states), *(var for e in recurrence for var in e.outvars)}
    read = variables([*(atom for e in rest for atom in e.invars), *moved])
    passed = [var for var in dict.fromkeys(read) if var in inside]
    shared, sliced = body.invars[: carry.start], body.invars[carry.stop :]

    def run(equations: list[JaxprEqn], known: dict[Var, Any], wanted: list[Any]) -> list[Any]:
        known = dict(zip(body.constvars, closed.consts, strict=True)) | known
        part = Jaxpr(
            [], [*known], wanted, equations, debug_info=body.debug_info.with_unknown_names()
        )
        return jax.core.eval_jaxpr(part, [], *known.values())

    def split(*operands: Any) -> list[Any]:
        first, slices = [*operands[carry]], operands[carry.stop :]
        fixed = dict(zip(shared, operands, strict=False))

        def step(state: list[Any], row: Any) -> tuple[list[Any], list[Any]]:
            known = dict(zip([*(before[i] for i in states), *sliced], [*state, *row], strict=True))
            found = run(recurrence, fixed | known, [*(after[i] for i in states), *passed])
            return found[: len(states)], found[len(states) :]

        def remainder(given: list[Any], row: Any) -> list[Any]:
            zeros = {before[i]: jnp.zeros_like(first[i]) for i in totals}
            known = dict(zip([*passed, *sliced], [*given, *row], strict=True))
            return run(rest, fixed | zeros | known, moved)

        last: list[Any] = []
        history: list[Any] = []
        if states or passed:
            start = [first[i] for i in states]
            last, history = lax.scan(step, start, slices, length, eqn.params["reverse"])
        found = jax.vmap(remainder, axis_size=length)(history, slices)
        final = dict(zip(states, last, strict=True))
        final |= {i: first[i] + terms.sum(axis=0) for i, terms in zip(totals, found, strict=False)}
        return [final[i] for i in range(len(first))] + found[len(totals) :]

    return jax.make_jaxpr(split)(*map(aval, eqn.invars))


def _is_total(body: Jaxpr, before: Var, after: Any) -> bool:
    """Whether a carry only has terms added to it, and nothing else reads it."""
    uses = Counter(variables([*(atom for e in body.eqns for atom in e.invars), *body.outvars]))
    current = before
    for eqn in body.eqns:
        name, places = eqn.primitive.name, [atom is current for atom in eqn.invars]
        adds = (
            any(places) if name == "add" else name in ("sub", "convert_element_type") and places[0]
        )
        if adds and uses[current] == 1 and aval(eqn.outvars[0]).dtype == aval(before).dtype:
            current = eqn.outvars[0]
    return current is after and current is not before and uses[current] == 1 and is_inexact(before)


def _divide(body: Jaxpr, wanted: list[Any]) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations that these values need, and the others."""
    needed, kept, others = set(variables(wanted)), [], []
    for eqn in reversed(body.eqns):
        if needed.isdisjoint(eqn.outvars):
            others.append(eqn)
        else:
            needed.update(variables(eqn.invars))
            kept.append(eqn)
    return kept[::-1], others[::-1]
