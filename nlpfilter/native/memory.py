"""NumPy arrays as native code wants them."""

import ctypes
from collections.abc import Sequence

import numpy as np

from nlpfilter.native.ir.graph import Kind

ADDRESS = ctypes.c_void_p
HEADER_BYTES = 64
"""Before a buffer's entries. The first word counts its owners, and is negative for a constant."""
SLACK_BYTES = 64
"""After them, for vectors that reach past the end."""


def address(array: np.ndarray) -> int:
    """In NumPy's ABI it is an array's first field. `__array_interface__` is far slower."""
    assert isinstance(array, np.ndarray)
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


def addresses(arrays: Sequence[np.ndarray]) -> ctypes.Array[ADDRESS]:
    return (ADDRESS * len(arrays))(*map(address, arrays))


def with_slack(kind: Kind) -> np.ndarray:
    return np.ndarray(kind.shape, kind.dtype, np.zeros(kind.bytes + SLACK_BYTES, np.uint8))


def as_constant(values: np.ndarray) -> np.ndarray:
    """A copy that is aligned, and lies between a header and slack."""
    memory = np.zeros(HEADER_BYTES + values.nbytes + SLACK_BYTES + 128, np.uint8)
    memory = memory[-address(memory) % 64 :]
    memory[:8].view(np.int64)[0] = -1
    copy = np.ndarray(values.shape, values.dtype, memory, HEADER_BYTES)
    copy[...] = values
    return copy
