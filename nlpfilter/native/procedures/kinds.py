"""What procedures work on, besides int, float and bool."""

import ctypes
import dataclasses
import sys
from functools import cache, cached_property
from typing import Any, TypeAlias, get_type_hints

import numpy as np
from numpy.typing import NDArray

from nlpfilter.native.capsules import locate

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Int32s: TypeAlias = NDArray[np.int32]

_DTYPES: dict[Any, Any] = {Floats: np.float64, Ints: np.int64, Int32s: np.int32, bytes: np.uint8}
_IN_LAPACK = {"dsytrf", "dsytrs"}


@cache
def is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields")


@cache
def hints(annotated: Any) -> dict[str, Any]:
    """The kinds of a record's fields, or of a procedure's arguments and then its "return"."""
    return ({"self": owner} if (owner := owner_of(annotated)) else {}) | get_type_hints(annotated)


def owner_of(procedure: Any) -> Any:
    """The class of a method, and None for anything else."""
    name, _, _ = procedure.__qualname__.rpartition(".")
    return getattr(sys.modules[procedure.__module__], name, None)


def is_table(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind)


@cache
def table_of(kind: Any) -> dict[str, tuple[Any, int]]:
    """Each field's kind and first word. Word 0 is a failure's number; an array has its length."""
    fields = (field for field in dataclasses.fields(kind) if field.init)
    return {field.name: (field.type, 1 + 2 * i) for i, field in enumerate(fields)}


def address_of(array: Any, kind: Any) -> int:
    array, dtype = np.frombuffer(array, np.uint8) if kind is bytes else array, _DTYPES[kind]
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(
            f"a procedure needs a contiguous array of {np.dtype(dtype)}, but got {array!r}"
        )
    return array.ctypes.data


class Blas:
    """A subroutine of the BLAS or the LAPACK that SciPy carries, with Fortran's arguments."""

    def __init__(self, name: str) -> None:
        self.name = name

    @cached_property
    def address(self) -> int:
        return locate("lapack" if self.name in _IN_LAPACK else "blas", self.name)[0]

    def __call__(self, *arguments: Any) -> None:
        # With its low bytes first, an int64 serves a BLAS of either width.
        arrays = [
            np.asarray(each.encode() if isinstance(each, str) else each) for each in arguments
        ]
        call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(self.address)
        call(*[array.ctypes.data for array in arrays])
