"""Which axes of an array become loops. Short ones are written out, as cells of their own.

So slices, stacks and sums along a short axis cost nothing, and its constant entries fold away.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

from nlpfilter.native.ir.graph import Index, Node, axis

Shape = tuple[int, ...]
Position = tuple[Index, ...]

LONGEST_UNROLLED = 4
_MOST_CELLS = 36


@lru_cache(maxsize=1024)
def looped(shape: Shape) -> tuple[bool, ...]:
    loops, cells = [True] * len(shape), 1
    for at in sorted(range(len(shape)), key=shape.__getitem__):
        if shape[at] <= LONGEST_UNROLLED and cells * shape[at] <= _MOST_CELLS:
            loops[at], cells = False, cells * shape[at]
    if (cells >= 16 or shape[:-1] == (1, 1)) and not any(loops) and shape[-1] == LONGEST_UNROLLED:
        loops[-1] = True  # These rows fill a vector register. Kernels ask for one by (1, 1, 4).
    return tuple(loops)


def is_small(shape: Shape) -> bool:
    """Whether all the entries are held as numbers, and need no memory."""
    return not any(looped(shape)) or 0 in shape


def row_major(shape: Shape) -> tuple[int, ...]:
    return tuple(math.prod(shape[at + 1 :]) for at in range(len(shape)))


def new_axis(extent: int, taken: list[Node]) -> Index:
    """The counter of one more loop in a nest."""
    twins = (axis(extent, rank) for rank in itertools.count())
    taken.append(next(twin for twin in twins if twin not in taken))
    return Index(0, ((taken[-1], 1),))


def positions(shape: Shape, loops: Sequence[bool], taken: list[Node]) -> Iterator[Position]:
    """One position for each cell. Together they cover the shape."""
    return itertools.product(
        *(
            [new_axis(extent, taken)] if loop else map(Index, range(extent))
            for extent, loop in zip(shape, loops, strict=True)
        )
    )


@lru_cache(maxsize=1024)
def cover(shape: Shape) -> tuple[Position, ...]:
    return () if 0 in shape else tuple(positions(shape, looped(shape), []))


def axes_of(position: Position) -> list[Node]:
    return [term for index in position for term, _ in index.terms if term.op == "axis"]


def place_of(position: Position, start: Index, strides: Sequence[int]) -> Index:
    for index, stride in zip(position, strides, strict=True):
        start = start.plus(index, stride)
    return start


def unravelled(place: Index, shape: Shape) -> Position | None:
    """The position of a place in row-major order, if each term moves along one axis alone."""
    if len(shape) == 1:
        return (place,)
    offset, terms, position = place.offset, place.terms, []
    for extent, stride in zip(shape, row_major(shape), strict=True):
        whole, offset = divmod(offset, stride)
        own = [(t, s // stride) for t, s in terms if s % stride == 0 and extent > 1]
        terms = tuple((t, s) for t, s in terms if s % stride or extent == 1)
        position.append(Index(whole, tuple(own)))
        if not position[-1].within(0, extent):
            return None
    return tuple(position)
