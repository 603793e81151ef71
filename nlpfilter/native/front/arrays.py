"""Lazy arrays. Each can give the node for an entry, and goes to memory only when that pays."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from nlpfilter.native.front.shapes import (
    Position,
    Shape,
    axes_of,
    cover,
    is_small,
    place_of,
    row_major,
    unravelled,
)
from nlpfilter.native.ir.graph import ORIGIN, Block, Index, Node

Steps = tuple[tuple[int, int], ...]
"""For each axis of a view: the source's axis that it moves along, and by how much."""

_MOST_PASSES = 2
"""An array that is asked for more often than this, in different ways, is stored."""
_FITS_REGISTERS = 16
"""A copy of so few entries keeps its rows, so that it needs no loop and no memory."""
_DEEPEST = 60
"""Asking a lazy array for an entry recurses through its sources."""


class Array:
    def __init__(self, block: Block, shape: Shape, dtype: np.dtype, depth: int = 0) -> None:
        self.block, self.shape, self.dtype, self.size = block, shape, dtype, math.prod(shape)
        self.depth = depth
        """How many lazy arrays lie between this one and memory."""
        self._copy: Stored | None = None

    def at(self, position: Position) -> Node:
        node = None if self._copy else self._entry(position)
        return node or self.stored().at(position)

    def settled(self) -> "Array":
        """The same array in a form that is cheap to read again and again."""
        return self.stored()

    def in_memory(self) -> "Stored | None":
        """Where it already is."""
        return self._copy

    def buffer(self) -> Node:
        """Memory that starts with the entries, in row-major order."""
        stored = self.in_memory()
        return (stored if stored and stored.is_whole else self.stored()).memory

    def moved(self, block: Block) -> "Array":
        """The array as a block within its own sees it."""
        return self.settled().moved(block)

    def write(self, buffer: Node, start: Index, strides: Sequence[int]) -> list[Node]:
        return [
            self.block.store(buffer, place_of(position, start, strides), self.at(position))
            for position in cover(self.shape)
        ]

    def view(self, shape: Shape, starts: Position, steps: Steps) -> "Array":
        return View(self, shape, starts, steps)

    def reshaped(self, shape: Shape) -> "Array":
        return Reshaped(self, shape)

    def _entry(self, position: Position) -> Node | None:
        """None if the entry is better read from memory."""
        return None

    def stored(self) -> "Stored":
        if self._copy is None:
            blank = self.block.node("alloc", self.dtype, size=self.size)
            self._copy = filled(blank, self.write(blank, ORIGIN, row_major(self.shape)), self.shape)
            self.depth = 0
        return self._copy


def filled(buffer: Node, stores: Sequence[Node], shape: Shape) -> "Stored":
    assert buffer.block
    done = buffer.block.node("fill", buffer.dtype, (buffer, *stores), size=buffer.size)
    return Stored(buffer.block, shape, done)


class Uniform(Array):
    """One number in every entry."""

    def __init__(self, block: Block, shape: Shape, value: Node) -> None:
        super().__init__(block, shape, value.dtype)
        self.value = value

    def at(self, position: Position) -> Node:
        return self.value

    def settled(self) -> Array:
        return self

    def moved(self, block: Block) -> Array:
        return Uniform(block, self.shape, self.value)

    def write(self, buffer: Node, start: Index, strides: Sequence[int]) -> list[Node]:
        if len(self.shape) > 1 and is_contiguous(self.shape, strides):
            return self.reshaped((self.size,)).write(buffer, start, (1,))
        return super().write(buffer, start, strides)

    def view(self, shape: Shape, starts: Position, steps: Steps) -> Array:
        return self.reshaped(shape)

    def reshaped(self, shape: Shape) -> Array:
        return Uniform(self.block, shape, self.value)


class Cells(Array):
    """A small array, with a node for each entry."""

    def __init__(self, block: Block, shape: Shape, values: Sequence[Node]) -> None:
        super().__init__(block, shape, values[0].dtype)
        self.values = values

    def at(self, position: Position) -> Node:
        place = 0
        for index, extent in zip(position, self.shape, strict=True):
            if index.terms:
                return self.stored().at(position)
            place = place * extent + index.offset
        return self.values[place]

    def settled(self) -> Array:
        return self

    def moved(self, block: Block) -> Array:
        return Cells(block, self.shape, self.values)


def from_cells(block: Block, shape: Shape, values: Sequence[Node]) -> Array:
    alike = all(value is values[0] for value in values)
    return Uniform(block, shape, values[0]) if alike else Cells(block, shape, values)


def cells(array: Array) -> list[Node]:
    assert is_small(array.shape)
    return [array.at(position) for position in cover(array.shape)]


def tidied(array: Array) -> Array:
    """A small array as its cells, and a deep one in memory."""
    if isinstance(array, Uniform):
        return array
    if is_small(array.shape):
        return from_cells(array.block, array.shape, cells(array))
    return array.stored() if array.depth > _DEEPEST else array


class Stored(Array):
    def __init__(
        self,
        block: Block,
        shape: Shape,
        memory: Node,
        start: Index = ORIGIN,
        strides: Sequence[int] | None = None,
    ) -> None:
        super().__init__(block, shape, memory.dtype)
        self.memory, self.start = memory, start
        self.strides = row_major(shape) if strides is None else strides

    @property
    def is_contiguous(self) -> bool:
        return is_contiguous(self.shape, self.strides)

    @property
    def is_whole(self) -> bool:
        return self.start == ORIGIN and self.is_contiguous

    def at(self, position: Position) -> Node:
        return self.block.load(self.memory, place_of(position, self.start, self.strides))

    def settled(self) -> Array:
        return self

    def in_memory(self) -> "Stored":
        return self

    def moved(self, block: Block) -> Array:
        return Stored(block, self.shape, self.memory, self.start, self.strides)

    def write(self, buffer: Node, start: Index, strides: Sequence[int]) -> list[Node]:
        is_flat = self.is_contiguous and is_contiguous(self.shape, strides)
        if len(self.shape) > 1 and is_flat and self.size > _FITS_REGISTERS:
            return self.reshaped((self.size,)).write(buffer, start, (1,))
        return super().write(buffer, start, strides)

    def view(self, shape: Shape, starts: Position, steps: Steps) -> Array:
        strides = [step and step * self.strides[along] for along, step in steps]
        start = place_of(starts, self.start, self.strides)
        return Stored(self.block, shape, self.memory, start, strides)

    def reshaped(self, shape: Shape) -> Array:
        if self.is_contiguous:
            return Stored(self.block, shape, self.memory, self.start)
        return Reshaped(self, shape)


def is_contiguous(shape: Shape, strides: Sequence[int]) -> bool:
    usual = row_major(shape)
    return all(n == 1 or a == b for n, a, b in zip(shape, strides, usual, strict=True))


class Computed(Array):
    """Its entries follow from those of its `sources`, in the loop of whoever asks for them."""

    def __init__(
        self,
        sources: Sequence[Array],
        shape: Shape,
        dtype: np.dtype,
        entry: Callable[[Position], Node],
    ) -> None:
        super().__init__(sources[0].block, shape, dtype, 1 + max(s.depth for s in sources))
        self._compute, self._work = entry, 0
        self._known: dict[Position, Node] = {}

    def write(self, buffer: Node, start: Index, strides: Sequence[int]) -> list[Node]:
        self._work = -self.size  # Or storing it would ask for it to be stored.
        return super().write(buffer, start, strides)

    def _entry(self, position: Position) -> Node | None:
        if (node := self._known.get(position)) is None:
            self._work += math.prod([axis.data for axis in axes_of(position)])
            if self._work > _MOST_PASSES * self.size:
                return None
            node = self._known[position] = self._compute(position)
        return node


class View(Array):
    """A slice, transpose or broadcast of a lazy array."""

    def __init__(self, source: Array, shape: Shape, starts: Position, steps: Steps) -> None:
        super().__init__(source.block, shape, source.dtype, source.depth + 1)
        self._source, self._starts, self._steps = source, starts, steps

    def settled(self) -> Array:
        if self._copy or (2 * self.size <= self._source.size and not self._source.in_memory()):
            return self.stored()
        return self._source.settled().view(self.shape, self._starts, self._steps)

    def in_memory(self) -> Stored | None:
        if self._copy or not (source := self._source.in_memory()):
            return self._copy
        return source.view(self.shape, self._starts, self._steps).in_memory()

    def moved(self, block: Block) -> Array:
        if isinstance(settled := self.settled(), View):
            return self._source.moved(block).view(self.shape, self._starts, self._steps)
        return settled.moved(block)

    def view(self, shape: Shape, starts: Position, steps: Steps) -> Array:
        own = [self._steps[along] if step else (0, 0) for along, step in steps]
        steps = tuple((along, a * b) for (along, a), (_, b) in zip(own, steps, strict=True))
        return self._source.view(shape, self._in_source(starts), steps)

    def _entry(self, position: Position) -> Node:
        return self._source.at(self._in_source(position))

    def _in_source(self, position: Position) -> Position:
        return stepped(self._starts, self._steps, position)


def stepped(starts: Position, steps: Steps, position: Position) -> Position:
    reached = list(starts)
    for index, (along, step) in zip(position, steps, strict=True):
        if step:
            reached[along] = reached[along].plus(index, step)
    return tuple(reached)


class Reshaped(Array):
    def __init__(self, source: Array, shape: Shape) -> None:
        super().__init__(source.block, shape, source.dtype, source.depth + 1)
        self._source = source

    def at(self, position: Position) -> Node:
        place = place_of(position, ORIGIN, row_major(self.shape))
        if not self.in_memory() and (own := unravelled(place, self._source.shape)) is not None:
            return self._source.at(own)
        return self.stored().at(position)

    def in_memory(self) -> Stored | None:
        source = self._source.in_memory()
        contiguous = source and source.is_contiguous
        return source.reshaped(self.shape).in_memory() if source and contiguous else self._copy

    def buffer(self) -> Node:
        return self._source.buffer()

    def write(self, buffer: Node, start: Index, strides: Sequence[int]) -> list[Node]:
        if is_contiguous(self.shape, strides):
            return self._source.write(buffer, start, row_major(self._source.shape))
        return super().write(buffer, start, strides)

    def reshaped(self, shape: Shape) -> Array:
        return self._source if shape == self._source.shape else Reshaped(self._source, shape)

    def stored(self) -> Stored:
        self._copy = self.in_memory() or Stored(self.block, self.shape, self.buffer())
        return self._copy


class Joined(Array):
    """Pieces that tile the shape, each with the corner where it starts."""

    def __init__(self, shape: Shape, pieces: Sequence[tuple[Shape, Array]]) -> None:
        depth, first = 1 + max(piece.depth for _, piece in pieces), pieces[0][1]
        super().__init__(first.block, shape, first.dtype, depth)
        self.pieces = pieces

    def write(self, buffer: Node, start: Index, strides: Sequence[int]) -> list[Node]:
        if self._copy:
            return self._copy.write(buffer, start, strides)
        stores = []
        for corner, piece in self.pieces:
            offset = sum(at * stride for at, stride in zip(corner, strides, strict=True))
            stores += piece.write(buffer, start.shifted(offset), strides)
        return stores

    def view(self, shape: Shape, starts: Position, steps: Steps) -> Array:
        corners = [stepped(starts, steps, p) for p in (cover(shape)[0], cover(shape)[-1])]
        for corner, piece in self.pieces:
            if all(_holds(corner, piece, position) for position in corners):
                return viewed(piece, shape, _from(corner, starts), steps)
        return super().view(shape, starts, steps)

    def _entry(self, position: Position) -> Node | None:
        for corner, piece in self.pieces:
            if _holds(corner, piece, position):
                return piece.at(_from(corner, position))
        return None


def _holds(corner: Shape, piece: Array, position: Position) -> bool:
    spans = zip(position, corner, piece.shape, strict=True)
    return all(index.within(start, start + extent) for index, start, extent in spans)


def _from(corner: Shape, position: Position) -> Position:
    return tuple(index.shifted(-start) for index, start in zip(position, corner, strict=True))


def viewed(source: Array, shape: Shape, starts: Position, steps: Steps) -> Array:
    same_order = all(step == (at, 1) or shape[at] == 1 for at, step in enumerate(steps))
    if shape == source.shape and same_order:
        return source
    return source.view(shape, starts, steps)
