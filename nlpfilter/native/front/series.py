"""Logarithms and exponentials as plain arithmetic, which runs in vectors as C's library does not.

Each is within two or three units in the last place.
"""

import math
from collections.abc import Callable

import numpy as np

from nlpfilter.native.ir.graph import REAL, WHOLE, Block, Node, constant

_ROOT_OF_HALF = int(np.float64(0.5**0.5).view(np.int64))
_LOG_TWO = 762123384785 / 2**40, 7.371002565167799e-13
"""In two parts, of which the first times any exponent is exact."""
_LOGARITHM_TERMS, _EXPONENTIAL_TERMS = 10, 13
_SHORT = np.dtype(np.int32)


class _Series:
    def __init__(self, block: Block) -> None:
        self._block = block

    def log(self, x: Node) -> Node:
        """With x = 2^e (1 + f) and s = f / (2 + f), log(1 + f) = 2 (s + s^3 / 3 + ...)."""
        block, do = self._block, self._do
        subnormal = do("lt", x, float(np.finfo(REAL).tiny))
        bits = block.reinterpret(do("mul", x, do("select", subnormal, 2.0**54, 1.0)), WHOLE)
        shift = do("ashr", do("sub", bits, _ROOT_OF_HALF), 52)
        f = do("sub", block.reinterpret(do("sub", bits, do("shl", shift, 52)), REAL), 1.0)
        exponent = block.convert(block.convert(shift, _SHORT), REAL)
        exponent = do("sub", exponent, do("select", subnormal, 54.0, 0.0))

        s = do("div", f, do("add", f, 2.0))
        tail = self._sum(do("mul", s, s), [2 / (2 * k + 3) for k in range(_LOGARITHM_TERMS)])
        # 2 s is f - s f, which leaves only a small correction to round.
        loss = do("sub", do("mul", s, do("sub", f, tail)), do("mul", exponent, _LOG_TWO[1]))
        value = do("add", do("mul", exponent, _LOG_TWO[0]), do("sub", f, loss))

        beyond = do("select", do("eq", x, 0.0), -np.inf, np.nan)
        return do("select", do("gt", x, 0.0), do("select", do("lt", x, np.inf), value, x), beyond)

    def log1p(self, x: Node) -> Node:
        do = self._do
        rounded = do("add", x, 1.0)
        lost = do("div", do("sub", x, do("sub", rounded, 1.0)), rounded)
        return do("add", self.log(rounded), do("select", do("eq", lost, lost), lost, 0.0))

    def exp(self, x: Node) -> Node:
        do = self._do
        rest, first, second = self._exponential(x)
        return do("mul", do("mul", do("add", rest, 1.0), first), second)

    def expm1(self, x: Node) -> Node:
        do = self._do
        rest, first, second = self._exponential(x)
        scale = do("mul", first, second)
        near = do("add", do("mul", scale, rest), do("sub", scale, 1.0))
        return do("select", do("gt", x, 40.0), self.exp(x), near)

    def tanh(self, x: Node) -> Node:
        do = self._do
        fall = self.expm1(do("mul", do("abs", x), -2.0))
        value = do("div", fall, do("add", fall, 2.0))
        return do("select", do("gt", x, 0.0), do("neg", value), value)

    def _exponential(self, x: Node) -> tuple[Node, Node, Node]:
        """e^x is (1 + rest) times two powers of two, each of which is far from overflow."""
        block, do = self._block, self._do
        x = do("min", do("max", x, -750.0), 750.0)
        # Adding this rounds to a whole number, and leaves it in the last bits.
        rounder = 1.5 * 2.0**52
        rounded = do("add", do("mul", x, 1 / math.log(2)), rounder)
        k = do("sub", rounded, rounder)
        r = do("sub", do("sub", x, do("mul", k, _LOG_TWO[0])), do("mul", k, _LOG_TWO[1]))
        tail = self._sum(r, [1 / math.factorial(n) for n in range(2, _EXPONENTIAL_TERMS + 1)])
        whole = do("ashr", do("shl", block.reinterpret(rounded, WHOLE), 32), 32)
        half = do("ashr", whole, 1)
        power = lambda n: block.reinterpret(do("shl", do("add", n, 1023), 52), REAL)
        return do("add", r, do("mul", r, tail)), power(half), power(do("sub", whole, half))

    def _sum(self, x: Node, coefficients: list[float]) -> Node:
        """Of x, x^2 and so on."""
        total = constant(0.0, REAL)
        for coefficient in reversed(coefficients):
            total = self._do("mul", x, self._do("add", total, coefficient))
        return total

    def _do(self, op: str, *args: Node | float) -> Node:
        number = lambda value: constant(value, WHOLE if isinstance(value, int) else REAL)
        return self._block.compute(op, *(a if isinstance(a, Node) else number(a) for a in args))


def as_series(name: str, block: Block) -> Callable[[Node], Node] | None:
    """The function that C's library has by this name, if there is one here."""
    return getattr(_Series(block), name, None)
