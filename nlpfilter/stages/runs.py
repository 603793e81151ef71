"""Which nodes a rank holds, and where their entries lie in flat vectors.

Ranks hold intervals of the depth-first order (Hübner 2016, chapter 5). Within a level that order
is the order of the nodes' numbers, so such an interval is one run of numbers on each level.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.stages.tree import Tree

_BEYOND = np.iinfo(np.int64).max


class Runs(NamedTuple):
    """A set of node numbers, as sorted intervals that are not empty and do not touch."""

    firsts: np.ndarray
    ends: np.ndarray

    @classmethod
    def whole(cls, count: int) -> "Runs":
        return _merged(np.array([0], np.int64), np.array([count], np.int64))

    @property
    def numbers(self) -> np.ndarray:
        """All members, ascending."""
        lengths = self.ends - self.firsts
        return np.arange(lengths.sum()) + np.repeat(self.ends - np.cumsum(lengths), lengths)

    def below(self, numbers: Any) -> Any:
        """How many members are smaller than each number: a member's position among them."""
        run, first = self._reached(numbers)
        earlier = np.concatenate([[0], np.cumsum(self.ends - self.firsts)])
        counts = earlier[run] + (np.maximum(numbers, first) - first)
        return counts if np.ndim(counts) else int(counts)

    def holds(self, numbers: Any) -> Any:
        return self._reached(numbers)[1] <= numbers

    def _reached(self, numbers: Any) -> tuple[Any, Any]:
        """The first run that ends after each number, and where it starts."""
        run = np.searchsorted(self.ends, numbers, "right")
        return run, np.append(self.firsts, _BEYOND)[run]


def split(tree: Tree, rank: int, ranks: int) -> tuple[Runs, np.ndarray]:
    """A rank's nodes, and those of them that have descendants on later ranks."""
    if not 0 <= rank < ranks:
        raise ValueError(f"there is no rank {rank} among {ranks} ranks")
    if tree.nodes < 2 * ranks:
        raise ValueError(
            f"the tree has {tree.nodes} nodes, too few for {ranks} ranks: each rank needs two. "
            f"Use at most {tree.nodes // 2}"
        )
    return between(tree, int(rank) * tree.nodes // ranks, (int(rank) + 1) * tree.nodes // ranks)


def between(tree: Tree, start: int, stop: int) -> tuple[Runs, np.ndarray]:
    """The nodes at depth-first positions start to stop - 1, and those with descendants beyond."""
    if not 0 <= start <= stop <= tree.nodes:
        raise ValueError(f"positions {start} to {stop} are no interval of {tree.nodes} nodes")
    if tree.is_chain:
        runs = _merged(np.array([start], np.int64), np.array([stop], np.int64))
        return runs, np.arange(start, stop if stop < tree.nodes else start, dtype=np.int64)
    order = _AnyOrder(tree) if tree.branching is None else _RegularOrder(tree, tree.branching)
    (firsts, _), (ends, ancestors) = _cut(tree, order, start), _cut(tree, order, stop)
    return _merged(firsts, ends), ancestors[ancestors >= firsts[: len(ancestors)]]


class _RegularOrder:
    """The depth-first order of a regular tree, from a few numbers for each level."""

    def __init__(self, tree: Tree, branching: np.ndarray) -> None:
        starts = tree.level_starts
        self._starts, self._branching = starts.tolist(), branching.tolist()
        self._subtree = ((tree.nodes - starts[:-1]) // np.diff(starts)).tolist()

    def first_child(self, node: int, level: int) -> int:
        """The first node whose parent is not before `node`, which may be the end of its level."""
        return self._starts[level + 1] + (node - self._starts[level]) * self._branching[level]

    def descend(self, node: int, level: int, position: int) -> tuple[int, int]:
        """From a position among a node's descendants, to a child and a position in its subtree."""
        branch, rest = divmod(position, self._subtree[level + 1])
        return self.first_child(node, level) + branch, rest


class _AnyOrder:
    """The same for any tree, from the sizes of its subtrees."""

    def __init__(self, tree: Tree) -> None:
        self._first_child = np.append(tree.first_child, np.full(tree.leaves + 1, tree.nodes))
        # The subtree of node v has totals[v + 1] - totals[v] nodes.
        self._totals = totals = np.arange(-tree.nodes, 1)
        starts = tree.level_starts.tolist()
        for first, end in zip(starts[-2::-1], starts[:0:-1], strict=True):
            totals[first:end] += totals[self._first_child[first:end]]

    def first_child(self, node: int, level: int) -> int:
        return int(self._first_child[node])

    def descend(self, node: int, level: int, position: int) -> tuple[int, int]:
        total = self._totals[self._first_child[node]] + position
        child = int(self._totals.searchsorted(total, "right")) - 1
        return child, int(total - self._totals[child])


def _cut(
    tree: Tree, order: _RegularOrder | _AnyOrder, position: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's first node that is not before a position, and the path that leads there."""
    if position == tree.nodes:
        return tree.level_starts[1:], np.zeros(0, np.int64)
    node, ancestors = 0, list[int]()
    while position:
        ancestors.append(node)
        node, position = order.descend(node, len(ancestors) - 1, position - 1)
    cut = [*(ancestor + 1 for ancestor in ancestors), node]
    for level in range(len(ancestors), len(tree.level_starts) - 2):
        cut.append(order.first_child(cut[-1], level))
    return np.array(cut, np.int64), np.array(ancestors, np.int64)


def _merged(firsts: np.ndarray, ends: np.ndarray) -> Runs:
    """From sorted intervals that may be empty or touch."""
    firsts, ends = firsts[firsts < ends], ends[firsts < ends]
    touching = np.flatnonzero(firsts[1:] == ends[:-1])
    return Runs(np.delete(firsts, touching + 1), np.delete(ends, touching))


def common(one: Runs, other: Runs) -> Runs:
    """The members of both."""
    firsts = np.union1d(one.firsts[other.holds(one.firsts)], other.firsts[one.holds(other.firsts)])
    ends = np.union1d(one.ends[other.holds(one.ends - 1)], other.ends[one.holds(other.ends - 1)])
    return Runs(firsts, ends)


class Span(NamedTuple):
    """A block of a flat vector, with `size` entries for each node from `first` to `end` - 1.

    A vector on some runs has, for one span after another, the entries of their members within it.
    """

    first: int
    end: int
    size: int


def length(spans: Sequence[Span], runs: Runs) -> int:
    """The number of entries in a vector on these runs."""
    return sum(int(span.size) * (runs.below(span.end) - runs.below(span.first)) for span in spans)


def copy(
    spans: Sequence[Span], source_runs: Runs, source: Any, target_runs: Runs, target: np.ndarray
) -> None:
    """Write the entries of the nodes that both hold. Only those slices of `source` are read."""
    for name, runs, vector in (("source", source_runs, source), ("target", target_runs, target)):
        if len(vector) != (needed := length(spans, runs)):
            raise ValueError(f"the {name} has {len(vector)} entries, but its nodes have {needed}")
    shared = common(source_runs, target_runs)
    reads, writes = _slices(spans, shared, source_runs), _slices(spans, shared, target_runs)
    for read, written in zip(reads, writes, strict=True):
        target[written] = source[read]


def noise(spans: Sequence[Span], runs: Runs) -> np.ndarray:
    """The entries that these runs have of the whole vector's `fixed_noise`."""
    whole = Runs.whole(max((span.end for span in spans), default=0))
    values, bits = np.empty(length(spans, runs)), np.random.PCG64(1)
    generator, drawn = np.random.Generator(bits), 0
    for read, written in zip(_slices(spans, runs, whole), _slices(spans, runs, runs), strict=True):
        bits.advance(read.start - drawn)  # Each entry takes one step of the generator.
        values[written] = generator.uniform(-1.0, 1.0, read.stop - read.start)
        drawn = read.stop
    return values


def _slices(spans: Sequence[Span], some: Runs, runs: Runs) -> Iterator[slice]:
    """Where each of `some` lies within each span, in a vector on `runs`, which hold them all."""
    offset = 0
    for span in spans:
        firsts, ends = np.maximum(some.firsts, span.first), np.minimum(some.ends, span.end)
        inside = (firsts < ends) & (span.size > 0)
        starts = offset + span.size * (runs.below(firsts[inside]) - runs.below(span.first))
        stops = starts + span.size * (ends - firsts)[inside]
        yield from map(slice, starts.tolist(), stops.tolist())
        offset += length([span], runs)
