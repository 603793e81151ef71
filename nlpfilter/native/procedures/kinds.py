"""What procedures work on, besides int, float and bool."""

import ctypes
from functools import cache, cached_property
from typing import Any, TypeAlias, get_type_hints

import numpy as np
from numpy.typing import NDArray

from nlpfilter.native.capsules import locate

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]


@cache
def is_record(kind: Any) -> bool:
    return hasattr(kind, "_fields")


@cache
def hints(annotated: Any) -> dict[str, Any]:
    """The kinds of a record's fields, or of a procedure's arguments and then its "return"."""
    return get_type_hints(annotated)


class Blas:
    """A subroutine of the BLAS that SciPy carries, with Fortran's arguments."""

    def __init__(self, name: str) -> None:
        self.name = name

    @cached_property
    def address(self) -> int:
        return locate("blas", self.name)[0]

    def __call__(self, *arguments: Any) -> None:
        # With its low bytes first, an int64 serves a BLAS of either width.
        arrays = [
            np.asarray(each.encode() if isinstance(each, str) else each) for each in arguments
        ]
        call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(self.address)
        call(*[array.ctypes.data for array in arrays])
