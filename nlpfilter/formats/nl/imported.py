"""Functions that a model imports from the shared libraries named in `AMPLFUNC`.

The structures are those of AMPL's `funcadd.h`, against which such libraries are built.
"""

import ctypes
import os
from collections.abc import Iterable, Sequence
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_double, c_int, c_long, c_size_t, c_void_p
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_INTERFACE_DATE = 20111028
_STRING_VALUED_OR_RANDOM = 6
_EXPORTS = """
    stderr add_function date fprintf printf sprintf vfprintf vsprintf strtod crypto asl at_exit
    at_reset temporary add_table_handler private qsort_r stdin stdout clearerr fclose fdopen feof
    ferror fflush fgetc fgets fileno fopen fputc fputs fread freopen fscanf fseek ftell fwrite
    pclose perror popen puts rewind scanf setbuf setvbuf sscanf tempnam tmpfile tmpnam ungetc
    auxiliary getenv on_break break_argument snprintf vsnprintf add_random add_seed_setter
""".split()  # noqa: SIM905
_IGNORED = ("at_exit", "at_reset", "add_table_handler", "add_random", "add_seed_setter")
_ABSENT = ("crypto", "asl", "private", "auxiliary", "on_break", "break_argument")


class _Exports(ctypes.Structure):
    _fields_ = tuple((name, c_long if name == "date" else c_void_p) for name in _EXPORTS)


class _Arguments(ctypes.Structure):
    _fields_ = (
        *(("count", c_int), ("real_count", c_int)),
        *((name, c_void_p) for name in ("places", "reals", "texts", "gradient", "hessian")),
        *((name, c_void_p) for name in ("constant", "info", "exports", "function", "tva")),
        *(("error", c_char_p), ("memory", c_void_p), ("private", c_void_p)),
        *((name, c_int) for name in ("inputs", "outputs", "text_inputs", "text_outputs")),
    )


class Function(NamedTuple):
    name: str
    code: Any
    arity: int
    """If negative, there must be at least -(arity + 1) arguments."""
    info: int | None
    library: "_Library"


class _Library:
    def __init__(self, path: str) -> None:
        self.functions: dict[str, Function] = {}
        self._blocks: dict[int | None, list[Any]] = {}
        add = CFUNCTYPE(None, c_char_p, c_void_p, c_int, c_int, c_void_p, c_void_p)(self._add)
        self._callbacks = {
            "add_function": add,
            "temporary": CFUNCTYPE(c_void_p, c_void_p, c_size_t)(self._lend),
            **dict.fromkeys(_IGNORED, CFUNCTYPE(None)(lambda: None)),
        }
        self.exports = _Exports(date=_INTERFACE_DATE)
        libc = ctypes.CDLL("msvcrt" if os.name == "nt" else None)
        for name in set(_EXPORTS) - {"date", *_ABSENT}:
            found: Any = self._callbacks.get(name) or getattr(libc, name, None)
            if name.startswith("std"):  # These are variables, which macOS spells its own way.
                found = found or getattr(libc, f"__{name}p", None)
                found = found and ctypes.cast(found, POINTER(c_void_p))[0]
            setattr(self.exports, name, ctypes.cast(found, c_void_p))
        ctypes.CDLL(path).funcadd_ASL(ctypes.byref(self.exports))

    def release(self, owner: int) -> None:
        self._blocks.pop(owner, None)

    def _add(self, name: bytes, code: int, kind: int, arity: int, info: int, _exports: int) -> None:
        if not kind & _STRING_VALUED_OR_RANDOM:
            called = CFUNCTYPE(c_double, POINTER(_Arguments))(code)
            function = Function(name.decode(errors="replace"), called, arity, info, self)
            self.functions.setdefault(function.name, function)

    def _lend(self, owner: int | None, size: int) -> int:
        block = (ctypes.c_longdouble * (size // ctypes.sizeof(ctypes.c_longdouble) + 1))()
        self._blocks.setdefault(owner, []).append(block)
        return ctypes.addressof(block)


_load = cache(_Library)


def find_functions(names: Iterable[str], libraries: str | None = None) -> dict[str, Function]:
    """`libraries` has a path on each line, and is `AMPLFUNC` by default."""
    listed = os.environ.get("AMPLFUNC", "") if libraries is None else libraries
    paths = [path for line in listed.splitlines() if (path := line.strip().strip("\"'"))]
    found: dict[str, Function] = {}
    troubles = []
    for path in paths:
        try:
            found = _load(os.path.abspath(path) if os.path.exists(path) else path).functions | found
        except (OSError, AttributeError) as error:
            troubles.append(f" ({error})")
    if missing := [name for name in names if name not in found]:
        cause = "no library in AMPLFUNC has" if paths else "AMPLFUNC must name the library with"
        raise ValueError(f"{cause} the imported functions {', '.join(missing)}{''.join(troubles)}")
    return found


class Call:
    """One call in a graph. `texts` has None for each argument that is a number."""

    def __init__(
        self, function: Function, slot: int, texts: Sequence[bytes | None], operands: Any
    ) -> None:
        count, arity = len(texts), function.arity
        if count != arity if arity >= 0 else count < -(arity + 1):
            wanted = arity if arity >= 0 else f"at least {-(arity + 1)}"
            raise ValueError(f"{function.name} takes {wanted} arguments, but is given {count}")
        self.slot, self._function, self._count = slot, function, count
        is_real = np.array([text is None for text in texts], bool)
        self._positions = positions = np.flatnonzero(is_real)
        self._operands = operands[positions]
        self._pairs = np.tril_indices(len(positions))
        i, j = positions[self._pairs[0]], positions[self._pairs[1]]
        self._curvatures, self._halves = count + i * (i + 1) // 2 + j, np.where(i == j, 0.5, 1.0)
        self._places = np.where(is_real, is_real.cumsum() - 1, -(~is_real).cumsum()).astype(np.intc)
        self._texts = (c_char_p * count)(*(text for text in texts if text is not None))

    def fill(self, value: np.ndarray, is_active: np.ndarray, order: int) -> None:
        """Write the Taylor model. What the function cannot compute is NaN."""
        function, slot, count = self._function, self.slot, self._count
        reals, constant = value[self._operands], is_active[self._operands] == 0
        gradient, hessian = np.zeros(len(reals)), np.zeros(len(self._halves))
        address = lambda array, wanted=True: array.ctypes.data if wanted else None
        arguments = _Arguments(
            count, len(reals), address(self._places), address(reals), ctypes.addressof(self._texts),
            address(gradient, order > 0), address(hessian, order > 1), address(constant),
            function.info, ctypes.addressof(function.library.exports), memory=id(self),
            inputs=count, text_inputs=count - len(reals),
        )  # fmt: skip
        result = function.code(arguments) if np.isfinite(reals).all() else np.nan
        if arguments.error:
            result = np.nan if order == 0 else result
            gradient[:], hessian[:] = gradient if order > 1 else np.nan, np.nan
        function.library.release(id(self))
        taylor = value[slot + 1 : slot + 1 + count * (count + 3) // 2]
        value[slot], taylor[:] = result, 0.0
        if order > 0:
            taylor[self._positions] = np.where(constant, 0.0, gradient)
        if order > 1:
            unused = constant[self._pairs[0]] | constant[self._pairs[1]]
            taylor[self._curvatures] = np.where(unused, 0.0, self._halves * hessian)
