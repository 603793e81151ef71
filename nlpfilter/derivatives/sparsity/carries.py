"""What is known of a loop's carries before its body is analysed."""

from typing import Any

import jax
import jax.numpy as jnp

from nlpfilter.derivatives.sparsity.facts import Facts, Symbols, constant, unknown
from nlpfilter.jaxpr.equations import aval, bind, is_inexact, run
from nlpfilter.jaxpr.internals import ClosedJaxpr, Jaxpr, Literal


def name_carry(
    symbols: Symbols, body: Jaxpr, operands: list[Facts], carry: slice, steps: tuple[int, ...]
) -> list[Facts]:
    """Fresh symbols for the parts of a carry that may come to depend on the variables."""
    active = _tainted(body, [operand.active for operand in operands], carry)
    return [
        (symbols.fresh if var in active and is_inexact(var) else unknown)(steps + aval(var).shape)
        for var in body.invars[carry]
    ]


def counter_values(
    body: ClosedJaxpr, operands: list[Facts], carry: slice, length: int
) -> dict[Any, Facts]:
    """The values, step by step, of the carries that follow from constants, such as an index."""
    jaxpr = body.jaxpr
    varying = [not operand.is_constant for operand in operands]
    tainted = _tainted(jaxpr, varying, carry)
    successors = dict(zip(jaxpr.invars[carry], jaxpr.outvars, strict=False))
    counters = [var for var in successors if var not in tainted]
    if not counters:
        return {}
    inputs = {
        var: operand.value.astype(var.aval.dtype)
        for var, operand in zip(jaxpr.invars, operands, strict=True)
        if var not in tainted
    }
    sliced = [var for var in jaxpr.invars[carry.stop :] if var in inputs]
    untainted = [eqn for eqn in jaxpr.eqns if tainted.isdisjoint(eqn.outvars)]

    def advance(state: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        values = inputs | dict(zip(jaxpr.constvars, body.consts, strict=True))
        values.update(zip(counters + sliced, state + slices, strict=True))
        after = run(untainted, values, [successors[var] for var in counters], bind)
        return [
            jnp.asarray(a, var.aval.dtype) for a, var in zip(after, counters, strict=True)
        ], state

    with jax.core.eval_context():
        first, slices = [inputs[var] for var in counters], [inputs[var] for var in sliced]
        history = jax.lax.scan(advance, first, slices, length)[1]
    return dict(zip(counters, map(constant, history), strict=True))


def _tainted(body: Jaxpr, sources: list[bool], carry: slice) -> set[Any]:
    """A loop body's variables that the marked inputs ever reach."""
    marked = {var for var, source in zip(body.invars, sources, strict=True) if source}

    def is_marked(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in marked

    while True:
        count = len(marked)
        for eqn in body.eqns:
            if any(map(is_marked, eqn.invars)):
                marked.update(eqn.outvars)
        pairs = zip(body.invars[carry], body.outvars, strict=False)
        marked.update([before for before, after in pairs if is_marked(after)])
        if len(marked) == count:
            return marked
