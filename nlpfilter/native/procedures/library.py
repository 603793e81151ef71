"""Procedures as machine code in this process, by way of the cache."""

import ctypes
import struct
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

from nlpfilter.caching import store
from nlpfilter.native.procedures.kinds import Blas, address_of, hints, is_record, is_table

F = TypeVar("F", bound=Callable[..., Any])
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


class _Compiled(NamedTuple):
    code: bytes
    entries: list[str]
    subroutines: list[str]
    failures: list[str]


class Library:
    """Procedures that return an int or None, compiled together when the first is called."""

    def __init__(self, *procedures: Callable[..., Any]) -> None:
        self._procedures = procedures
        self._entries: dict[Callable[..., Any], Any] = {}
        self._lock = threading.Lock()
        self.failures: list[str] = []
        """The source of each exception that the code may ask for."""

    def __getitem__(self, procedure: F) -> F:
        """The procedure as machine code, which runs without Python's lock."""
        # The call holds on to the library, and so to the code.
        return cast(F, lambda *arguments: self.entry(procedure)(self.words(procedure, *arguments)))

    def entry(self, procedure: Callable[..., Any]) -> Any:
        """The C function, which takes the address of the `words`."""
        self.prepare()
        return self._entries[procedure]

    def prepare(self) -> None:
        with self._lock:
            if not self._entries:
                self._load()

    def words(self, procedure: Callable[..., Any], *arguments: Any) -> bytes:
        return b"".join(_words(self._kinds[procedure], arguments))

    @cached_property
    def _kinds(self) -> dict[Callable[..., Any], list[Any]]:
        return {procedure: [*hints(procedure).values()][:-1] for procedure in self._procedures}

    def _load(self) -> None:
        from nlpfilter.native.llvm import machine  # LLVM is slow to import.

        names = [(each.__module__, each.__qualname__) for each in self._procedures]
        is_ours = all(store.covers(module) for module, _ in names)
        compiled = store.remembered((machine.processor(), names) if is_ours else None, self._build)
        self._engine = engine = machine.link(compiled.code)
        for name in compiled.subroutines:
            place = engine.get_global_value_address(f"blas_{name}")
            ctypes.c_void_p.from_address(place).value = Blas(name).address
        self.failures = compiled.failures
        addresses = map(engine.get_function_address, compiled.entries)
        self._entries = dict(zip(self._procedures, map(_ENTRY, addresses), strict=True))

    def _build(self) -> _Compiled:
        from nlpfilter.native.llvm import machine
        from nlpfilter.native.procedures.translation import Module

        module = Module()
        entries = [*map(module.entry, self._procedures)]
        code = machine.assemble(module.text(), optimize=True)
        return _Compiled(code, entries, [*module.subroutines], module.failures)


def _words(kinds: Any, values: Any) -> Iterator[bytes]:
    for kind, value in zip(kinds, values, strict=True):
        if is_record(kind):
            yield from _words(hints(kind).values(), value)
        elif kind in (int, float):
            yield struct.pack("q" if kind is int else "d", value)
        else:
            yield struct.pack(
                "P", ctypes.addressof(value) if is_table(kind) else address_of(value, kind)
            )
