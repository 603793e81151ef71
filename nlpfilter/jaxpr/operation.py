"""A routine as an operation of JAX, for which `vmap` shares the members out among the cores.

Vectorized, every branch would run for every member, and all would wait for the slowest.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from nlpfilter.engine import Array

Routine = Any
"""A `native.routine.Routine`."""

_operation = Primitive("nlpfilter_solve")
_operation.multiple_results = True


def as_operation(routine: Routine, *given: Any) -> Any:
    arguments = jax.tree.leaves(given)
    results = _operation.bind(*arguments, routine=routine, mapped=(False,) * len(arguments))
    return jax.tree.unflatten(routine.structure, results)


def _shapes(*arguments: Any, routine: Routine, mapped: tuple[bool, ...]) -> list[Any]:
    batch = arguments[mapped.index(True)].shape[:1] if any(mapped) else ()
    return [jax.core.ShapedArray(batch + each.shape, each.dtype) for each in routine.results]


def _execute(*arguments: Array, routine: Routine, mapped: tuple[bool, ...]) -> list[Array]:
    return jax.device_put(routine.executable(arguments, mapped))


def _inline(*arguments: Array, routine: Routine, mapped: tuple[bool, ...]) -> list[Array]:
    return routine.executable.in_xla(arguments, mapped)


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
