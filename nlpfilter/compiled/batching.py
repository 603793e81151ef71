"""A routine as an operation of JAX, for which `vmap` is a loop over the members.

Vectorized, every branch would run for every member, and all would wait for the slowest. Outside
`jit` the operation runs the routine's executable, on all cores.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from nlpfilter.compiled.routine import Routine
from nlpfilter.engine import Array

_SHARE = 64
"""The members that a thread takes at a time."""
_FEWEST_TO_LOOP = 5000
"""A smaller batch is not worth compiling another loop for. Outside `jit`, one saves the cost of
starting an executable for each member, which is half of a small solve."""

_operation = Primitive("nlpfilter_solve")
_operation.multiple_results = True


def as_operation(routine: Routine, argument: Any) -> Any:
    arguments = *routine.constants, *jax.tree.leaves(argument)
    results = _operation.bind(*arguments, routine=routine, mapped=(False,) * len(arguments))
    return routine.structure.unflatten(results)


def _batch_shape(arguments: Any, mapped: tuple[bool, ...]) -> tuple[int, ...]:
    """An argument that is `mapped` has one member in each row. The others are shared."""
    return arguments[mapped.index(True)].shape[:1] if any(mapped) else ()


def _shapes(*arguments: Any, routine: Routine, mapped: tuple[bool, ...]) -> list[Any]:
    batch = _batch_shape(arguments, mapped)
    return [jax.core.ShapedArray(batch + each.shape, each.dtype) for each in routine.results]


def _execute(*arguments: Array, routine: Routine, mapped: tuple[bool, ...]) -> list[Array]:
    if not any(mapped):
        return routine.executable(*arguments)
    (size,), cores = _batch_shape(arguments, mapped), os.cpu_count() or 1
    results = [np.empty((size, *each.shape), each.dtype) for each in routine.results]
    given = [np.asarray(a) if m else jnp.asarray(a) for a, m in zip(arguments, mapped, strict=True)]
    select = lambda rows: [a[rows] if m else a for a, m in zip(given, mapped, strict=True)]

    if size >= _FEWEST_TO_LOOP and mapped not in routine.loops:
        loop = jax.jit(partial(_in_turn, routine.own, mapped))
        routine.loops[mapped] = loop.lower(*select(slice(_SHARE))).compile(routine.options)
    looped = size >= _SHARE and mapped in routine.loops
    share = _SHARE if looped else min(size // (4 * cores) + 1, _SHARE)

    def solve_from(first: int) -> None:
        last = min(first + share, size)
        # The loop has one length, so the last share repeats some members of the one before.
        places: Any = [slice(last - share, last)] if looped else range(first, last)
        executable = routine.loops[mapped] if looped else routine.executable
        started = [executable(*select(place)) for place in places]
        for place, found in zip(places, started, strict=True):
            for result, each in zip(results, found, strict=True):
                result[place] = each

    with ThreadPoolExecutor(cores, "nlpfilter-batch") as threads:
        list(threads.map(solve_from, range(0, size, share)))
    return jax.device_put(results)


def _in_turn(program: Callable[..., Any], mapped: tuple[bool, ...], *arguments: Array) -> Any:
    pairs = list(zip(arguments, mapped, strict=True))

    def member(rows: list[Array]) -> list[Array]:
        given = iter(rows)
        return program(*[next(given) if m else a for a, m in pairs])

    return lax.map(member, [a for a, m in pairs if m])


def _inline(*arguments: Array, routine: Routine, mapped: tuple[bool, ...]) -> list[Array]:
    if not any(mapped):
        return routine.inline(*arguments)
    (size,) = _batch_shape(arguments, mapped)
    if size < _FEWEST_TO_LOOP or (os.cpu_count() or 1) < 2:
        return _in_turn(routine.inline, mapped, *arguments)
    # XLA runs loops that share no data on separate cores.
    select = lambda rows: [a[rows] if m else a for a, m in zip(arguments, mapped, strict=True)]
    parts = slice(size // 2), slice(size // 2, size)
    halves = [_in_turn(routine.inline, mapped, *select(part)) for part in parts]
    return [jnp.concatenate(pair) for pair in zip(*halves, strict=True)]


def _batch(
    arguments: Any, axes: Any, *, routine: Routine, mapped: tuple[bool, ...]
) -> tuple[list[Array], list[int]]:
    """A batch of batches becomes one long batch."""
    pairs = list(zip(arguments, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    stacked = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    inner = stacked[mapped.index(True)].shape[1:2] if any(mapped) else ()

    def in_rows(array: Array, was_mapped: bool) -> Array:
        if not inner:
            return array
        array = array if was_mapped else array[:, None]
        own = array.shape[2:]
        return jnp.broadcast_to(array, (size, *inner, *own)).reshape(size * inner[0], *own)

    now = tuple(m or axis is not None for m, axis in zip(mapped, axes, strict=True))
    merged = [in_rows(stacked[i], mapped[i]) if m else arguments[i] for i, m in enumerate(now)]
    results = _operation.bind(*merged, routine=routine, mapped=now)
    return [each.reshape(size, *inner, *each.shape[1:]) for each in results], [0] * len(results)


_operation.def_impl(_execute)
_operation.def_abstract_eval(_shapes)
mlir.register_lowering(_operation, mlir.lower_fun(_inline, multiple_results=True))
batching.primitive_batchers[_operation] = _batch
