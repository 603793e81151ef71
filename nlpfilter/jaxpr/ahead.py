"""Results that do not depend on the arguments, found once when a solver is compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from nlpfilter.engine import Array
from nlpfilter.jaxpr.compiler import run_once


def known_ahead(function: Callable[..., Sequence[Array]], *arguments: Any) -> list[Array]:
    """Call `function` inside a trace. Each result that needs no argument comes as numbers."""
    closed, leaves = jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments)
    places = range(len(closed.out_avals))

    def result(at: int) -> Array:
        jaxpr, used = dce_jaxpr(closed.jaxpr, [other == at for other in places])
        needed = [leaf for leaf, is_used in zip(leaves, used, strict=True) if is_used]
        evaluate = lambda constants: jax.core.eval_jaxpr(jaxpr, constants, *needed)[0]
        is_traced = needed or any(isinstance(c, jax.core.Tracer) for c in closed.consts)
        if is_traced or not closed.out_avals[at].size:
            return evaluate(closed.consts)
        return np.asarray(run_once(evaluate, closed.consts))

    return [result(at) for at in places]
