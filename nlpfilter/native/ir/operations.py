"""The types and operations that a graph may hold."""

import numpy as np

from nlpfilter.native.ir.graph import FLAG, Node, constant

DTYPES = frozenset(map(np.dtype, ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")))
ARITHMETIC = (
    "add", "sub", "mul", "div", "rem", "neg", "abs", "max", "min", "and", "or", "xor", "not",
    "sqrt", "floor", "ceil",
)  # fmt: skip
FROM_LIBRARY = frozenset(
    """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 lgamma log log1p
    pow sin sinh tan tanh
    """.split()  # noqa: SIM905
)
"""The functions of C's library."""


def neutral(op: str, dtype: np.dtype) -> Node:
    """Where a fold starts."""
    if op in ("add", "or", "mul", "and") or dtype == FLAG:
        return constant(op in ("mul", "and", "min"), dtype)
    if dtype.kind == "f":
        return constant(np.inf if op == "min" else -np.inf, dtype)
    return constant(np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min, dtype)
