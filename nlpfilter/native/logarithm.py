"""The logarithm as plain arithmetic, so that a barrier's many terms run in vectors."""

import numpy as np

from nlpfilter.native.graph import REAL, WHOLE, Block, Node, constant

_ROOT_OF_HALF = int(np.float64(0.5**0.5).view(np.int64))
_LOG_TWO = 762123384785 / 2**40, 7.371002565167799e-13
"""In two parts, of which the first times any exponent is exact."""
_TERMS = 10


def logarithm(block: Block, x: Node) -> Node:
    """With x = 2^e (1 + f) and s = f / (2 + f), log(1 + f) = 2 (s + s^3 / 3 + s^5 / 5 + ...)."""

    def do(op: str, *args: Node | float) -> Node:
        nodes = [
            a if isinstance(a, Node) else constant(a, WHOLE if isinstance(a, int) else REAL)
            for a in args
        ]
        return block.compute(op, *nodes)

    subnormal = do("lt", x, float(np.finfo(REAL).tiny))
    bits = block.reinterpret(do("mul", x, do("select", subnormal, 2.0**54, 1.0)), WHOLE)
    shift = do("ashr", do("sub", bits, _ROOT_OF_HALF), 52)
    f = do("sub", block.reinterpret(do("sub", bits, do("shl", shift, 52)), REAL), 1.0)
    exponent = block.convert(block.convert(shift, np.dtype(np.int32)), REAL)
    exponent = do("sub", exponent, do("select", subnormal, 54.0, 0.0))

    s = do("div", f, do("add", f, 2.0))
    square, series = do("mul", s, s), constant(0.0, REAL)
    for k in range(_TERMS, 0, -1):
        series = do("mul", square, do("add", series, 2 / (2 * k + 1)))
    # 2 s is f - s f, which leaves only a small correction to round.
    loss = do("sub", do("mul", s, do("sub", f, series)), do("mul", exponent, _LOG_TWO[1]))
    value = do("add", do("mul", exponent, _LOG_TWO[0]), do("sub", f, loss))

    beyond = do("select", do("eq", x, 0.0), -np.inf, np.nan)
    return do("select", do("gt", x, 0.0), do("select", do("lt", x, np.inf), value, x), beyond)
