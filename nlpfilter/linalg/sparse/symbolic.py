"""Where the factors of a sparse matrix have entries, and which of them update which.

The unknowns are gathered in groups, so an entry is a square tile; a group of one gives scalars.
The matrix is U' D U. Tiles are numbered along the rows of U, each row from its diagonal on.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.libraries import csgraph, qdldl, sparse
from nlpfilter.linalg.sparse.products import row_starts

_UPDATES_AT_ONCE = 2**18
_ROWS_IN_FLIGHT = 4
"""With fewer rows than this in a level, the processor waits for each result."""


class Ordering(NamedTuple):
    """A fill-reducing order and its elimination tree."""

    order: np.ndarray
    parents: np.ndarray
    """By place in the order; -1 for a root."""
    lengths: np.ndarray
    """How many entries each row of U has beyond the diagonal."""


def count_updates(lengths: np.ndarray) -> float:
    """Each pair of entries in a row of U, or an entry with itself, updates one later entry."""
    return float(np.sum(lengths * (lengths + 1.0))) / 2


def by_levels(whole: Pattern) -> tuple[Any, np.ndarray]:
    """The graph, and the reversed order of a breadth-first search of it."""
    graph = sparse.csr_matrix((np.ones(len(whole.rows), np.int8), whole.columns, row_starts(whole)))
    return graph, csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)


def updates_in_band(whole: Pattern) -> float:
    """If all fills up inside the envelope of a banded order. A good order needs no more."""
    size, (graph, order) = whole.shape[0], by_levels(whole)
    turns = np.empty(size, np.int64)
    turns[order] = np.arange(size)
    firsts = np.minimum.reduceat(turns[whole.columns], graph.indptr[:-1])
    return count_updates(np.cumsum(np.bincount(firsts, minlength=size) - 1))


def neighbours_in_tree(ordering: Ordering, tile_size: int) -> np.ndarray:
    """A seat for each unknown, such that runs of `tile_size` seats share most of their fill."""
    size = len(ordering.order)
    parents = np.where(ordering.parents < 0, size, ordering.parents)
    # The children of a node are visited lightest first, so in reverse the leaves join their parent.
    rank = np.argsort(np.append(-_heights(ordering.parents), -size), kind="stable")[::-1]
    label = np.argsort(rank)
    tree = sparse.csr_matrix(
        (np.ones(size), (label[parents], label[:size])), shape=(size + 1, size + 1)
    )
    visits = rank[csgraph.depth_first_order(tree, label[size], return_predecessors=False)]
    seats = np.empty(size, np.int64)
    seats[ordering.order[visits[:0:-1]]] = np.arange(size)
    return seats


def _heights(parents: np.ndarray) -> np.ndarray:
    heights = [0] * (len(parents) + 1)
    for node, parent in enumerate(parents.tolist()):
        if heights[parent] <= heights[node]:
            heights[parent] = heights[node] + 1
    return np.array(heights[:-1])


class Structure:
    """The tiles of U, for unknowns grouped by `seats // tile_size`."""

    def __init__(self, whole: Pattern, seats: np.ndarray, tile_size: int) -> None:
        self.tile_size = tile_size
        self.groups = -(-whole.shape[0] // tile_size)
        group, within = np.divmod(seats, tile_size)
        lower, order = _factor_pattern(group[whole.rows], group[whole.columns], self.groups)
        lower, order, levels = _by_level(lower, order)
        self.levels = levels
        """No row depends on another of its level."""
        self.places = np.argsort(order)[group] * tile_size + within
        """Where each unknown is eliminated."""
        self.lengths = np.diff(lower.indptr).astype(np.int64)
        self.starts = lower.indptr + np.arange(self.groups + 1)
        self.rows = np.repeat(np.arange(self.groups), self.lengths + 1)
        self.columns = np.insert(lower.indices, lower.indptr[:-1], np.arange(self.groups))
        self._keys = self.rows * self.groups + self.columns

    def tile_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.groups + columns)

    def updates(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """(target, left, right) in runs: the target loses left' right over their row's pivot.

        They come in the order of `right`, and then of `left`, which ends at `right`.
        """
        diagonals = self.starts[self.rows]
        counts = np.arange(len(self.rows)) - diagonals
        ends = np.cumsum(counts)
        cuts = np.searchsorted(ends, np.arange(_UPDATES_AT_ONCE, ends[-1], _UPDATES_AT_ONCE))
        for tiles in np.split(np.arange(len(self.rows)), cuts):
            right = np.repeat(tiles, counts[tiles])
            remaining = np.repeat(np.cumsum(counts[tiles]), counts[tiles]) - np.arange(len(right))
            left = right + 1 - remaining
            yield self.tile_at(self.columns[left], self.columns[right]), left, right


def _by_level(lower: Any, order: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """An order with the same fill, in which the processor can work on many rows at once."""
    heights = _heights(_parents(lower))
    if _ROWS_IN_FLIGHT * heights.max() > len(order):
        turns = _from_both_ends(lower)
        lower, order = sparse.tril((lower + lower.T)[turns][:, turns], format="csc"), order[turns]
        heights = _heights(_parents(lower.sorted_indices()))
    turns = np.argsort(heights, kind="stable")
    lower = lower[:, turns]
    lower = sparse.csc_matrix(
        (lower.data, np.argsort(turns)[lower.indices], lower.indptr), lower.shape
    )
    return lower.sorted_indices(), order[turns], heights[turns]


def _parents(lower: Any) -> np.ndarray:
    parents = np.full(lower.shape[0], -1)
    filled = np.flatnonzero(np.diff(lower.indptr))
    parents[filled] = lower.indices[lower.indptr[filled]]
    return parents


def _from_both_ends(lower: Any) -> np.ndarray:
    """An order with no new fill, whose tree has its root in the middle of the longest path.

    The rows from there to the old root are cliques, in which each unknown stays for one stretch.
    So they can be taken backwards, each unknown with the first clique that holds it.
    """
    parents = _parents(lower).tolist()
    depths = [0] * (len(parents) + 1)
    for node in reversed(range(len(parents))):
        depths[node] = depths[parents[node]] + 1
    path = [int(np.argmax(depths))]
    while parents[path[-1]] >= 0:
        path.append(parents[path[-1]])
    upper = path[len(path) // 2 :]
    cliques = lower[:, upper].tocoo()
    first = np.full(len(parents), len(parents))
    first[upper[0]] = 0
    np.minimum.at(first, cliques.row, cliques.col)
    return np.argsort(-first, kind="stable")


def _factor_pattern(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[Any, np.ndarray]:
    """Order and factor a diagonally dominant matrix with this symmetric pattern."""
    kept = rows <= columns
    values = np.where(rows[kept] == columns[kept], float(len(rows)), 1.0)
    matrix = sparse.csc_matrix((values, (rows[kept], columns[kept])), shape=(size, size))
    lower, _, order = qdldl.Solver(matrix, upper=True).factors()
    marks = np.ones(lower.nnz, bool)
    return sparse.csc_matrix((marks, lower.indices, lower.indptr), lower.shape), order
