"""JAX's sums, extremes and products of matrices."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from nlpfilter.native import Unsupported
from nlpfilter.native.front.arrays import Array, Computed, Stored, Uniform
from nlpfilter.native.front.movement import transpose
from nlpfilter.native.front.shapes import (
    Position,
    Shape,
    axes_of,
    cover,
    looped,
    new_axis,
    place_of,
    positions,
)
from nlpfilter.native.ir.graph import WHOLE, Block, Index, Node, constant
from nlpfilter.native.ir.operations import neutral
from nlpfilter.native.ir.sizes import is_open

Term = Callable[[Position, Position], Node]
"""From a position in the result, and one among the terms."""

_ROWS_AT_ONCE = 4
"""The rows of a product share each load from its second factor."""
_LONGEST_ROW = 8
"""The sums of many rows this short are written out, since no vector would fit them well."""
_MOST_MULTIPLICATIONS = 2e8
"""XLA's library, on all cores, is much faster for larger products."""


class Folded(Array):
    """Each entry takes a loop of its own, so it is computed only to be stored."""

    def __init__(
        self, like: Array, shape: Shape, dtype: np.dtype, total: Callable[[Position], Node]
    ) -> None:
        super().__init__(like.block, shape, dtype, like.depth + 1)
        self._total = total

    def write(self, buffer: Node, start: Index, strides: Sequence[int]) -> list[Node]:
        if self._copy:
            return self._copy.write(buffer, start, strides)
        return [
            self.block.store(buffer, place_of(position, start, strides), self._total(position))
            for position in self._in_bands()
        ]

    def _entry(self, position: Position) -> Node | None:
        in_a_loop = any(looped(self.shape)) or any(index.terms for index in position)
        return None if in_a_loop else self._total(position)

    def _in_bands(self) -> Sequence[Position]:
        loops = [at for at, loop in enumerate(looped(self.shape)) if loop]
        if len(loops) < 2 or len(cover(self.shape)) > 1 or is_open(self.shape[loops[-2]]):
            return cover(self.shape)
        (whole,), at = cover(self.shape), loops[-2]
        bands, rest = divmod(self.shape[at], _ROWS_AT_ONCE)
        rows = [Index(bands * _ROWS_AT_ONCE + row) for row in range(rest)]
        band = Index()
        if bands > 1:
            band = band.plus(new_axis(bands, axes_of(whole)), _ROWS_AT_ONCE)
        rows += [band.shifted(row) for row in range(_ROWS_AT_ONCE)]
        return [(*whole[:at], row, *whole[at + 1 :]) for row in rows]


def _folded(
    like: Array,
    shape: Shape,
    dtype: np.dtype,
    op: str,
    span: Shape,
    term: Term,
    unrolled: bool = False,
) -> Array:
    if 0 in span:
        return Uniform(like.block, shape, neutral(op, dtype))
    loops = [loop and not unrolled for loop in looped(span)]

    def total(position: Position) -> Node:
        taken = axes_of(position)
        outer = len(taken)
        terms = [term(position, each) for each in positions(span, loops, taken)]
        combined = reduce(partial(like.block.compute, op), terms)
        return like.block.fold(op, combined, tuple(taken[outer:]))

    return (
        Folded(like, shape, dtype, total) if any(loops) else Computed([like], shape, dtype, total)
    )


def _merger(rank: int, axes: Sequence[int]) -> Callable[[Position, Position], Position]:
    """Interleave a position along the other axes with one along `axes`."""
    order = np.argsort([*(at for at in range(rank) if at not in axes), *axes]).tolist()
    return lambda outer, inner: tuple([(*outer, *inner)[at] for at in order])


def _reduce(op: str, shape: Shape, source: Array, axes: Sequence[int], **_: Any) -> Array:
    merged, span = _merger(len(source.shape), axes), tuple(source.shape[at] for at in axes)
    term = lambda outer, inner: source.at(merged(outer, inner))
    short_rows = any(looped(shape)) and tuple(axes) == (len(shape),) and span[0] <= _LONGEST_ROW
    return _folded(source, shape, source.dtype, op, span, term, unrolled=short_rows)


def _find(op: str, shape: Shape, source: Array, axes: Sequence[int], index_dtype: Any) -> Array:
    """The first place of the extreme, or of a NaN."""
    block, merged, span = source.block, _merger(len(source.shape), axes), (source.shape[axes[0]],)
    extreme, dtype = _reduce(op, shape, source, axes), np.dtype(index_dtype)

    def place(outer: Position, inner: Position) -> Node:
        value = source.at(merged(outer, inner))
        is_extreme = block.compute("eq", value, extreme.at(outer))
        found = block.compute("or", is_extreme, block.compute("ne", value, value))
        here = block.compute("select", found, block.value_of(*inner), constant(span[0] - 1, WHOLE))
        return block.convert(here, dtype)

    return _folded(source, shape, dtype, "min", span, place)


def _product(shape: Shape, a: Array, b: Array, dimension_numbers: Any, dtype: np.dtype) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    block, span, batch = a.block, tuple(a.shape[at] for at in summed_a), len(batch_a)
    fixed = not any(map(is_open, (*shape, *span)))
    if fixed and math.prod(shape[batch:]) * math.prod(span) > _MOST_MULTIPLICATIONS:
        raise Unsupported("a large product of matrices")
    a, b = _arranged(a, batch_a, summed_a), _arranged(b, batch_b, summed_b)
    split = len(a.shape) - len(span)
    rows, columns = (any(looped(shape)[part]) for part in (slice(batch, split), slice(split, None)))
    a, b = a.settled() if columns else a, b.settled() if rows else b
    if rows and columns and any(looped(span)) and (stored := b.in_memory()):
        # Vectors run along the result's rows, so those of the second factor must be in order.
        b = b if stored.strides[-1] in (0, 1) else Stored(block, b.shape, b.buffer())
    times, plus = ("and", "or") if dtype.kind == "b" else ("mul", "add")

    def term(outer: Position, inner: Position) -> Node:
        left = a.at((*outer[:batch], *inner, *outer[batch:split]))
        right = b.at((*outer[:batch], *inner, *outer[split:]))
        return block.compute(times, block.convert(left, dtype), block.convert(right, dtype))

    return _folded(max(a, b, key=lambda each: each.depth), shape, dtype, plus, span, term)


def _arranged(factor: Array, batch: Sequence[int], summed: Sequence[int]) -> Array:
    first = [*batch, *summed]
    return transpose(factor, first + [at for at in range(len(factor.shape)) if at not in first])


def iota(block: Block, shape: Shape, dtype: np.dtype, dimension: int) -> Array:
    like = Uniform(block, shape, constant(0, dtype))
    return _Counting(
        [like], shape, dtype, lambda at: block.convert(block.value_of(at[dimension]), dtype)
    )


class _Counting(Computed):
    """It costs less to count again than to read."""

    def at(self, position: Position) -> Node:
        return self._compute(position)

    def settled(self) -> Array:
        return self

    def moved(self, block: Block) -> Array:
        return self.stored().moved(block)


def _dot(shape: Shape, a: Array, b: Array, **params: Any) -> Array:
    dtype = np.dtype(params["preferred_element_type"] or a.dtype)
    return _product(shape, a, b, params["dimension_numbers"], dtype)


_NAMES = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
REDUCTIONS: dict[str, Callable[..., Array]] = {
    **{f"reduce_{name}": partial(_reduce, op) for name, op in _NAMES.items()},
    "argmax": partial(_find, "max"),
    "argmin": partial(_find, "min"),
    "dot_general": _dot,
}
