"""Ctrl-C for native code. Python only notes a signal, and acts on it when it runs again."""

import _signal  # signal.getsignal takes longer than a small solve's iteration.
import ctypes
import signal
import threading
from importlib.resources import files
from typing import Any

from nlpfilter.native.llvm import machine
from nlpfilter.native.memory import ADDRESS

_loaded: list[tuple[int, Any]] = []


def watcher() -> int:
    """The function that starts a call's watch, or 0 where Ctrl-C would raise nothing."""
    if threading.current_thread() is not threading.main_thread():
        return 0
    if _signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return 0
    if not _loaded:
        _loaded.append(_load())
    return _loaded[0][0]


def _load() -> tuple[int, Any]:
    get, put = (
        ctypes.cast(function, ADDRESS).value
        for function in (ctypes.pythonapi.PyOS_getsig, ctypes.pythonapi.PyOS_setsig)
    )
    handler = ctypes.CFUNCTYPE(ADDRESS, ctypes.c_int)(get or 0)(signal.SIGINT)
    # Another library's handler may take arguments that ours could not hand on.
    if _library_of(handler) != _library_of(get):
        return 0, None
    engine = machine.load((files("nlpfilter.native.llvm.runtime") / "interrupts.ll").read_text())
    (ADDRESS * 3).from_address(engine.get_global_value_address("python"))[:] = [handler, get, put]
    return engine.get_function_address("watch"), engine


def _library_of(function: int | None) -> int | None:
    """Its base address, which is the second of the four words that dladdr fills."""
    ctypes.CDLL(None).dladdr(ADDRESS(function), facts := (ADDRESS * 4)())
    return facts[1]
