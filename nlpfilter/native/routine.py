"""A function traced once and compiled once: to native code if it can be, and otherwise by XLA."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np
from jax import lax

from nlpfilter.caching import store
from nlpfilter.engine import Array
from nlpfilter.jaxpr.compiler import FOR_LOOPS, Flags, compile_with, tracing_for
from nlpfilter.jaxpr.internals import ClosedJaxpr
from nlpfilter.native import Unsupported
from nlpfilter.native.host import Callback
from nlpfilter.native.image import Image

if TYPE_CHECKING:
    from nlpfilter.native.program import Program

_LARGEST_BUILT_IN = 256
"""XLA folds smaller constants into the code, and is slow to compile around larger ones."""


class Executable(Protocol):
    """An argument that is `mapped` has a row for each member of a batch. The others are shared."""

    def __call__(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]: ...

    def in_xla(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]:
        """The same call, as part of a computation that JAX is tracing."""


class Routine:
    """`function` for arguments shaped like the examples. `flags` apply if XLA compiles it.

    With a `key` that names the function in every process, its machine code is kept on disk.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        flags: Flags = FOR_LOOPS,
        natively: bool = True,
        key: Any = None,
        repeatable: bool = False,
    ) -> None:
        self._function, self._examples, self._flags, self._repeatable = (
            function,
            examples,
            flags,
            repeatable,
        )
        self.obstacle: str | None = None
        """What keeps the function from native code."""
        self.program: Program | None = None
        self._lock = threading.Lock()
        self._callbacks: list[Callback] | None = None
        if natively:
            try:
                self.program = self._program(key)
            except Unsupported as error:
                self.obstacle = str(error)
            except Exception as error:
                self.obstacle = f"an error in the native compiler ({error!r})"
        if self.program:
            self.executable: Executable = self.program
            self.results, self.structure = self.program.results, self.program.notes
        else:
            closed, self.structure = self._traced
            self.executable, self.results = _ByXla(closed, flags), closed.out_avals
        vars(self).pop("_traced", None)

    def __call__(self, *arguments: Any) -> Any:
        return self.structure.unflatten(self.executable(jax.tree.leaves(arguments)))

    @cached_property
    def _traced(self) -> tuple[ClosedJaxpr, Any]:
        with tracing_for(self._flags), jax.core.eval_context():
            closed, shapes = jax.make_jaxpr(self._function, return_shape=True)(*self._examples)
        return closed, jax.tree.structure(shapes)

    def _program(self, key: Any) -> "Program":
        from nlpfilter.native.llvm import machine  # LLVM is slow to import.
        from nlpfilter.native.program import Program

        def image() -> Image:
            from nlpfilter.native.build import build

            built, self._callbacks = build(self._traced[0], repeatable=self._repeatable)
            return built._replace(notes=self._traced[1])

        if key is not None:
            kinds = [(np.shape(a), str(np.result_type(a))) for a in jax.tree.leaves(self._examples)]
            key = key, kinds, jax.__version__, machine.processor()
        return Program(store.remembered(key, image), self._find_callbacks)

    def _find_callbacks(self) -> list[Callback]:
        """They cannot be stored, so code from the cache that needs one is traced after all."""
        from nlpfilter.native.front.translation import Translation

        with self._lock:
            if self._callbacks is None:
                self._callbacks = Translation(self._traced[0]).callbacks
        return self._callbacks


class Compiled:
    """Like `jit`: a routine for each shape of the arguments, made when it is first needed."""

    def __init__(
        self,
        function: Callable[..., Any],
        flags: Flags,
        natively: bool = True,
        key: Any = None,
        repeatable: bool = False,
    ) -> None:
        @cache
        def routine(structure: Any, kinds: tuple[Any, ...]) -> Routine:
            examples = structure.unflatten([jax.ShapeDtypeStruct(*kind) for kind in kinds])
            with jax.core.eval_context():
                return Routine(
                    function,
                    *examples,
                    flags=flags,
                    natively=natively,
                    key=key,
                    repeatable=repeatable,
                )

        self._routine = routine

    def routine(self, *arguments: Any) -> Routine:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return self._routine(structure, tuple([(array.shape, array.dtype) for array in arrays]))

    def __call__(self, *arguments: Any) -> Any:
        return self.routine(*arguments)(*arguments)


class Bound:
    """A compiled function with its last arguments given. It takes and gives NumPy's values."""

    def __init__(self, compiled: Compiled, examples: Sequence[Any], *given: Any) -> None:
        self._compiled, self._examples, self._given = compiled, examples, given

    def __call__(self, *arguments: Any) -> Any:
        found = self.routine.executable([*jax.tree.leaves(arguments), *self._leaves])
        return self.routine.structure.unflatten([np.asarray(each)[()] for each in found])

    @cached_property
    def routine(self) -> Routine:
        return self._compiled.routine(*self._examples, *self._given)

    @cached_property
    def native(self) -> tuple["Program", list[np.ndarray]] | None:
        """What other native code needs to call it."""
        return (self.routine.program, self._leaves) if self.routine.program else None

    @cached_property
    def _leaves(self) -> list[Any]:
        leaves = jax.tree.leaves(self._given)
        if not self.routine.program:
            return jax.device_put(leaves)
        return [np.asarray(leaf, order="C") for leaf in leaves]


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
