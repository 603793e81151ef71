"""`vmap` as a loop over the members.

Vectorized, every branch would run for every member, and all would wait for the slowest.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

_FEWEST_TO_SHARE = 64
"""A smaller batch is not worth compiling a second loop for."""


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with a rule for `vmap`. It must take all that is traced as arguments."""
    single = custom_vmap(jax.jit(function))

    def mapped(size: int, batched: tuple[bool, ...], structure: Any, *leaves: Any) -> Any:
        def member(own: list[Any]) -> Any:
            given = iter(own)
            merged = [next(given) if b else leaf for leaf, b in zip(leaves, batched, strict=True)]
            return single(*structure.unflatten(merged))

        own = [leaf for leaf, b in zip(leaves, batched, strict=True) if b]
        if size < _FEWEST_TO_SHARE or (os.cpu_count() or 1) < 2:
            return lax.map(member, own)
        # XLA runs loops that share no data on separate cores.
        halves = [
            lax.map(member, [leaf[part] for leaf in own])
            for part in (slice(size // 2), slice(size // 2, size))
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *halves)

    compiled = jax.jit(mapped, static_argnums=(0, 1, 2))

    @single.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        results = compiled(size, tuple(jax.tree.leaves(batched)), structure, *leaves)
        return results, jax.tree.map(lambda _: True, results)

    return single
