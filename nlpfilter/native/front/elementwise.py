"""JAX's operations on each entry."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from nlpfilter.native import Unsupported
from nlpfilter.native.front.arrays import Array, Computed, Stored, Uniform
from nlpfilter.native.front.movement import broadcast
from nlpfilter.native.front.series import as_series
from nlpfilter.native.front.shapes import Position, Shape
from nlpfilter.native.ir.graph import COMPARISONS, FLAG, REAL, Block, Node, constant
from nlpfilter.native.ir.operations import ARITHMETIC, FROM_LIBRARY

Formula = Callable[..., Node]
"""(block, *operands, **JAX's parameters) -> the result"""

_WORTH_A_SERIES = 8
"""For fewer entries than this, a call takes less code and no more time."""


def _direct(op: str, block: Block, *operands: Node, **_: Any) -> Node:
    return block.compute(op, *operands)


def _from_library(name: str, block: Block, *operands: Node, **_: Any) -> Node:
    is_long = math.prod(axis.data for axis in operands[0].axes) >= _WORTH_A_SERIES
    function = (is_long and as_series(name, block)) or partial(block.compute, name)
    result = function(*(block.convert(operand, REAL) for operand in operands))
    return block.convert(result, operands[0].dtype)


def _reciprocal(block: Block, x: Node) -> Node:
    return block.compute("div", constant(1, x.dtype), x)


def _integer_power(block: Block, x: Node, y: int) -> Node:
    if y < 0:
        return _reciprocal(block, _integer_power(block, x, -y))
    if y < 2:
        return x if y else constant(1, x.dtype)
    half = _integer_power(block, x, y // 2)
    square = block.compute("mul", half, half)
    return block.compute("mul", square, x) if y % 2 else square


def _power(block: Block, x: Node, y: Node) -> Node:
    if y.op == "const" and y.data in (-1, 0, 1, 2):
        return _integer_power(block, x, int(y.data))
    if y.op == "const" and abs(y.data) == 0.5:
        return _integer_power(block, block.compute("sqrt", x), int(2 * y.data))
    return _from_library("pow", block, x, y)


def _sign(block: Block, x: Node) -> Node:
    zero, one = constant(0, x.dtype), constant(1, x.dtype)
    rest = block.compute("select", block.compute("lt", x, zero), block.compute("neg", one), x)
    return block.compute("select", block.compute("gt", x, zero), one, rest)


def _logistic(block: Block, x: Node, **_: Any) -> Node:
    falling = _from_library("exp", block, block.compute("neg", x))
    return _reciprocal(block, block.compute("add", constant(1, x.dtype), falling))


def _select(block: Block, which: Node, *cases: Node) -> Node:
    if which.dtype == FLAG:
        return block.compute("select", which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        reached = block.compute("ge", which, constant(number, which.dtype))
        chosen = block.compute("select", reached, case, chosen)
    return chosen


def _reinterpret(block: Block, x: Node, new_dtype: Any) -> Node:
    if np.dtype(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("a cast between bits of different sizes")
    return block.reinterpret(x, np.dtype(new_dtype))


def _shift(op: str, block: Block, x: Node, by: Node) -> Node:
    """LLVM leaves a shift by all the bits undefined, so it takes two of half as many."""
    counts = np.dtype(f"u{x.dtype.itemsize}")
    by = block.compute("min", block.convert(by, counts), constant(8 * counts.itemsize, counts))
    half = block.compute("div", by, constant(2, counts))
    for part in half, block.compute("sub", by, half):
        x = block.compute(op, x, block.convert(part, x.dtype))
    return x


def _round(block: Block, x: Node, rounding_method: Any) -> Node:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return block.compute("roundeven" if to_even else "round", x)


FORMULAS: dict[str, Formula] = {
    **{op: partial(_direct, op) for op in (*ARITHMETIC, *COMPARISONS)},
    **{name: partial(_from_library, name) for name in FROM_LIBRARY},
    "add_any": partial(_direct, "add"),
    "bitcast_convert_type": _reinterpret,
    "clamp": lambda b, low, x, high: b.compute("min", b.compute("max", x, low), high),
    "convert_element_type": lambda b, x, new_dtype, **_: b.convert(x, np.dtype(new_dtype)),
    "integer_pow": _integer_power,
    "is_finite": lambda b, x: b.compute("lt", b.compute("abs", x), constant(np.inf, x.dtype)),
    "logistic": _logistic,
    "pow": _power,
    "round": _round,
    "rsqrt": lambda b, x, **_: _reciprocal(b, b.compute("sqrt", x)),
    "select_n": _select,
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "sign": _sign,
    "square": partial(_integer_power, y=2),
}


def library_log(block: Block, x: Node, **_: Any) -> Node:
    """Without wide vectors and fused multiplications, it is faster than the series."""
    return block.convert(block.compute("log", block.convert(x, REAL)), x.dtype)


def each(formula: Formula, operands: Sequence[Array], shape: Shape, dtype: np.dtype) -> Array:
    """Operands of no axes, and axes of one entry, are broadcast."""
    block = operands[0].block
    values = [operand.value for operand in operands if isinstance(operand, Uniform)]
    if len(values) == len(operands):
        return Uniform(block, shape, formula(block, *values))
    operands = [broadcast(a, shape, range(len(a.shape))) for a in operands]

    def entry(position: Position) -> Node:
        return formula(block, *[operand.at(position) for operand in operands])

    return Computed(operands, shape, dtype, entry)


class Choice(Computed):
    """One of two arrays, by a single flag. If both are in memory, it takes no pass over them."""

    def __init__(self, flag: Node, if_false: Array, if_true: Array) -> None:
        self._flag, self._cases = flag, (if_true, if_false)
        entry = lambda at: self.block.compute("select", flag, if_true.at(at), if_false.at(at))
        super().__init__(self._cases, if_true.shape, if_true.dtype, entry)

    def _entry(self, position: Position) -> Node | None:
        return None if all(map(_is_whole, self._cases)) else super()._entry(position)

    def stored(self) -> Stored:
        if not self._copy and any(map(_is_whole, self._cases)):
            buffers = [case.buffer() for case in self._cases]
            picked = self.block.node("pick", self.dtype, (self._flag, *buffers), size=self.size)
            self._copy = Stored(self.block, self.shape, picked)
        return super().stored()


def _is_whole(array: Array) -> bool:
    stored = array.in_memory()
    return stored is not None and stored.is_whole
