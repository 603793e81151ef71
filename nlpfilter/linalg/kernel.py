"""Loops in JAX that XLA compiles to one native function.

XLA's CPU runtime dispatches each operation of a loop on its own, which costs far more than the
arithmetic on a scalar or a small tile. It compiles a loop as a whole only if the loop touches very
few bytes, or is inside a call that is marked as such a loop would be. `kernel` sets that mark.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from nlpfilter.engine import Array, Scalar, T

INDEX = np.uint32
"""XLA clamps every index into its array, and an unsigned one needs half of that."""

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` as a whole. It must get all traced values as arguments.

    It may index arrays of any size, but compute only on small ones: XLA hands large operations to
    libraries and threads, and refuses to compile those, or a scatter or a callback, in a kernel.
    """
    compiled = jax.jit(function)

    @wraps(function)
    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(compiled(*arguments), xla_cpu_small_call="true", inlineable="false")

    # Batching would turn its indexing into scatters.
    return cast(F, sequential_vmap(marked))


def at(array: Array, index: Scalar) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Scalar, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def loop(start: Scalar, stop: Scalar, body: Callable[[Scalar, T], T], state: T) -> T:
    """`lax.fori_loop` with an unsigned counter."""
    start, stop = (INDEX(end) if isinstance(end, int) else end for end in (start, stop))
    return lax.while_loop(
        lambda now: now[0] < stop, lambda now: (now[0] + INDEX(1), body(*now)), (start, state)
    )[1]


def in_bundles(steps: np.ndarray, width: int, idle: Any) -> np.ndarray:
    """Rows of indices, `width` to each turn of a loop. Copies of `idle` fill the last turn.

    A turn costs as much as several scalar steps do.
    """
    bundles = np.empty((len(steps) // width + 1, width, *steps.shape[1:]), INDEX)
    flat = bundles.reshape(-1, *steps.shape[1:])
    flat[: len(steps)] = steps
    flat[len(steps) :] = idle
    return bundles
