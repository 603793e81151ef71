"""A function traced once and compiled once: to native code if it can be, and otherwise by XLA."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax

from nlpfilter.engine import Array
from nlpfilter.jaxpr.compiler import FOR_LOOPS, Flags, compile_with, tracing_for
from nlpfilter.jaxpr.internals import ClosedJaxpr
from nlpfilter.native import Unsupported

_LARGEST_BUILT_IN = 256
"""XLA folds smaller constants into the code, and is slow to compile around larger ones."""


class Executable(Protocol):
    """An argument that is `mapped` has a row for each member of a batch. The others are shared."""

    def __call__(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]: ...

    def in_xla(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]:
        """The same call, as part of a computation that JAX is tracing."""


class Routine:
    """`function` for arguments shaped like the examples. `flags` apply if XLA compiles it."""

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        flags: Flags = FOR_LOOPS,
        natively: bool = True,
    ) -> None:
        with tracing_for(flags):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.structure: Any
        self.results, self.structure = closed.out_avals, jax.tree.structure(shapes)
        self.obstacle: str | None = None
        """What keeps the function from native code."""
        if natively:
            from nlpfilter.native.build import build  # LLVM is slow to import.
            from nlpfilter.native.program import Program

            try:
                image, callbacks = build(closed)
                self.executable: Executable = Program(image, lambda: callbacks)
                return
            except Unsupported as error:
                self.obstacle = str(error)
            except Exception as error:
                self.obstacle = f"an error in the native compiler ({error!r})"
        self.executable = _ByXla(closed, flags)

    def __call__(self, *arguments: Any) -> Any:
        return self.structure.unflatten(self.executable(jax.tree.leaves(arguments)))


class Compiled:
    """Like `jit`: a routine for each shape of the arguments, made when it is first needed."""

    def __init__(self, function: Callable[..., Any], flags: Flags, natively: bool = True) -> None:
        @cache
        def routine(structure: Any, kinds: tuple[Any, ...]) -> Routine:
            examples = structure.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
            with jax.core.eval_context():
                return Routine(function, *examples, flags=flags, natively=natively)

        self._routine = routine

    def routine(self, *arguments: Any) -> Routine:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return self._routine(structure, tuple([(array.shape, array.dtype) for array in arrays]))

    def __call__(self, *arguments: Any) -> Any:
        return self.routine(*arguments)(*arguments)


class _ByXla:
    def __init__(self, closed: ClosedJaxpr, flags: Flags) -> None:
        built_in = [c if np.size(c) <= _LARGEST_BUILT_IN else None for c in closed.consts]
        large = [np.asarray(c) for c in closed.consts if np.size(c) > _LARGEST_BUILT_IN]

        def solve(constants: list[Array], *arguments: Array) -> list[Array]:
            given = iter(constants)
            constants = [next(given) if each is None else each for each in built_in]
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *arguments)

        self._constants, self._inline = jax.device_put(large), jax.jit(solve)
        self._results = closed.out_avals
        self._compiled = compile_with(self._inline.lower(self._constants, *closed.in_avals), flags)

    def __call__(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]:
        if not any(mapped):
            return self._compiled(self._constants, *arguments)
        pairs = [(np.asarray(a), m) for a, m in zip(arguments, mapped, strict=True)]
        members = len(arguments[mapped.index(True)])
        results = [np.empty((members, *each.shape), each.dtype) for each in self._results]

        def solve(member: int) -> None:
            found = self([a[member] if m else a for a, m in pairs])
            for result, each in zip(results, found, strict=True):
                result[member] = each

        with ThreadPoolExecutor(os.cpu_count(), "nlpfilter-batch") as threads:
            list(threads.map(solve, range(members)))
        return results

    def in_xla(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]:
        if not any(mapped):
            return self._inline(self._constants, *arguments)
        pairs = list(zip(arguments, mapped, strict=True))

        def member(rows: list[Array]) -> list[Array]:
            given = iter(rows)
            return self.in_xla([next(given) if m else a for a, m in pairs])

        return lax.map(member, [a for a, m in pairs if m])
