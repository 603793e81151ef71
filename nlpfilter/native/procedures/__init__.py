"""Plain Python loops over flat arrays, compiled once for all sizes.

A jaxpr has fixed shapes, and cannot describe work whose extent depends on the numbers, such as
pivoting. A procedure can, and it stays a Python function that a debugger steps through. Compiled,
it checks no index. docs/native.md lists what a procedure may contain.
"""

import ctypes
import struct
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from nlpfilter.native import AVAILABLE
from nlpfilter.native.procedures.kinds import Blas, Floats, Ints, hints, is_record

__all__ = ["AVAILABLE", "Blas", "Floats", "Ints", "Library"]

F = TypeVar("F", bound=Callable[..., int])
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


class Library:
    """Procedures that return an int, compiled together when the first is called."""

    def __init__(self, *procedures: Callable[..., int]) -> None:
        self._kinds = {procedure: [*hints(procedure).values()][:-1] for procedure in procedures}
        self._entries: dict[Callable[..., int], Any] = {}
        self._lock = threading.Lock()

    def __getitem__(self, procedure: F) -> F:
        """The procedure as machine code, which runs without Python's lock."""
        # The call holds on to the library, and so to the code.
        return cast(F, lambda *arguments: self.entry(procedure)(self.words(procedure, *arguments)))

    def entry(self, procedure: Callable[..., int]) -> Any:
        """The C function, which takes the address of the `words`."""
        with self._lock:
            if not self._entries:
                self._load()
        return self._entries[procedure]

    def words(self, procedure: Callable[..., int], *arguments: Any) -> bytes:
        return b"".join(_words(self._kinds[procedure], arguments))

    def _load(self) -> None:
        # LLVM is slow to import.
        from nlpfilter.native.llvm import machine
        from nlpfilter.native.procedures.translation import Module

        module = Module()
        names = {procedure: module.entry(procedure) for procedure in self._kinds}
        self._engine = engine = machine.load(module.text(), optimize=True)
        for name, address in module.addresses.items():
            ctypes.c_void_p.from_address(engine.get_global_value_address(name)).value = address
        self._entries = {
            procedure: _ENTRY(engine.get_function_address(name))
            for procedure, name in names.items()
        }


def _words(kinds: Any, values: Any) -> Iterator[bytes]:
    for kind, value in zip(kinds, values, strict=True):
        if is_record(kind):
            yield from _words(hints(kind).values(), value)
        elif kind in (int, float):
            yield struct.pack("q" if kind is int else "d", value)
        else:
            dtype = np.dtype(np.float64 if kind == Floats else np.int64)
            if value.dtype != dtype or not value.flags.c_contiguous:
                raise TypeError(
                    f"a procedure needs a contiguous array of {dtype}, but got {value!r}"
                )
            yield struct.pack("P", value.ctypes.data)
