"""Compiling a model's evaluations. Only an outermost `jit` can take XLA's settings."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from nlpfilter.native import Unsupported

THOROUGH: dict[str, Any] = {
    # The older emitters compile in half the time, to code that is as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    # The library's reductions are several times slower than fused loops over short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
HASTY = THOROUGH | {"xla_backend_optimization_level": 0}
"""For code that runs once, or on arrays so short that a call's time is all overhead."""


def compiled(function: Callable[..., Any], options: Any, natively: bool) -> Callable[..., Any]:
    """By XLA with these options, unless native code is asked for and can hold the function."""
    by_xla = jax.jit(function, compiler_options=options)
    if not natively:
        return by_xla
    from nlpfilter.native.program import Program

    @cache
    def program(structure: Any, kinds: tuple[Any, ...]) -> tuple[Program, Any] | None:
        shapes = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
        traced = by_xla.trace(*jax.tree.unflatten(structure, shapes))
        try:
            return Program(traced.jaxpr), jax.tree.structure(traced.out_info)
        except Unsupported:
            return None

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        found = program(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))
        return jax.tree.unflatten(found[1], found[0](leaves)) if found else by_xla(*arguments)

    return call
