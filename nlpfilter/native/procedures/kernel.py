"""Procedures for input that cannot be trusted: methods that share fields, and check each index."""

import ctypes
import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from nlpfilter.native import AVAILABLE
from nlpfilter.native.procedures.kinds import address_of, table_of
from nlpfilter.native.procedures.library import Library

_WORTH_COMPILING = 10_000
"""Passes through a loop that take Python about as long as it takes to load machine code."""


@dataclasses.dataclass(eq=False)
class Kernel:
    """A dataclass of `int`, `bytes` and arrays, whose methods run as machine code once that pays.

    An index must not be negative. Floats are rounded as Python rounds them, so the change from one
    form to the other does not show.
    """

    _interpreted: ClassVar[int] = 0
    _table: Any = dataclasses.field(default=None, init=False, repr=False)

    def run(self, method: Any, *arguments: int, work: int) -> Any:
        """Call one of the methods, which will make about `work` passes through its loops."""
        kind: Any = type(self)
        kind._interpreted += work
        if kind._interpreted < _WORTH_COMPILING or not (library := _loaded(method.__func__)):
            with np.errstate(all="ignore"):
                return method(*arguments)
        if (table := self._table) is None:
            table = self._table = self._lay_out()
        state, counters = vars(self), _counters(kind)
        for name, word in counters:
            table[word] = state[name]
        result = library[method.__func__](table, *arguments)
        for name, word in counters:
            state[name] = table[word]
        if failure := table[0]:
            table[0] = 0
            raise eval(library.failures[failure - 1], method.__globals__, {"self": self})
        return result

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray | bytes):
            self.__dict__["_table"] = None
        self.__dict__[name] = value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}

    def _lay_out(self) -> Any:
        kind: Any = type(self)
        fields = table_of(kind)
        table = (ctypes.c_int64 * (1 + 2 * len(fields)))()
        for name, (field, word) in fields.items():
            if field is not int:
                array = getattr(self, name)
                table[word], table[word + 1] = address_of(array, field), len(array)
        return table


@cache
def _counters(kind: Any) -> list[tuple[str, int]]:
    return [(name, word) for name, (field, word) in table_of(kind).items() if field is int]


@cache
def _loaded(method: Callable[..., Any]) -> Library | None:
    """None where LLVM, the method's source or executable memory is missing."""
    if not AVAILABLE:
        return None
    library = Library(method)
    try:
        library.entry(method)
    except (ImportError, OSError):
        return None
    return library
