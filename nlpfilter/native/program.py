"""A jaxpr as machine code, which Python can call directly, and XLA as one of its operations."""

import ctypes
import itertools
import math
import os
import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np

from nlpfilter.jaxpr import foreign
from nlpfilter.jaxpr.internals import ClosedJaxpr
from nlpfilter.native import Unsupported
from nlpfilter.native.front.translation import Callback, Translation
from nlpfilter.native.ir.graph import Kind
from nlpfilter.native.llvm import machine
from nlpfilter.native.llvm.emission import Module
from nlpfilter.native.llvm.runtime import HEADER_BYTES, SLACK_BYTES

_ADDRESS = ctypes.c_void_p
_RUN = ctypes.CFUNCTYPE(_ADDRESS, _ADDRESS, _ADDRESS, _ADDRESS)
_KEEP = ctypes.CFUNCTYPE(None, _ADDRESS)
_HOST = ctypes.CFUNCTYPE(_ADDRESS, ctypes.c_int64, ctypes.POINTER(_ADDRESS))


class Program:
    """It raises `Unsupported` for a jaxpr that it cannot compile. Threads may share one."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        if os.name != "posix" or ctypes.sizeof(_ADDRESS) != 8:
            raise Unsupported("this operating system")
        if jax.default_backend() != "cpu":
            raise Unsupported(f"JAX's back end, {jax.default_backend()}")
        translation = Translation(closed)
        module = Module(translation.main, translation.results)
        self._arguments, self._results = translation.arguments, translation.results
        self._engine = engine = machine.load(module.text)
        self._run = _RUN(engine.get_function_address("run"))
        self._host = _Host(translation.callbacks)
        self._tables = [_with_header(table.data.values) for table in module.tables]
        _set_global(engine, "tables", [_address(t) + HEADER_BYTES for t in self._tables])
        _set_global(engine, "host", [ctypes.cast(self._host.entry, _ADDRESS).value])
        self._alone = self._layout(1, [False] * len(self._arguments))
        weakref.finalize(self, _free_memory, engine).atexit = False

    def __call__(self, arguments: Sequence[Any], mapped: Sequence[bool] = ()) -> list[np.ndarray]:
        """An argument that is `mapped` has a row for each member of a batch, as the results do."""
        pairs = zip(arguments, self._arguments, strict=True)
        given = [np.asarray(argument, kind.dtype, "C") for argument, kind in pairs]
        batch, layout = self._batch(given, mapped)
        results = [np.empty(batch + shape, dtype) for shape, dtype in self._results]
        if message := self._run(layout.tobytes(), _addresses(given), _addresses(results)):
            raise self._host.failure(message)
        return results

    def in_xla(self, arguments: Sequence[Any], mapped: Sequence[bool] = ()) -> list[Any]:
        """The same call, as an operation of a computation that JAX is tracing."""
        batch, layout = self._batch(arguments, mapped)
        results = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape, dtype in self._results]
        if foreign.structures_fit():
            return list(self._in_xla(results, layout, *arguments))
        return jax.pure_callback(lambda *given: self(given, mapped), results, *arguments)

    def _batch(self, given: Sequence[Any], mapped: Sequence[bool]) -> tuple[Any, np.ndarray]:
        batch = given[mapped.index(True)].shape[:1] if any(mapped) else ()
        for at, (array, kind) in enumerate(zip(given, self._arguments, strict=True)):
            shape = batch + kind.shape if batch and mapped[at] else kind.shape
            if array.shape != shape or array.dtype != kind.dtype:
                raise TypeError(f"argument {at} must be {kind.dtype}{shape}, but is {array!r}")
        return batch, self._layout(batch[0], mapped) if batch else self._alone

    def _layout(self, members: int, mapped: Sequence[bool]) -> np.ndarray:
        pairs = zip(self._arguments, mapped, strict=True)
        strides = [
            is_mapped * math.prod(shape) * dtype.itemsize for (shape, dtype), is_mapped in pairs
        ]
        return np.array([members, min(members, _cores()), *strides], np.int64)

    @cached_property
    def _in_xla(self) -> Any:
        needs = self._engine, self._tables, self._host
        return foreign.register(self._engine.get_function_address("handler"), needs)


class _Host:
    """Runs a program's callbacks. An exception cannot cross native code, so it waits here."""

    def __init__(self, callbacks: Sequence[Callback]) -> None:
        failures: dict[int, tuple[Any, BaseException]] = {}

        def enter(number: int, addresses: Any) -> int | None:
            try:
                _call_back(callbacks[number], addresses)
            except BaseException as error:
                message = ctypes.create_string_buffer(repr(error).encode())
                failures[ctypes.addressof(message)] = message, error
                return ctypes.addressof(message)
            return None

        self.entry, self._failures = _HOST(enter), failures

    def failure(self, message: int) -> BaseException:
        if message in self._failures:
            return self._failures.pop(message)[1]
        return MemoryError("the compiled solver ran out of memory")


def _call_back(callback: Callback, addresses: Any) -> None:
    places = itertools.count()

    def view(kind: Kind) -> np.ndarray:
        size = math.prod(kind.shape) * kind.dtype.itemsize
        memory: Any = (ctypes.c_char * size).from_address(addresses[next(places)]) if size else None
        return np.ndarray(kind.shape, kind.dtype, memory)

    results = callback.function(*map(view, callback.arguments))
    for kind, result in zip(callback.results, results, strict=True):
        view(kind)[...] = result


def _with_header(values: np.ndarray) -> np.ndarray:
    size = HEADER_BYTES + -(-values.nbytes // 64) * 64 + SLACK_BYTES
    memory = np.zeros(size + 64, np.uint8)
    memory = memory[-_address(memory) % 64 :]
    memory[:8].view(np.int64)[0] = -1
    memory[HEADER_BYTES : HEADER_BYTES + values.nbytes] = values.view(np.uint8)
    return memory


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


def _addresses(arrays: Sequence[np.ndarray]) -> Any:
    return (_ADDRESS * len(arrays))(*map(_address, arrays))


def _set_global(engine: Any, name: str, addresses: list[Any]) -> None:
    (_ADDRESS * len(addresses)).from_address(engine.get_global_value_address(name))[:] = addresses


def _free_memory(engine: Any) -> None:
    _KEEP(engine.get_function_address("keep"))(None)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
