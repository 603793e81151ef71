"""An image in this process, which Python can call directly, and XLA as one of its operations."""

import ctypes
import os
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.native import interrupts
from nlpfilter.native.host import Callback, failure, host_entry
from nlpfilter.native.image import Image
from nlpfilter.native.llvm import machine
from nlpfilter.native.memory import ADDRESS, address, addresses, as_constant

_RUN = ctypes.CFUNCTYPE(ADDRESS, ADDRESS, ADDRESS, ADDRESS)
_KEEP = ctypes.CFUNCTYPE(None, ADDRESS, ADDRESS)


class Program:
    """Threads may share one."""

    def __init__(self, image: Image, callbacks: Callable[[], Sequence[Callback]] = list) -> None:
        self.arguments, self.results, self.lengths = image.arguments, image.results, image.lengths
        self.notes = image.notes
        self._engine = engine = machine.link(*image.code)
        self._run = _RUN(engine.get_function_address("run"))
        self._callbacks, self._host = callbacks, host_entry(callbacks)
        tables = zip(image.tables, image.lent, strict=True)
        self._tables = [table if is_lent else as_constant(table) for table, is_lent in tables]
        _set_global(engine, "tables", [*map(address, self._tables)])
        _set_global(engine, "host", [ctypes.cast(self._host, ADDRESS).value])
        self._interrupted = engine.get_global_value_address("interrupted")
        self.alone = self.layout()
        weakref.finalize(self, _free_pool, engine, None).atexit = False

    def __call__(self, arguments: Sequence[Any], mapped: Sequence[bool] = ()) -> list[np.ndarray]:
        """An argument that is `mapped` has a row for each member of a batch, as the results do."""
        pairs = zip(arguments, self.arguments, strict=True)
        given = [np.asarray(argument, kind.dtype, "C") for argument, kind in pairs]
        batch, layout = self._batch(given, mapped)
        results = [np.empty(batch + shape, dtype) for shape, dtype in self.results]
        self.run(layout.tobytes(), addresses(given), addresses(results))
        return results

    def with_rest(self, rest: Sequence[Any]) -> Callable[[np.ndarray], np.ndarray]:
        """From the first argument to the first result, for many quick calls in one thread."""
        pairs = zip(rest, self.arguments[1:], strict=True)
        given = [np.empty(*self.arguments[0]), *(np.asarray(a, k.dtype, "C") for a, k in pairs)]
        results = [np.empty(shape, dtype) for shape, dtype in self.results]
        call = self._batch(given, ())[1].tobytes(), addresses(given), addresses(results)

        def function(first: np.ndarray) -> np.ndarray:
            given[0][...] = first
            self.run(*call)
            return results[0].copy()

        return function

    def run(self, layout: Any, arguments: Any, results: Any) -> None:
        """Each of the three is an address. Nothing is checked."""
        if message := self._run(layout, arguments, results):
            raise KeyboardInterrupt if message == self._interrupted else failure(message)

    def in_xla(self, arguments: Sequence[Any], mapped: Sequence[bool] = ()) -> list[Any]:
        """The same call, as an operation of a computation that JAX is tracing."""
        import jax

        from nlpfilter.jaxpr import foreign

        batch, layout = self._batch(arguments, mapped)
        results = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape, dtype in self.results]
        if foreign.structures_fit():
            return list(self._in_xla(results, layout, *arguments))
        return jax.pure_callback(lambda *given: self(given, mapped), results, *arguments)

    def layout(self, members: int = 1, mapped: Sequence[bool] = ()) -> np.ndarray:
        pairs = zip(self.arguments, mapped or [False] * len(self.arguments), strict=True)
        strides = [kind.bytes if is_mapped else 0 for kind, is_mapped in pairs]
        return np.array([members, min(members, _cores()), 0, 0, *strides], np.int64)

    @cached_property
    def door(self) -> int:
        """The function by which a link calls this program."""
        return self._engine.get_function_address("linked")

    def release(self) -> None:
        """Give back the memory that it keeps for the next call."""
        _free_pool(self._engine, None)

    def free_when_dropped(self, owner: object, session: np.ndarray) -> None:
        weakref.finalize(owner, _free_pool, self._engine, session).atexit = False

    def _batch(self, given: Sequence[Any], mapped: Sequence[bool]) -> tuple[Any, np.ndarray]:
        batch = given[mapped.index(True)].shape[:1] if any(mapped) else ()
        for at, (array, kind) in enumerate(zip(given, self.arguments, strict=True)):
            shape = batch + kind.shape if batch and mapped[at] else kind.shape
            if array.shape != shape or array.dtype != kind.dtype:
                raise TypeError(f"argument {at} must be {kind.dtype}{shape}, but is {array!r}")
        watcher = self._interrupted and interrupts.watcher()
        layout = self.layout(batch[0], mapped) if batch else self.alone
        if watcher:
            layout = layout.copy()
            layout[3] = watcher
        return batch, layout

    @cached_property
    def _in_xla(self) -> Any:
        from nlpfilter.jaxpr import foreign

        self._callbacks()  # Finding them may run XLA, which must not wait for itself.
        needs = self._engine, self._tables, self._host
        return foreign.register(self._engine.get_function_address("handler"), needs)


def _set_global(engine: Any, name: str, values: list[Any]) -> None:
    (ADDRESS * len(values)).from_address(engine.get_global_value_address(name))[:] = values


def _free_pool(engine: Any, session: np.ndarray | None) -> None:
    _KEEP(engine.get_function_address("keep"))(None if session is None else address(session), None)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
