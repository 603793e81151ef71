"""A small compiler from a jaxpr to machine code, through LLVM. It knows nothing of the method.

XLA's CPU runtime dispatches, allocates and copies around each operation in a loop, and a solve is
thousands of small ones. Here a whole solve is one native function.

    jaxpr -> lazy arrays -> a graph of numbers -> steps and loop nests -> LLVM's text -> a program
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax


class Unsupported(Exception):
    """The jaxpr holds something that only XLA can compile."""


@dataclass(frozen=True)
class OnHost:
    """Marks a callback that takes NumPy arrays, which a native program can therefore call."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def natively(function: Callable[..., Any], options: Any = None) -> Callable[..., Any]:
    """Like `jit`, for calls with arrays. If it has to, it uses XLA with these compiler options."""
    by_xla = jax.jit(function, compiler_options=options)

    @cache
    def compiled(structure: Any, kinds: tuple[Any, ...]) -> tuple[Any, Any] | None:
        from nlpfilter.native.program import Program  # LLVM is slow to import.

        shapes = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
        traced = by_xla.trace(*jax.tree.unflatten(structure, shapes))
        try:
            return Program(traced.jaxpr), jax.tree.structure(traced.out_info)
        except Unsupported:
            return None

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        found = compiled(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))
        return jax.tree.unflatten(found[1], found[0](leaves)) if found else by_xla(*arguments)

    return call
