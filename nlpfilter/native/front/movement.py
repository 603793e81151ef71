"""JAX's operations that only move entries about."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from nlpfilter.native.front.arrays import Array, Joined, Stored, Uniform, View, filled, viewed
from nlpfilter.native.front.shapes import Position, Shape, looped, place_of, row_major
from nlpfilter.native.ir.graph import ORIGIN, Block, Index, Node


def broadcast(source: Array, shape: Shape, kept: Sequence[int]) -> Array:
    """`kept` names the axis that each of the source's becomes."""
    if shape == source.shape:
        return source
    own = {at: along for along, at in enumerate(kept) if source.shape[along] > 1}
    if any(loop and at not in own for at, loop in enumerate(looped(shape))):
        source = source.settled()  # Or each turn of that loop would compute it again.
    steps = tuple((own[at], 1) if at in own else (0, 0) for at in range(len(shape)))
    return source.view(shape, (ORIGIN,) * len(source.shape), steps)


def reshape(source: Array, shape: Shape) -> Array:
    if shape == source.shape:
        return source
    long = [at for at, extent in enumerate(source.shape) if extent > 1]
    only_units_differ = [source.shape[at] for at in long] == [n for n in shape if n > 1]
    if only_units_differ and isinstance(source, Stored | View):
        steps = tuple((long.pop(0), 1) if extent > 1 else (0, 0) for extent in shape)
        return source.view(shape, (ORIGIN,) * len(source.shape), steps)
    return source.reshaped(shape)


def transpose(source: Array, permutation: Sequence[int]) -> Array:
    shape = tuple(source.shape[along] for along in permutation)
    return viewed(source, shape, (ORIGIN,) * len(shape), tuple((a, 1) for a in permutation))


def window(source: Array, shape: Shape, starts: Position, strides: Any = None) -> Array:
    return viewed(source, shape, starts, tuple(enumerate(strides or (1,) * len(shape))))


def concatenate(pieces: Sequence[Array], shape: Shape, along: int) -> Array:
    pieces = [piece for piece in pieces if piece.size]
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if all(isinstance(p, Uniform) and p.value is getattr(first, "value", None) for p in pieces):
        return first.reshaped(shape)
    starts = accumulate((piece.shape[along] for piece in pieces[:-1]), initial=0)
    corners = [tuple(start * (at == along) for at in range(len(shape))) for start in starts]
    return Joined(shape, list(zip(corners, pieces, strict=True)))


def claimed(source: Array) -> Node:
    """A buffer with the source's entries that may be overwritten."""
    return source.block.node("claim", source.dtype, (source.buffer(),), size=source.size)


def overwritten(source: Array, update: Array, starts: Position, gaps: Any = None) -> Array:
    if update.shape == source.shape:
        return update
    buffer, strides = claimed(source), row_major(source.shape)
    own = [a * b for a, b in zip(strides, gaps, strict=True)] if gaps else strides
    return filled(
        buffer, update.write(buffer, place_of(starts, ORIGIN, strides), own), source.shape
    )


def _pad(shape: Shape, source: Array, filling: Array, padding_config: Any) -> Array:
    if not source.size:
        return filling.reshaped(shape)
    if any(inside for _, _, inside in padding_config):
        gaps = [inside + 1 for _, _, inside in padding_config]
        spread = tuple((n - 1) * gap + 1 for n, gap in zip(source.shape, gaps, strict=True))
        source = overwritten(filling.reshaped(spread), source, (ORIGIN,) * len(shape), gaps)
    for along, (low, high, _) in enumerate(padding_config):
        sized = lambda n, own=source.shape, along=along: (*own[:along], n, *own[along + 1 :])
        before, after = (filling.reshaped(sized(max(n, 0))) for n in (low, high))
        length = before.shape[along] + source.shape[along] + after.shape[along]
        source = concatenate([before, source, after], sized(length), along)
    return window(source, shape, tuple(Index(max(-low, 0)) for low, _, _ in padding_config))


def _split(shapes: Sequence[Shape], source: Array, axis: int, **_: Any) -> list[Array]:
    starts = accumulate((shape[axis] for shape in shapes[:-1]), initial=0)
    corner = lambda start: tuple(Index(start * (at == axis)) for at in range(len(source.shape)))
    return [
        window(source, shape, corner(start)) if 0 not in shape else empty(source.block, shape)
        for shape, start in zip(shapes, starts, strict=True)
    ]


def _unstack(shapes: Sequence[Shape], source: Array, axis: int) -> list[Array]:
    parts = _split([(*s[:axis], 1, *s[axis:]) for s in shapes], source, axis)
    return [reshape(part, shape) for part, shape in zip(parts, shapes, strict=True)]


def _stack(shape: Shape, *pieces: Array, axis: int) -> Array:
    one = (*shape[:axis], 1, *shape[axis + 1 :])
    return concatenate([reshape(piece, one) for piece in pieces], shape, axis)


def _tile(shape: Shape, source: Array, reps: Sequence[int]) -> Array:
    spread = tuple(n for pair in zip(reps, source.shape, strict=True) for n in pair)
    return reshape(broadcast(source, spread, range(1, len(spread), 2)), shape)


def _reverse(shape: Shape, source: Array, dimensions: Sequence[int]) -> Array:
    starts = tuple(Index((n - 1) * (at in dimensions)) for at, n in enumerate(shape))
    return window(
        source, shape, starts, [-1 if at in dimensions else 1 for at in range(len(shape))]
    )


def empty(block: Block, shape: Shape, dtype: Any = float) -> Array:
    return Uniform(block, shape, Node("const", np.dtype(dtype), data=0))


MOVES: dict[str, Callable[..., Array]] = {
    "broadcast_in_dim": lambda to, x, broadcast_dimensions, **_: broadcast(
        x, to, broadcast_dimensions
    ),
    "concatenate": lambda to, *pieces, dimension: concatenate(pieces, to, dimension),
    "pad": _pad,
    "reshape": lambda to, x, dimensions, **_: reshape(
        x if dimensions is None else transpose(x, dimensions), to
    ),
    "rev": _reverse,
    "slice": lambda to, x, start_indices, strides, **_: window(
        x, to, tuple(map(Index, start_indices)), strides
    ),
    "squeeze": lambda to, x, **_: reshape(x, to),
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda to, x, permutation: transpose(x, permutation),
}
"""Each takes the result's shape, then the operands and JAX's parameters."""

CUTS: dict[str, Callable[..., list[Array]]] = {"split": _split, "unstack": _unstack}
"""The same, for several results."""
