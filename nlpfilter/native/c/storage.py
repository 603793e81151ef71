"""How much memory a program can need, worked out before it runs.

A buffer that never gets another owner has a fixed place. The others come from a pool, which has a
list for each size, and never holds more buffers of a size than there are owners who might have one.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nlpfilter.native.ir.graph import Node
from nlpfilter.native.ir.liveness import Liveness

ALIGNMENT = HEADER_BYTES = 32


class Room(NamedTuple):
    """Memory keeps one type, as C's rules on aliasing ask."""

    dtype: np.dtype
    bytes: int


def room_for(buffer: Node) -> Room:
    return Room(buffer.dtype, -(-buffer.size * buffer.dtype.itemsize // ALIGNMENT) * ALIGNMENT)


def possible_rooms(liveness: Liveness) -> dict[Node, set[Room]]:
    """Where each buffer may lie. That can be the start of a larger one."""
    heirs: dict[Node, list[Node]] = defaultdict(list)
    for node in liveness.live:
        for source, heir in _handovers(node, liveness):
            heirs[source.root].append(heir)
    rooms: dict[Node, set[Room]] = defaultdict(set)
    for first in liveness.live:
        if first.op in ("alloc", "input", "claim"):
            room, waiting = room_for(first), [first]
            while waiting:
                if room not in rooms[node := waiting.pop()]:
                    rooms[node].add(room)
                    waiting += heirs[node]
    return rooms


def _handovers(node: Node, liveness: Liveness) -> list[tuple[Node, Node]]:
    if node.op in ("claim", "pick"):
        return [(arg, node) for arg in node.args]
    if node.op == "call":
        return [*zip(node.args, node.data.params, strict=True)]
    if node.op == "loop":
        body, params = node.data, node.data.params
        starts = [(node.args[at], params[at]) for at in liveness.started[node]]
        turns = [(body.results[at], params[at]) for at in liveness.wanted[body] - {len(params)}]
        return starts + turns + [(params[at], end) for at, end in liveness.ends[node].items()]
    if node.op == "result" and (control := node.args[0]).op != "loop":
        bodies = control.data if control.op == "cond" else [control.data]
        return [(body.results[node.data], node) for body in bodies]
    return []


class Needs:
    """Those of one function, with the functions that it calls."""

    def __init__(self, rooms: dict[Node, set[Room]]) -> None:
        self._rooms = rooms
        self.pooled: Counter[Room] = Counter()
        self.below: Counter[np.dtype] = Counter()
        """The bytes of the callees' fixed places. Its own come after them."""
        self.own: Counter[np.dtype] = Counter()
        self._places: dict[Node, int] = {}

    def take(self, more: Counter[Room], owners: Iterable[set[Node]]) -> None:
        held = Counter(room for each in owners for owner in each for room in self._rooms[owner])
        self.pooled |= Counter({room: held[room] + count for room, count in more.items()})

    def call(self, callee: "Needs", owners: Iterable[set[Node]]) -> None:
        self.take(callee.pooled, owners)
        self.below |= callee.below + callee.own

    def place(self, buffer: Node) -> int:
        """The first gap that it fits in, in bytes."""
        start, size = 0, room_for(buffer).bytes
        for other in sorted(self._places, key=self._places.__getitem__):
            if other.dtype == buffer.dtype and self._places[other] < start + size:
                start = self._places[other] + room_for(other).bytes
        self._places[buffer] = start
        self.own[buffer.dtype] = max(self.own[buffer.dtype], start + size)
        return start

    def vacate(self, buffer: Node) -> None:
        del self._places[buffer]
