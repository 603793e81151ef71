"""At which of a rank's nodes a function is not finite, or raises an exception."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.native.routine import Routine
from nlpfilter.stages.by_node import first_failure
from nlpfilter.stages.distributed.part import Part
from nlpfilter.stages.programs import NodeProgram

_ORDERS = "value", "first derivative", "second derivative"
_NAMES = (
    ("dynamics",),
    ("cost", "constraints", "coupling"),
    ("terminal_cost", "terminal_constraints", "coupling"),
)


def not_finite(
    part: Part, x: np.ndarray, data: Any, orders: int
) -> tuple[int, int, str, str] | None:
    """The order of the derivative, the node, and words for that order and for the function."""
    source = part.source
    forward = jax.jacfwd if source._modes.forward else jax.jacrev

    def flags(x: Array, data: Any) -> list[list[list[Array]]]:
        def finite(function: Callable[..., Any], *arguments: Any) -> list[list[Array]]:
            found = []
            for _ in range(orders):
                found.append([jnp.isfinite(each).all() for each in function(*arguments)])
                function = forward(function)
            return found

        return [
            jax.vmap(partial(finite, f))(*given)
            for f, given in _batches(part, source.layout, x, data)
        ]

    found, faults = Routine(flags, x, data, natively=not part.obstacle)(x, data), []
    for names, first, by_order in zip(_NAMES, _firsts(part), found, strict=True):
        for order, results in enumerate(by_order):
            for name, finite in zip(names, map(np.asarray, results), strict=True):
                if not finite.all():
                    node = int(part.forest.numbers[first + finite.argmin()])
                    faults.append((order, node, _ORDERS[order], name))
    return min(faults, default=None)


def note_the_node(part: Part, error: Exception, x: np.ndarray, data: Any) -> None:
    """Without a message, so a parent on another rank counts as zero."""
    layout = replace(part.source.layout, forest=part.alone)
    for (function, given), first in zip(
        _batches(part, layout, jnp.asarray(x), data), _firsts(part), strict=True
    ):

        def attempt(rows: slice, function: Any = function, given: Any = given) -> None:
            jax.block_until_ready(jax.vmap(function)(*(each[rows] for each in given)))

        if (place := first_failure(attempt, len(given[0]))) is not None:
            return error.add_note(f"at node {part.forest.numbers[first + place]}")


def _firsts(part: Part) -> tuple[int, int, int]:
    return part.forest.rooted, 0, part.forest.inner


def _batches(part: Part, layout: Any, x: Array, data: Any) -> Iterator[tuple[Any, list[Array]]]:
    """For the edges, the acting nodes and the leaves: a function of one, and the arguments."""
    programs, z = part.source.programs, layout.by_node(x)
    given = programs.given(data)

    def call(node: NodeProgram, *own: Array) -> list[Array]:
        return node.program(*own, *given.params)

    yield partial(call, programs.dynamics), [layout.forest.at_parents(z), *given.edges]
    for node, rows in (
        (programs.running, slice(layout.acting)),
        (programs.terminal, slice(layout.forest.inner, None)),
    ):
        yield partial(call, node), [each[rows] for each in (z, *given.nodes)]
