"""JAX's scan: a loop that takes a row of some arrays in each turn, and gives a row of others."""

import math
from typing import NamedTuple

from nlpfilter.native.front.arrays import Array, Stored, Uniform, tidied
from nlpfilter.native.front.control import Body, Kind, repeat
from nlpfilter.native.front.indexing import dynamic_slice
from nlpfilter.native.front.movement import empty, overwritten, reshape
from nlpfilter.native.front.shapes import is_small
from nlpfilter.native.ir.graph import ORIGIN, WHOLE, Block, Node, constant


class Scan(NamedTuple):
    body: Body
    length: int
    reverse: bool
    outputs: list[Kind]

    def run(
        self,
        block: Block,
        shared: list[Array],
        carry: list[Array],
        inputs: list[Array],
        unrolled: bool,
    ) -> list[Array]:
        """The last carry, and then the outputs. The loop's state ends with its counter."""
        split, carried, one = len(shared), len(carry), constant(1, WHOLE)

        def goes_on(block: Block, fixed: list[Array], state: list[Array]) -> Node:
            return block.compute("lt", state[-1].at(()), constant(self.length, WHOLE))

        def step(block: Block, fixed: list[Array], state: list[Array]) -> list[Array]:
            row = count = state[-1].at(())
            if self.reverse:
                row = block.compute("sub", constant(self.length - 1, WHOLE), count)
            rows = [_row(array, row) for array in fixed[split:]]
            results = self.body(block, fixed[:split] + state[:carried] + rows)
            stacks = zip(state[carried:-1], results[carried:], strict=True)
            following = Uniform(block, (), block.compute("add", count, one))
            return [*results[:carried], *(_with_row(*pair, row) for pair in stacks), following]

        blanks = [_blank(block, kind) for kind in self.outputs]
        state = [*carry, *blanks, Uniform(block, (), constant(0, WHOLE))]
        if not unrolled:
            return repeat(block, goes_on, step, shared + inputs, state)[:-1]
        for _ in range(self.length):
            state = step(block, shared + inputs, state)
        return state[:-1]


def _blank(block: Block, kind: Kind) -> Array:
    if is_small(kind.shape):
        return empty(block, *kind)
    size = math.prod(kind.shape)
    return Stored(block, kind.shape, block.node("alloc", kind.dtype, size=size))


def _row(stack: Array, row: Node) -> Array:
    block, shape = stack.block, stack.shape[1:]
    if 0 in shape:
        return empty(block, shape, stack.dtype)
    starts = [Uniform(block, (), at) for at in (row, *[constant(0, WHOLE)] * len(shape))]
    return tidied(reshape(dynamic_slice((1, *shape), stack, *starts), shape))


def _with_row(stack: Array, values: Array, row: Node) -> Array:
    if not stack.size:
        return stack
    corner = stack.block.clamped(row, stack.shape[0]), *[ORIGIN] * len(values.shape)
    return tidied(overwritten(stack, reshape(values, (1, *values.shape)), corner))
