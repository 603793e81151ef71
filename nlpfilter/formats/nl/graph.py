"""A file's expressions as one graph, whose nodes have two operands that come before them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlpfilter.formats.nl.codes import Letter, Op
from nlpfilter.formats.nl.header import Header
from nlpfilter.formats.nl.scanner import Contents
from nlpfilter.native.procedures import Floats, Int32s, Ints, Kernel

_RECENT = 8191
"""So many nodes are remembered, for a subexpression that is written out again."""


class Graph(NamedTuple):
    """The variables come first, and then a zero, which stands in for a missing operand."""

    variables: int
    op: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray
    """Of the numbers. That of a text is its item."""
    roots: np.ndarray
    """The node of each row, and then the objective's."""
    calls: np.ndarray
    """For each call of an imported function: which one, how many arguments, and its `slot`.

    The call stands in the graph as its quadratic Taylor model, which has the same value and
    derivatives. The nodes before the slot hold the arguments. Those from it on are numbers that
    the function fills in: the value, the gradient and the Hessian's triangle.
    """


def link(header: Header, contents: Contents, objective: int) -> Graph:
    """The graph of the rows and of one objective. With an index that none has, that is zero."""
    n, kind = header.variables, contents.kind
    arguments = contents.index[kind == Op.CALL].astype(np.int64)
    room = n + 1 + 6 * kind.size + int(((arguments + 3) ** 2).sum()) * 2
    op, left, right = (np.empty(room, np.int32) for _ in range(3))
    op[:n], left[:n], right[:n] = Op.VARIABLE, n, n
    linker = _Linker(
        contents.letter, contents.subject, contents.count, contents.first, kind, contents.index,
        contents.number, contents.number.view(np.int64), op, left, right, np.zeros(room),
        np.full(header.rows + 1, n, np.int32), np.arange(n + header.definitions, dtype=np.int32),
        np.empty(kind.size, np.int32), np.empty(3 * arguments.size, np.int32),
        np.zeros(_RECENT, np.int32), zero=n, size=n,
    )  # fmt: skip
    linker.run(linker.link, objective, work=kind.size)
    nodes = (column[: linker.size].copy() for column in (op, left, right, linker.value))
    calls = linker.calls[: 3 * linker.call_count].reshape(-1, 3)
    return Graph(n, *nodes, linker.roots, calls)  # type: ignore[call-arg]


@dataclass(eq=False)
class _Linker(Kernel):
    letter: Int32s
    subject: Int32s
    count: Int32s
    first: Int32s
    kind: Int32s
    index: Int32s
    number: Floats
    bits: Ints
    """Of the numbers."""
    op: Int32s
    left: Int32s
    right: Int32s
    value: Floats
    roots: Int32s
    node_of: Int32s
    """For each variable, the defined ones too."""
    stack: Int32s
    calls: Int32s
    recent: Int32s
    """Nodes, by a hash of what they hold."""
    zero: int
    size: int
    depth: int = 0
    call_count: int = 0

    def link(self, objective: int) -> None:
        self.constant(0)
        for segment in range(len(self.letter)):
            letter, subject = self.letter[segment], self.subject[segment]
            start, end = self.first[segment], self.first[segment + 1]
            if letter == Letter.ROW:
                self.roots[subject] = self.expression(start, end)
            elif letter == Letter.OBJECTIVE and subject == objective:
                self.roots[len(self.roots) - 1] = self.expression(start, end)
            elif letter == Letter.DEFINITION:
                total = self.expression(start + self.count[segment], end)
                for item in range(start, start + self.count[segment]):
                    factor, variable = self.constant(self.number[item]), self.index[item]
                    total = self.plus(total, self.node(Op.MULTIPLY, factor, self.node_of[variable]))
                self.node_of[self.zero + subject] = total

    def expression(self, start: int, end: int) -> int:
        """Read backwards, an operator finds its operands on the stack."""
        for item in range(end - 1, start - 1, -1):
            kind, operands = int(self.kind[item]), 0
            if kind == Op.VARIABLE:
                node = self.node_of[self.index[item]]
            elif kind == Op.NUMBER:
                node = self.shared_constant(item)
            elif kind == Op.TEXT:
                node = self.append(Op.TEXT, self.zero, self.zero)
                self.value[node] = item
            else:
                operands = self.index[item]
                node = self.call(operands) if kind == Op.CALL else self.apply(kind, operands)
            self.depth += 1 - operands
            self.stack[self.depth - 1] = node
            if kind == Op.CALL:
                self.calls[3 * self.call_count - 3] = item
        self.depth -= 1
        return self.stack[self.depth]

    def apply(self, op: int, operands: int) -> int:
        a = self.operand(0) if operands else self.zero
        b = self.operand(1) if operands > 1 else self.zero
        match op:
            case Op.SUM | Op.COUNT:
                return self.fold(Op.ADD, operands)
            case Op.MIN | Op.MAX:
                return self.fold(op, operands)
            case Op.FORALL | Op.EXISTS:
                return self.fold(Op.AND if op == Op.FORALL else Op.OR, operands)
            case Op.POWER | Op.CONSTANT_POWER | Op.CONSTANT_BASE:
                if self.op[b] == Op.NUMBER and self.value[b] == 2:
                    return self.node(Op.SQUARE, a, self.zero)
                return self.node(Op.POWER, a, b)
            case Op.EXCESS:
                return self.node(Op.MAX, self.node(Op.SUBTRACT, a, b), self.zero)
            case Op.IF | Op.IMPLIES:
                taken = self.node(Op.WHEN, b, a)
                return self.node(Op.ADD, taken, self.node(Op.UNLESS, self.operand(2), a))
            case Op.IFF:
                untrue = self.node(Op.NOT, a, self.zero)
                return self.node(Op.EQ, untrue, self.node(Op.NOT, b, self.zero))
            case Op.ATLEAST | Op.NOT_ATLEAST:
                return self.node(Op.LE if op == Op.ATLEAST else Op.GT, a, b)
            case Op.ATMOST | Op.NOT_ATMOST:
                return self.node(Op.GE if op == Op.ATMOST else Op.LT, a, b)
            case Op.EXACTLY | Op.NOT_EXACTLY:
                return self.node(Op.EQ if op == Op.EXACTLY else Op.NE, a, b)
            case Op.NUMBEROF:
                total = self.zero
                for i in range(1, operands):
                    total = self.plus(total, self.node(Op.EQ, a, self.operand(i)))
                return total
            case Op.PIECEWISE:
                return self.piecewise(operands)
        return self.node(op, a, b)

    def fold(self, op: int, operands: int) -> int:
        total = self.operand(0) if operands else self.zero
        for i in range(1, operands):
            total = self.node(op, total, self.operand(i))
        return total

    def piecewise(self, operands: int) -> int:
        """A sum of ramps, each of which is zero at zero."""
        x = self.operand(operands - 1)
        total = self.node(Op.MULTIPLY, self.operand(0), x)
        for i in range(1, operands - 1, 2):
            corner = self.operand(i)
            at_zero = self.node(Op.MAX, corner, self.zero)
            ramp = self.node(Op.SUBTRACT, self.node(Op.MAX, corner, x), at_zero)
            bend = self.node(Op.SUBTRACT, self.operand(i + 1), self.operand(i - 1))
            total = self.plus(total, self.node(Op.MULTIPLY, bend, ramp))
        return total

    def call(self, operands: int) -> int:
        for i in range(operands):
            self.append(Op.HELD, self.operand(i), self.zero)
        slot = self.constant(np.nan)
        for i in range(operands):
            for _ in range(i + 2):
                self.constant(0)
        self.calls[3 * self.call_count + 1], self.calls[3 * self.call_count + 2] = operands, slot
        self.call_count += 1
        moves = self.size
        for i in range(operands):
            self.append(Op.SUBTRACT, self.operand(i), slot - operands + i)
        total, curvature = slot, slot + 1 + operands
        for i in range(operands):
            slope = slot + 1 + i
            for j in range(i + 1):
                slope = self.node(Op.ADD, slope, self.node(Op.MULTIPLY, curvature, moves + j))
                curvature += 1
            total = self.node(Op.ADD, total, self.node(Op.MULTIPLY, slope, moves + i))
        return total

    def plus(self, total: int, term: int) -> int:
        return term if total == self.zero else self.node(Op.ADD, total, term)

    def operand(self, position: int) -> int:
        return self.stack[self.depth - 1 - position]

    def constant(self, value: float) -> int:
        self.value[self.size] = value
        return self.append(Op.NUMBER, self.zero, self.zero)

    def shared_constant(self, item: int) -> int:
        bits = int(self.bits[item])
        place = (-1 - bits if bits < 0 else bits) % _RECENT
        known = self.recent[place]
        if self.op[known] != Op.NUMBER or self.value[known] != self.number[item]:
            self.recent[place] = self.constant(self.number[item])
        return self.recent[place]

    def node(self, op: int, left: int, right: int) -> int:
        place = (int(op) + 97 * int(left) + 2731 * int(right)) % _RECENT
        known = self.recent[place]
        if self.op[known] != op or self.left[known] != left or self.right[known] != right:
            self.recent[place] = self.append(op, left, right)
        return self.recent[place]

    def append(self, op: int, left: int, right: int) -> int:
        self.op[self.size], self.left[self.size], self.right[self.size] = op, left, right
        self.size += 1
        return self.size - 1
