"""A compiled program as plain data, which can be stored, and loaded without JAX."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.native.ir.graph import Kind
from nlpfilter.native.ir.sizes import Polynomial


class Image(NamedTuple):
    code: tuple[bytes, bytes]
    """The program's object file, and the runtime's."""
    tables: list[np.ndarray]
    arguments: list[Kind]
    results: list[Kind]
    lengths: list[Polynomial]
    """Those that depend on open sizes."""
    lent: list[bool]
    """For each table: whether the code can read it where it lies, with no header and no slack."""
    notes: Any = None
    """Whatever its maker wants to find again."""
