"""Arrays that a loop only fills in, as `rows.at[k].set(...)` does, filled after it instead."""

from collections import Counter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from nlpfilter.jaxpr.equations import bind, variables

_UPDATE_OPERAND = {"scatter": 2, "dynamic_update_slice": 1}


def writes_to(body: Jaxpr, before: Var, after: Any) -> list[JaxprEqn]:
    """The writes that turn a carry from `before` into `after`; none if anything else reads it."""
    uses = Counter(variables([*(atom for e in body.eqns for atom in e.invars), *body.outvars]))
    writes, current = [], before
    for eqn in body.eqns:
        overwrites = eqn.primitive.name in _UPDATE_OPERAND and not eqn.params.get("update_jaxpr")
        if overwrites and eqn.invars[0] is current and uses[current] == 1:
            writes.append(eqn)
            (current,) = eqn.outvars
    return writes if current is after and uses[current] == 1 else []


def filled(buffer: Any, writes: list[JaxprEqn], operands: list[list[Any]], reverse: bool) -> Any:
    """`operands` holds what each write takes besides the buffer, for all the steps.

    The loop is run on the updates' places instead of their values, and so has no derivative.
    """
    sources, numbered = [jnp.ravel(buffer)], []
    for write, arrays in zip(writes, operands, strict=True):
        at = _UPDATE_OPERAND[write.primitive.name] - 1
        update, first = arrays[at], sum(source.size for source in sources)
        places = first + jnp.arange(update.size).reshape(update.shape)
        numbered.append([*arrays[:at], places, *arrays[at + 1 :]])
        sources.append(update.ravel())

    def step(owners: Any, slices: list[list[Any]]) -> tuple[Any, None]:
        for write, rest in zip(writes, slices, strict=True):
            (owners,) = bind(write, [owners, *rest])
        return owners, None

    untouched = jnp.arange(np.size(buffer)).reshape(np.shape(buffer))
    return jnp.concatenate(sources)[lax.scan(step, untouched, numbered, reverse=reverse)[0]]
