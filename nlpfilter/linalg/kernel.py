"""Small steps inside a traced computation: loops over scalars, and calls to NumPy.

XLA's CPU runtime dispatches each operation of a loop on its own, which costs far more than the
arithmetic on a scalar or a small tile. It compiles a loop as a whole only if the loop touches very
few bytes, or is inside a call that is marked as such a loop would be. `kernel` sets that mark.
Our own compiler has no need of it, and looks through it.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from nlpfilter.engine import Array, Scalar, T
from nlpfilter.jaxpr.lazy import deferred, jax, jnp, lax
from nlpfilter.native import OnHost

INDEX = np.uint32
"""XLA clamps every index into its array, and an unsigned one needs half of that."""

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` as a whole. It must get all traced values as arguments.

    It may index arrays of any size, but compute only on small ones: XLA hands large operations to
    libraries and threads, and refuses to compile those, or a scatter or a callback, in a kernel.
    """
    return cast(F, deferred(_as_kernel)(function))


def _as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    from nlpfilter.jaxpr.compiler import as_one_kernel  # It imports JAX.

    inner = as_one_kernel(jax.jit(function))

    # XLA aborts the process if it finds an argument of a kernel unused. Handing them all on to an
    # inner kernel uses them, but for empty arrays, which therefore travel as shapes alone.
    @partial(jax.jit, static_argnums=(0, 1))
    def outer(structure: Any, empties: tuple[Any, ...], leaves: list[Array]) -> Any:
        leaves = [
            jnp.zeros(*empty) if empty else leaf
            for empty, leaf in zip(empties, leaves, strict=True)
        ]
        return inner(*jax.tree.unflatten(structure, leaves))

    # Batching would turn the indexing into scatters.
    @jax.custom_batching.sequential_vmap
    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        empties = tuple(None if np.size(leaf) else (leaf.shape, leaf.dtype) for leaf in leaves)
        # XLA would move a constant inside, and so leave its argument unused.
        leaves = lax.optimization_barrier([leaf if np.size(leaf) else None for leaf in leaves])
        return as_one_kernel(outer)(structure, empties, leaves)

    return call


def call_host(
    function: Callable[..., Any],
    results: Any,
    *arguments: Any,
    stand_in: Callable[..., Any] | None = None,
) -> Any:
    """Run NumPy code from a traced computation; under `vmap`, for one member after another.

    Exported C runs the `stand_in`, which is written in JAX and has the same signature.
    """
    structure: Any = jax.tree.structure(arguments)

    @np.errstate(all="ignore")
    def with_numpy_arrays(*trees: Any) -> Any:
        # JAX may free the arguments' memory when the callback returns.
        return function(*jax.tree.map(np.array, trees))

    from_leaves = (lambda *leaves: stand_in(*structure.unflatten(leaves))) if stand_in else None
    callback = OnHost(with_numpy_arrays, from_leaves)
    return jax.pure_callback(callback, results, *arguments, vmap_method="sequential")


def real(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, np.float64)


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
