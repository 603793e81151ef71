"""The graph of a program. A node is one number, or one for each turn of some loops, or a buffer."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

FLAG, WHOLE, REAL = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
COMPARISONS = frozenset(("eq", "ne", "lt", "le", "gt", "ge"))

_NO_AXES: frozenset["Node"] = frozenset()
_numbers = itertools.count(1)
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs,
    "max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or,
    "not": np.invert, "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal,
}  # fmt: skip


class Kind(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Node:
    """Besides arithmetic, `op` is one of these.

    const, axis      `data` is the value, or the extent of a loop
    index            its argument, clamped to be below the extent in `data`
    load, store      `data` is an `Index` into the buffer, which is the first argument
    fold             `data` is an operation, and the axes over which it combines the argument
    table, input     a constant buffer, in `data`; or one of the caller's
    alloc, claim     a buffer to store to: a blank one, or an existing one with no other owner
    fill             that buffer, once the stores among the arguments are done
    pick             one of two buffers
    cond, loop, call `data` is the branches or the body, whose ends are `param` and `result`
    host, library    a call to Python, or to the LAPACK routine that `data` names
    checkpoint       reads the clock, and heeds Ctrl-C
    link             a call through one of the caller's links; `data` is its number and its slots
    """

    __slots__ = "args", "axes", "block", "data", "dtype", "number", "op", "size"

    def __init__(
        self,
        op: str,
        dtype: np.dtype,
        args: tuple["Node", ...] = (),
        data: Any = None,
        block: "Block | None" = None,
        size: int = 0,
    ) -> None:
        self.op, self.dtype, self.args, self.data, self.block = op, dtype, args, data, block
        self.size = size
        """The entries of a buffer. 0 for a number."""
        self.number = next(_numbers)
        """Arguments have lower numbers."""
        axes = _NO_AXES
        for arg in args:
            if arg.axes and arg.axes is not axes:
                axes = axes | arg.axes if axes else arg.axes
        self.axes: frozenset[Node] = axes
        """The loops that the value depends on."""

    @property
    def root(self) -> "Node":
        """The node that owns a buffer's memory."""
        return self.args[0] if self.op == "fill" else self


def in_order(nodes: Iterable[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: node.number)


def constant(value: Any, dtype: np.dtype) -> Node:
    number = dtype.type(value).item()
    return _constant(repr(number), number if number == number else np.nan, dtype)


@lru_cache(maxsize=4096)
def _constant(text: str, value: Any, dtype: np.dtype) -> Node:
    """`text` tells 0.0 from -0.0."""
    return Node("const", dtype, data=value)


@cache
def absent(dtype: np.dtype) -> Node:
    """A zero made from False, as in the seeds of a derivative. As in XLA, it cancels even NaN."""
    return Node("const", dtype, data=0.0)


@cache
def axis(extent: int, rank: int) -> Node:
    """A loop's counter. Equal loops share theirs, and so their values; `rank` tells twins apart."""
    node = Node("axis", WHOLE, data=int(extent))
    node.axes, node.number = frozenset([node]), -(64 * extent + rank)
    return node


def whole_range(node: Node) -> tuple[float, float]:
    """What is known of an integer's value."""
    if node.op == "const":
        return node.data, node.data
    if node.op in ("axis", "index"):
        return 0, node.data - 1
    if node.op == "load" and node.args[0].op == "table":
        return node.args[0].data.range
    limits = np.iinfo(node.dtype)
    if node.op == "convert" and node.args[0].dtype.kind in "iu":
        low, high = whole_range(node.args[0])
        if limits.min <= low and high <= limits.max:
            return low, high
    return limits.min, limits.max


class Index:
    """offset + the sum of stride * term, where each term is an `axis` or an `index` node."""

    __slots__ = "_hash", "offset", "terms"

    def __init__(self, offset: int = 0, terms: tuple[tuple[Node, int], ...] = ()) -> None:
        self.offset, self.terms, self._hash = offset, terms, hash((offset, terms))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self.offset == other.offset and self.terms == other.terms

    def plus(self, other: "Index", times: int = 1) -> "Index":
        offset = self.offset + times * other.offset
        if not (other.terms and times):
            return self if offset == self.offset else Index(offset, self.terms)
        if not self.terms:
            if times == 1 and not self.offset:
                return other
            return Index(offset, tuple([(term, times * stride) for term, stride in other.terms]))
        strides = dict(self.terms)
        for term, stride in other.terms:
            strides[term] = strides.get(term, 0) + times * stride
        return Index(offset, tuple((t, strides[t]) for t in in_order(strides) if strides[t]))

    def shifted(self, by: int) -> "Index":
        return Index(self.offset + by, self.terms) if by else self

    def within(self, start: int, stop: int) -> bool:
        low = high = self.offset
        for term, stride in self.terms:
            reach = stride * (term.data - 1)
            low, high = low + min(reach, 0), high + max(reach, 0)
        return start <= low and high < stop


ORIGIN = Index()


class Block:
    """Code without branches: a function, a branch, or the body of a loop. It builds the nodes."""

    def __init__(self) -> None:
        self.params: list[Node] = []
        self.results: list[Node] = []
        self.loop: Node | None = None
        """If it is a loop's body. Then the last result tells whether to go on."""
        self.ordered: list[Node] = []
        """Calls with effects, and what holds them. All of them run, and in this order."""
        self._known: dict[tuple[Any, ...], Node] = {}

    def node(
        self, op: str, dtype: np.dtype, args: Iterable[Node] = (), data: Any = None, size: int = 0
    ) -> Node:
        """A node that runs once, and is never merged with another."""
        node = Node(op, dtype, tuple(args), data, self, size)
        node.axes = _NO_AXES
        return node

    def compute(self, op: str, *args: Node) -> Node:
        if simpler := _simplified(self, op, args):
            return simpler
        return self._shared(op, FLAG if op in COMPARISONS else args[-1].dtype, args)

    def convert(self, value: Node, dtype: np.dtype) -> Node:
        if value.dtype == dtype:
            return value
        if value.op != "const" or (value.dtype.kind == "f" and dtype.kind in "iu"):
            return self._shared("convert", dtype, (value,))
        if value.dtype == FLAG and dtype.kind == "f" and not value.data:
            return absent(dtype)
        return constant(np.asarray(value.data, value.dtype).astype(dtype), dtype)

    def reinterpret(self, value: Node, dtype: np.dtype) -> Node:
        return self._shared("bitcast", dtype, (value,))

    def clamped(self, value: Node, extent: int) -> Index:
        """No index can leave its array, whatever the numbers are."""
        if value.op == "const" or extent == 1:
            return Index(min(max(value.data, 0), extent - 1) if extent > 1 else 0)
        return Index(0, ((self._shared("index", WHOLE, (value,), extent), 1),))

    def value_of(self, index: Index) -> Node:
        value = constant(index.offset, WHOLE)
        for term, stride in index.terms:
            value = self.compute("add", value, self.compute("mul", term, constant(stride, WHOLE)))
        return value

    def load(self, buffer: Node, place: Index) -> Node:
        if buffer.op == "table" and not place.terms:
            return constant(buffer.data.values[place.offset], buffer.dtype)
        args = (buffer, *[term for term, _ in place.terms])
        return self._shared("load", buffer.dtype, args, place)

    def store(self, buffer: Node, place: Index, value: Node, *rule: Any) -> Node:
        """A `rule` is the loops' axes, an operation that combines with the old value, and a flag.

        Such a store takes its turns in order, and only those where the flag is true.
        """
        terms = [term for term, _ in place.terms]
        axes, combine, wanted = rule or (_NO_AXES.union(*(t.axes for t in terms)), None, TRUE)
        node = self.node("store", value.dtype, (buffer, value, wanted, *terms), (place, combine))
        node.axes = frozenset(axes)
        return node

    def fold(self, op: str, value: Node, axes: tuple[Node, ...]) -> Node:
        if not axes or value is absent(value.dtype):
            return value
        node = self._shared("fold", value.dtype, (value,), (op, axes))
        node.axes = value.axes.difference(axes)
        return node

    def _shared(self, op: str, dtype: np.dtype, args: tuple[Node, ...], data: Any = None) -> Node:
        key = op, dtype, args, data
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Node(op, dtype, args, data, self)
        return node


TRUE, FALSE = Node("const", FLAG, data=True), Node("const", FLAG, data=False)


def _simplified(block: Block, op: str, args: tuple[Node, ...]) -> Node | None:
    """Only what holds for NaN and infinity too."""
    first, last = args[0], args[-1]
    if op == "select":
        if first.op == "const" or args[1] is last:
            return args[1] if first.data is True else last
        return None
    if first.op != "const" and last.op != "const":
        return None
    dtype = first.dtype
    if dtype.kind == "f" and (zero := absent(dtype)) in args:
        if op == "mul" or (first is zero and op in ("div", "neg")):
            return zero
        if op == "add" or (op == "sub" and last is zero):
            return first if last is zero else last
    if first.op == last.op and op in _FOLDS:
        with np.errstate(all="ignore"):
            value = _FOLDS[op](*[np.asarray(arg.data, dtype) for arg in args])
        return constant(value, value.dtype)
    known, other = (first, last) if last.op != "const" else (last, first)
    if op in ("and", "or") and dtype == FLAG:
        return other if known.data == (op == "and") else known
    if op == "add" or (op == "sub" and known is last):
        return other if known.data == 0 else None
    if op == "mul" or (op == "div" and known is last):
        return other if known.data == 1 else None
    if op in ("lt", "ge") and dtype.kind in "iu" and known is last:
        low, high = whole_range(first)
        if high < known.data or low >= known.data:
            return constant((high < known.data) == (op == "lt"), FLAG)
    return None
