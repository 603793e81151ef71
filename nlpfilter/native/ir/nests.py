"""Loop nests: the stores and folds that share their loops, and the axis that vectors run along."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nlpfilter.native.ir.graph import ORIGIN, WHOLE, Block, Index, Node, in_order
from nlpfilter.native.ir.operations import FROM_LIBRARY
from nlpfilter.native.ir.sizes import is_open

WIDTH = 8
"""The same on every machine, so that sums are too. LLVM splits a vector that is too wide."""
WIDEST_SHUFFLED = 4
"""Up to this stride, loading all the entries and picking some beats loading one by one."""
NO_LANE = Node("axis", WHOLE, data=1)
_WIDEST_ACCUMULATOR = 32
_SHORT_SUM = 32
_LARGEST_COPIED = 2**16
_COSTS = {"div": 4.0, "sqrt": 6.0, "load": 1.0} | dict.fromkeys(FROM_LIBRARY, 20.0)
_WORTH_KEEPING = 5.0
"""What a value must cost for a later nest to read it from memory, rather than compute it again."""


class Nest(NamedTuple):
    tasks: list[Node]
    nodes: list[Node]
    """All that varies within the loops, in order."""
    reloads: dict[Node, Node]
    """The loads that stand in for values that an earlier nest has kept."""
    outer: tuple[Node, ...]
    inner: tuple[Node, ...]
    """The axes of the folds that each turn of the outer loops takes."""
    lane: Node
    width: int


def is_nested(task: Node) -> bool:
    return task.op == "fold" or bool(task.axes)


def varying(tasks: Iterable[Node], stop: Iterable[Node] = ()) -> tuple[set[Node], set[Node]]:
    """The nodes that vary within the tasks' loops, and those that they read from outside."""
    inside, outside = set(stop), set()
    waiting = [arg for task in tasks for arg in task.args]
    while waiting:
        node = waiting.pop()
        if not node.axes:
            outside.add(node)
        elif node not in inside:
            inside.add(node)
            waiting += node.args
    return inside, outside


def loops_of(task: Node) -> tuple[frozenset[Node], tuple[Node, ...], Node | None]:
    """Tasks that agree in this can share a nest. One that must keep its order shares with none."""
    if task.op == "fold":
        return frozenset(task.data[1]), (), None
    value = task.args[1]
    inner = value.data[1] if value.op == "fold" and value.axes else ()
    return task.axes, inner, task.args[0] if task.data[1] or inner else None


def make_nest(tasks: list[Node], reloads: dict[Node, Node], repeatable: bool) -> Nest:
    """If `repeatable`, short sums run term by term, however many of them there are."""
    axes, inner, _ = loops_of(tasks[0])
    nodes = in_order(varying(tasks, reloads)[0])
    accesses = [reloads.get(node, node) for node in (*nodes, *tasks)]
    accesses = [node for node in accesses if node.op in ("load", "store")]
    lane, width = NO_LANE, 1
    if not any(task.op == "store" and task.data[1] for task in tasks):
        widths = {axis: min(axis.data, WIDTH) for axis in (*in_order(axes), *inner)}
        if inner:
            widths |= {
                axis: min(axis.data, _WIDEST_ACCUMULATOR) for axis in axes if not is_open(axis.data)
            }
        if repeatable and axes:
            widths = {a: w for a, w in widths.items() if a not in inner or a.data > _SHORT_SUM}
        costs = {a: _vector_cost(a, w, nodes, accesses, a in inner) for a, w in widths.items()}
        best = min(costs, key=costs.__getitem__)
        # Vector code is longer, so it has to gain clearly.
        if costs[best] < 0.75 * (sum(_COSTS.get(n.op, 0.5) for n in nodes) + len(tasks)):
            lane, width = best, widths[best]

    def outermost_first(axes: Iterable[Node]) -> tuple[Node, ...]:
        reach = lambda axis: sum(abs(stride(node, axis) or 0) for node in accesses)
        return tuple(sorted(in_order(axes), key=lambda axis: (axis is lane, -reach(axis))))

    return Nest(tasks, nodes, reloads, outermost_first(axes), outermost_first(inner), lane, width)


def place_of(access: Node) -> Index:
    return access.data if access.op == "load" else access.data[0]


def stride(access: Node, axis: Node) -> int | None:
    """How far a load or store moves with each turn. None if it jumps about."""
    moving = [(term, step) for term, step in place_of(access).terms if axis in term.axes]
    if any(term is not axis for term, _ in moving):
        return None
    return sum(step for _, step in moving)


def _vector_cost(
    axis: Node, width: int, nodes: Sequence[Node], accesses: Sequence[Node], folded: bool
) -> float:
    """For each entry, in units of a scalar load."""
    registers, cost = math.ceil(width / WIDTH), 0.0
    for node in nodes:
        if node.op != "load":
            times = width if node.op in FROM_LIBRARY else registers
            cost += _COSTS.get(node.op, 0.5) * (times if axis in node.axes else 1)
    for access in accesses:
        step = stride(access, axis)
        if is_open(axis.data) and not _stays_near(access, axis):
            return math.inf
        if step in (0, 1):
            cost += registers if step else 1
        elif is_shuffled(access, step, width):
            cost += 2 * (step or 0)
        else:
            cost += (1.5 if step else 2.5) * width
    turns = math.ceil(axis.data / width)
    return (turns * cost + 6 * folded * len(accesses) ** 0.5) / axis.data


def _stays_near(access: Node, axis: Node) -> bool:
    """Whether the lanes past the end of an open axis keep within the slack of their buffer."""
    if access.op == "store":
        return stride(access, axis) == 1
    own = dict(place_of(access).terms).get(axis, 0)
    return not own or stride(access, axis) == 1


def may_be_lent(buffer: Node) -> bool:
    """Whether it is the caller's own array, unless it gets another owner."""
    return buffer.op == "input" or (buffer.op == "table" and buffer.size > _LARGEST_COPIED)


def is_shuffled(access: Node, step: int | None, width: int) -> bool:
    """It reads past the last entry, for which the caller's own arrays have no room."""
    return (
        access.op == "load"
        and not may_be_lent(access.args[0])
        and width == WIDTH
        and 1 < (step or 0) <= WIDEST_SHUFFLED
    )


class Keeper:
    """Lets the nests of a block hand costly values on to later ones."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self._makers: dict[Node, list[Node]] = {}
        self._costs: dict[Node, float] = {}
        self._stored: dict[Node, Node] = {}

    def reloads(self, tasks: list[Node]) -> dict[Node, Node]:
        """Call it for each nest in turn. It adds stores to the earlier lists of tasks."""
        axes, _, apart = loops_of(tasks[0])
        found, seen = {}, set()
        waiting = [arg for task in tasks for arg in task.args]
        while waiting:
            node = waiting.pop()
            if not node.axes or node in seen:
                continue
            seen.add(node)
            least = 1.0 if node in self._stored else _WORTH_KEEPING
            if node in self._makers and self._costs[node] > least:
                found[node] = self._kept(node)
            else:
                waiting += node.args
        for node in in_order(seen):
            cost = 0.0 if node in found else sum(self._costs.get(arg, 0.0) for arg in node.args)
            if node not in self._makers:
                self._costs[node] = min(cost + _COSTS.get(node.op, 0.5), 1e3)
                if node.axes == axes and not apart:
                    self._makers[node] = tasks
        for task in tasks:
            if task.args[0].op == "alloc" and task.args[1].axes == axes and not apart:
                self._stored.setdefault(task.args[1], task)
        return found

    def _kept(self, value: Node) -> Node:
        if value not in self._stored:
            place, size = ORIGIN, 1
            for axis in in_order(value.axes):
                place, size = place.plus(Index(0, ((axis, 1),)), size), size * axis.data
            buffer = self._block.node("alloc", value.dtype, size=size)
            self._stored[value] = self._block.store(buffer, place, value)
            self._makers[value].append(self._stored[value])
        store = self._stored[value]
        return self._block.load(store.args[0], store.data[0])
