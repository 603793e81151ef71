"""Which derivatives of a graph exist, and the lists that its sweeps run through.

A *station* is a node whose sparse gradient is kept: a variable, a root, a node that several others
use, or an operand of a curved node. Between stations the graph is a tree, so one reverse sweep
gives each station's slope along the edges to the stations below it. The Hessian is a sum of
*terms*, one for each second partial of each node: a weight times the outer product of two kept
gradients.

Edge 2 i joins node i to its left operand, and 2 i + 1 to its right one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlpfilter.formats.nl.codes import STEPS, UNARY_CURVES, Op, marks
from nlpfilter.formats.nl.graph import Graph
from nlpfilter.native.procedures import Int32s, Kernel

MOST_ENTRIES = 100_000_000
"""Of the Hessian, and of the kept gradients."""

_CURVED = (
    marks(*UNARY_CURVES, Op.POWER, Op.ATAN2),
    marks(Op.MULTIPLY, Op.DIVIDE, Op.POWER, Op.ATAN2),
    marks(Op.DIVIDE, Op.POWER, Op.ATAN2),
)
"""The operators with a second partial in left and left, left and right, and right and right."""


class TooDense(MemoryError):
    """Derivatives that have more than `MOST_ENTRIES` entries."""


class Lists(NamedTuple):
    """List i is `members[start[i]:start[i + 1]]`."""

    start: np.ndarray
    members: np.ndarray

    @classmethod
    def grouped(cls, keys: np.ndarray, members: np.ndarray, count: int) -> "Lists":
        """List i holds the members whose key is i, in rising order."""
        ordered = np.sort(keys.astype(np.int64) << 32 | members).astype(np.int32)
        return cls(_starts(np.bincount(keys, minlength=count)), ordered)

    def owners(self) -> np.ndarray:
        """The list that each member is in."""
        return np.repeat(np.arange(len(self.start) - 1, dtype=np.int32), np.diff(self.start))

    def places(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each member of the chosen lists: its list's index in `chosen`, and its own place."""
        sizes = self.start[chosen + 1] - self.start[chosen]
        if sizes.sum() > 4 * MOST_ENTRIES:
            raise TooDense
        which = np.repeat(np.arange(len(chosen), dtype=np.int32), sizes)
        shift = self.start[chosen] - _starts(sizes)[:-1]
        return which, np.arange(len(which), dtype=np.int32) + shift[which]


class FirstOrder(NamedTuple):
    moving: np.ndarray
    """The nodes, other than variables, that depend on a variable and that a root depends on."""
    is_active: np.ndarray
    parent_edge: np.ndarray
    """-1 for a station."""
    stations: np.ndarray
    edges: Lists
    """For each station, the edges that lead from its tree to other stations."""
    targets: np.ndarray
    gradients: Lists
    """For each station, the variables that it depends on."""


class SecondOrder(NamedTuple):
    """Row i of the Hessian sums, over its *shares*, a weight times a slope times a gradient."""

    pattern: Lists
    share_start: np.ndarray
    share_weight: np.ndarray
    """Three weights stand for each node of `moving`."""
    share_slope: np.ndarray
    share_station: np.ndarray


def first_order(graph: Graph) -> FirstOrder:
    size, n = len(graph.op), graph.variables
    is_active, uses, parent_edge, owner = (np.zeros(size, np.int32) for _ in range(4))
    is_active[:n], uses[graph.roots], uses[:n] = 1, 2, 2
    sorter = _Sorter(
        graph.op, graph.left, graph.right, marks(*STEPS), *_CURVED, is_active, uses,
        parent_edge, owner,
    )  # fmt: skip
    sorter.run(sorter.find_stations, n, work=size)
    moving = (n + np.flatnonzero((is_active * uses)[n:])).astype(np.int32)
    operands = np.stack([graph.left, graph.right], axis=1).ravel()
    is_station = (uses > 1) & (is_active > 0)
    leaving = np.stack([2 * moving, 2 * moving + 1], axis=1).ravel()
    leaving = leaving[is_station[operands[leaving]]]
    edges = Lists.grouped(owner[leaving >> 1], leaving, size)
    targets = operands[edges.members]
    gradients = _unions(Lists(edges.start, targets), n)
    stations = moving[is_station[moving]]
    return FirstOrder(moving, is_active, parent_edge, stations, edges, targets, gradients)


def second_order(graph: Graph, first: FirstOrder) -> SecondOrder:
    op, left, right = (column[first.moving] for column in (graph.op, graph.left, graph.right))
    terms = []
    for partial, a, b in ((0, left, left), (1, left, right), (1, right, left), (2, right, right)):
        chosen = np.flatnonzero(_CURVED[partial][op] * first.is_active[a] * first.is_active[b])
        terms.append((3 * chosen + partial, a[chosen], b[chosen]))
    weight, a, b = (np.concatenate(column).astype(np.int32) for column in zip(*terms, strict=True))
    gradients, n = first.gradients, graph.variables
    sizes = np.diff(gradients.start).astype(np.int64)
    if (sizes[a] * sizes[b]).max(initial=0) > 2 * MOST_ENTRIES:
        raise TooDense
    term, slope = gradients.places(a)
    shares = Lists.grouped(gradients.members[slope], np.arange(len(term)), n)
    term, slope = term[shares.members], slope[shares.members]
    pattern = _unions(Lists(shares.start, b[term]), n, gradients)
    return SecondOrder(pattern, shares.start, weight[term], slope, b[term])


def _unions(parts: Lists, n: int, gradients: Lists | None = None) -> Lists:
    """The Hessian's rows or, without `gradients`, the gradients, which build on each other."""
    count, done = len(parts.start) - 1, 0
    made, last_seen = (
        Lists(np.zeros(count + 1, np.int32), parts.members[:0]),
        np.full(n, -1, np.int32),
    )
    while done < count:
        if (used := made.start[done]) > MOST_ENTRIES:
            raise TooDense
        larger = np.empty(2 * (len(made.members) + n) + len(parts.members), np.int32)
        larger[:used] = made.members[:used]
        made = made._replace(members=larger)
        source = gradients or made
        merger = _Merger(
            parts.start, parts.members, source.start, source.members, made.start, larger,
            last_seen, is_triangle=gradients is not None,
        )  # fmt: skip
        done = merger.run(merger.merge, done, work=count + len(larger))
    return Lists.grouped(made.owners(), made.members[: made.start[-1]], count)


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)


@dataclass(eq=False)
class _Sorter(Kernel):
    op: Int32s
    left: Int32s
    right: Int32s
    is_step: Int32s
    curved_left: Int32s
    curved_across: Int32s
    curved_right: Int32s
    is_active: Int32s
    uses: Int32s
    """0, 1, or 2 for a station."""
    parent_edge: Int32s
    owner: Int32s
    """The station at the top of each node's tree."""

    def find_stations(self, variables: int) -> None:
        for i in range(variables, len(self.op)):
            if not self.is_step[self.op[i]]:
                self.is_active[i] = self.is_active[self.left[i]] or self.is_active[self.right[i]]
        for i in range(len(self.op) - 1, variables - 1, -1):
            if not (self.uses[i] and self.is_active[i]):
                continue
            if self.uses[i] > 1:
                self.owner[i], self.parent_edge[i] = i, -1
            op, a, b = self.op[i], self.left[i], self.right[i]
            across = self.curved_across[op] and self.is_active[a] and self.is_active[b]
            self.use(a, 2 * i, self.owner[i], across or self.curved_left[op])
            self.use(b, 2 * i + 1, self.owner[i], across or self.curved_right[op])

    def use(self, node: int, edge: int, owner: int, curved: bool) -> None:
        self.uses[node] = 2 if curved or self.uses[node] else 1
        self.parent_edge[node], self.owner[node] = edge, owner


@dataclass(eq=False)
class _Merger(Kernel):
    """Makes lists of variables, each the union of its parts' gradients."""

    part_start: Int32s
    parts: Int32s
    gradient_start: Int32s
    gradients: Int32s
    start: Int32s
    members: Int32s
    last_seen: Int32s
    is_triangle: int

    def merge(self, first: int) -> int:
        """Return the first list that there may be no room for."""
        end = self.start[first]
        for i in range(first, len(self.start) - 1):
            if end + len(self.last_seen) > len(self.members):
                return i
            if i < len(self.last_seen) and not self.is_triangle:
                self.members[end] = i
                end += 1
            for k in range(self.part_start[i], self.part_start[i + 1]):
                part = self.parts[k]
                for place in range(self.gradient_start[part], self.gradient_start[part + 1]):
                    variable = self.gradients[place]
                    if self.is_triangle and variable > i:
                        break
                    if self.last_seen[variable] != i:
                        self.last_seen[variable], self.members[end] = i, variable
                        end += 1
            self.start[i + 1] = end
        return len(self.start) - 1
