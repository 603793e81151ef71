"""Calls from native code to Python. An exception cannot cross native code, so it waits here."""

import ctypes
import itertools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.native.ir.graph import Kind
from nlpfilter.native.memory import ADDRESS

_HOST = ctypes.CFUNCTYPE(ADDRESS, ctypes.c_int64, ctypes.POINTER(ADDRESS))
_LINKED = ctypes.CFUNCTYPE(ADDRESS, ADDRESS)

_failures: dict[int, tuple[Any, BaseException]] = {}


class Callback(NamedTuple):
    function: Callable[..., Any]
    arguments: list[Kind]
    results: list[Kind]


def failure(message: int) -> BaseException:
    """What a program's message stands for."""
    if message in _failures:
        return _failures.pop(message)[1]
    return MemoryError("the compiled solver ran out of memory")


def host_entry(callbacks: Callable[[], Sequence[Callback]]) -> Any:
    """The C function for a program's callbacks, which are asked for only when one is called."""

    def enter(number: int, addresses: Any) -> int | None:
        try:
            _call_back(callbacks()[number], addresses)
        except BaseException as error:
            return _message(error)
        return None

    return _HOST(enter)


def link_entry(work: Callable[[], None]) -> Any:
    """The C function for a link, in one thread at a time. After a failure it is spent."""

    # Python raises a waiting Ctrl-C as it enters a function, before any `try`, and ctypes would
    # swallow it. A generator is resumed inside its `try`.
    def serve() -> Generator[int | None, Any, None]:
        try:
            while True:
                yield None
                work()
        except GeneratorExit:
            raise
        except BaseException as error:
            message = _message(error)
        yield message

    next(server := serve())
    return _LINKED(server.send)


def _message(error: BaseException) -> int:
    message = ctypes.create_string_buffer(repr(error).encode(errors="replace"))
    _failures[ctypes.addressof(message)] = message, error
    return ctypes.addressof(message)


def _call_back(callback: Callback, addresses: Any) -> None:
    places = itertools.count()

    def view(kind: Kind) -> np.ndarray:
        size = kind.bytes
        memory: Any = (ctypes.c_char * size).from_address(addresses[next(places)]) if size else None
        return np.ndarray(kind.shape, kind.dtype, memory)

    results = callback.function(*map(view, callback.arguments))
    for kind, result in zip(callback.results, results, strict=True):
        view(kind)[...] = result
