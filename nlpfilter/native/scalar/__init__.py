"""Loops over arrays, written in plain Python, that run as machine code once that pays.

It is for work that NumPy cannot do on whole arrays, such as parsing, and needs no JAX.
"""

import ctypes
import dataclasses
import sys
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np

Ints: TypeAlias = Annotated[np.ndarray, np.int32]
Longs: TypeAlias = Annotated[np.ndarray, np.int64]
Reals: TypeAlias = Annotated[np.ndarray, np.float64]

_WORTH_COMPILING = 10_000
"""Passes through a loop that take Python about as long as it takes to load machine code."""


@dataclasses.dataclass(eq=False)
class Kernel:
    """A dataclass of `int`, `bytes`, `Ints`, `Longs` and `Reals`, whose methods compile.

    The methods take and return `int`, `float` and `bool`, and keep to the part of Python that
    `translation` lists. Every index is checked, and must not be negative.
    """

    _interpreted: ClassVar[int] = 0
    _table: Any = dataclasses.field(default=None, init=False, repr=False)

    def run(self, method: Callable[..., Any], *arguments: int, work: int) -> Any:
        """Call one of the methods, which will make about `work` passes through its loops."""
        kind: Any = type(self)
        kind._interpreted += work
        if kind._interpreted < _WORTH_COMPILING or (code := _machine_code(kind)) is None:
            with np.errstate(all="ignore"):
                return method(*arguments)
        return code.call(self, method.__name__, arguments)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray | bytes):
            self.__dict__["_table"] = None
        self.__dict__[name] = value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_table": None}


class _MachineCode:
    """It finds a kernel's fields in a table: a failure's number, then two words for each field."""

    def __init__(self, kind: type[Kernel]) -> None:
        from nlpfilter.native.llvm.machine import load  # LLVM is slow to import.
        from nlpfilter.native.scalar.translation import translate

        self._fields = {field.name: field.type for field in dataclasses.fields(kind) if field.init}
        self._globals = vars(sys.modules[kind.__module__])
        text, signatures, self._failures = translate(kind, self._fields)
        self._engine = load(text)
        words: Any = {"i64": ctypes.c_int64, "double": ctypes.c_double, "i1": ctypes.c_bool}
        self._functions = {
            name: ctypes.CFUNCTYPE(words[result], ctypes.c_void_p, *map(words.__getitem__, given))(
                self._engine.get_function_address(f"kernel_{name}")
            )
            for name, (given, result) in signatures.items()
        }
        places = enumerate(self._fields.items())
        self._counters = [(name, 1 + 2 * i) for i, (name, kind) in places if kind is int]

    def call(self, kernel: Kernel, name: str, arguments: tuple[int, ...]) -> Any:
        if (table := kernel._table) is None:
            table = kernel._table = self._lay_out(kernel)
        state = vars(kernel)
        for counter, place in self._counters:
            table[place] = state[counter]
        result = self._functions[name](table, *arguments)
        for counter, place in self._counters:
            state[counter] = table[place]
        if failure := table[0]:
            table[0] = 0
            raise eval(self._failures[failure - 1], self._globals, {"self": kernel})
        return result

    def _lay_out(self, kernel: Kernel) -> Any:
        words = [0]
        for name, kind in self._fields.items():
            if kind is int:
                words += [0, 0]
                continue
            given: Any = getattr(kernel, name)
            array = np.frombuffer(given, np.uint8) if kind is bytes else given
            wanted = np.uint8 if kind is bytes else kind.__metadata__[0]  # type: ignore[union-attr]
            if array.dtype != wanted or array.ndim != 1 or not array.flags.c_contiguous:
                raise TypeError(f"{name} must be a contiguous vector of {np.dtype(wanted)}")
            words += [array.ctypes.data, array.size]
        return (ctypes.c_int64 * len(words))(*words)


@cache
def _machine_code(kind: type[Kernel]) -> _MachineCode | None:
    """None where LLVM, the class's source or executable memory is missing."""
    try:
        return _MachineCode(kind)
    except (ImportError, OSError):
        return None
