"""Branches, loops and calls. An array crosses their ends as its cells, or as one buffer."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.native.front.arrays import Array, Stored, cells, filled, from_cells
from nlpfilter.native.front.movement import empty
from nlpfilter.native.front.shapes import is_small, row_major
from nlpfilter.native.ir.graph import FLAG, ORIGIN, Block, Kind, Node

Body = Callable[[Block, list[Array]], list[Array]]


def kinds_of(arrays: Sequence[Any]) -> list[Kind]:
    return [Kind(tuple(array.shape), np.dtype(array.dtype)) for array in arrays]


def packed(arrays: Sequence[Array]) -> list[Node]:
    return [node for a in arrays for node in (cells(a) if is_small(a.shape) else [a.buffer()])]


def unpacked(block: Block, kinds: Sequence[Kind], nodes: Sequence[Node]) -> list[Array]:
    given, arrays = iter(nodes), list[Array]()
    for shape, dtype in kinds:
        if 0 in shape:
            arrays.append(empty(block, shape, dtype))
        elif is_small(shape):
            arrays.append(from_cells(block, shape, [next(given) for _ in range(math.prod(shape))]))
        else:
            arrays.append(Stored(block, shape, next(given)))
    return arrays


def _ends(block: Block, op: str, kinds: Sequence[Kind], *control: Node) -> list[Node]:
    def slots() -> Iterator[tuple[np.dtype, int]]:
        for shape, dtype in kinds:
            size = math.prod(shape)
            yield from [(dtype, 0)] * size if is_small(shape) else [(dtype, size)]

    return [block.node(op, dtype, control, at, size) for at, (dtype, size) in enumerate(slots())]


def _holding(block: Block, op: str, args: Sequence[Node], bodies: Any) -> Node:
    node = block.node(op, FLAG, args, bodies)
    if any(body.ordered for body in (bodies if op == "cond" else [bodies])):
        block.ordered.append(node)
    return node


def with_params(kinds: Sequence[Kind]) -> tuple[Block, list[Array]]:
    block = Block()
    block.params = _ends(block, "param", kinds)
    return block, unpacked(block, kinds, block.params)


def branch(block: Block, which: Node, bodies: Sequence[Body], given: list[Array]) -> list[Array]:
    if which.op == "const":
        return bodies[min(max(int(which.data), 0), len(bodies) - 1)](block, given)
    branches = tuple(Block() for _ in bodies)
    for inner, body in zip(branches, bodies, strict=True):
        results = body(inner, [array.moved(inner) for array in given])
        inner.results = packed(results)
    kinds = kinds_of(results)
    ends = _ends(block, "result", kinds, _holding(block, "cond", (which,), branches))
    for at, same in enumerate(zip(*(inner.results for inner in branches), strict=True)):
        if all(node is same[0] for node in same):
            ends[at] = same[0]
    return unpacked(block, kinds, ends)


def repeat(
    block: Block,
    goes_on: Callable[[Block, list[Array], list[Array]], Node],
    step: Callable[[Block, list[Array], list[Array]], list[Array]],
    fixed: list[Array],
    state: list[Array],
) -> list[Array]:
    """Both functions take the block that they are in, what is `fixed`, and the state."""
    first = goes_on(block, fixed, state)
    if first.op == "const" and not first.data:
        return state
    kinds = kinds_of(state)
    body, before = with_params(kinds)
    inside = [array.moved(body) for array in fixed]
    after = step(body, inside, before)
    body.results = [*packed(after), goes_on(body, inside, after)]
    starts = packed(state)
    body.loop = _holding(block, "loop", (*starts, first), body)
    ends = _ends(block, "result", kinds, body.loop)
    for at, param in enumerate(body.params):
        if body.results[at] is param:
            ends[at] = starts[at]
    return unpacked(block, kinds, ends)


class Function(NamedTuple):
    body: Block
    results: list[Kind]


def call(block: Block, function: Function, arguments: Sequence[Array]) -> list[Array]:
    node = _holding(block, "call", packed(arguments), function.body)
    return unpacked(block, function.results, _ends(block, "result", function.results, node))


def call_library(
    block: Block, name: str, given: list[Array], written: Sequence[int]
) -> list[Array]:
    """The routine gets each argument's address. Those that it overwrites are copies."""

    def copy(array: Array) -> Node:
        blank = block.node("alloc", array.dtype, size=array.size)
        return filled(blank, array.write(blank, ORIGIN, row_major(array.shape)), array.shape).memory

    buffers = [copy(array) if at in written else array.buffer() for at, array in enumerate(given)]
    node = block.node("library", FLAG, buffers, name)
    return [filled(buffers[at].root, [node], given[at].shape) for at in written]


def call_host(
    block: Block, number: int, given: Sequence[Array], kinds: list[Kind], ordered: bool
) -> list[Array]:
    """Python gets the address of each argument and result that has entries."""
    return _call_out(block, "host", number, given, kinds, ordered)


def read_clock(block: Block, after: Sequence[Array], kinds: list[Kind]) -> list[Array]:
    return _call_out(block, "checkpoint", None, after, kinds)


def call_link(block: Block, number: int, given: Sequence[Array], kinds: list[Kind]) -> list[Array]:
    slots = [[math.prod(kind.shape) for kind in side] for side in (kinds_of(given), kinds)]
    return _call_out(block, "link", (number, *slots), given, kinds)


def _call_out(
    block: Block,
    op: str,
    data: Any,
    given: Sequence[Array],
    kinds: list[Kind],
    ordered: bool = False,
) -> list[Array]:
    blanks = [block.node("alloc", dtype, size=math.prod(shape)) for shape, dtype in kinds]
    buffers = [array.buffer() for array in given if array.size] + [b for b in blanks if b.size]
    node = block.node(op, FLAG, buffers, data)
    block.ordered += [node] * ordered
    return [
        filled(blank, [node], kind.shape) if blank.size else empty(block, *kind)
        for blank, kind in zip(blanks, kinds, strict=True)
    ]
