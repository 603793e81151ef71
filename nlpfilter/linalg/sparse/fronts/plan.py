"""All that the fronts need which follows from the pattern and an order."""

import heapq
import os
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.fronts import tree as procedures
from nlpfilter.linalg.sparse.fronts.library import NATIVE
from nlpfilter.linalg.sparse.fronts.panel import SHARED_FRONT
from nlpfilter.linalg.sparse.fronts.tree import Tree, front_cost
from nlpfilter.linalg.sparse.libraries import sparse
from nlpfilter.linalg.sparse.symbolic import Ordering

_WORTH_A_THREAD = 2e6
"""Nanoseconds of work."""
_SUBTREES_FOR_EACH_THREAD = 8
_MOST_THREADS = 8


class Plan(NamedTuple):
    tree: Tree
    order: np.ndarray
    sources: np.ndarray
    """Where each of the tree's entries is among `Assembly.values`."""
    lanes: list[np.ndarray]
    """Lists of fronts. All but the last can be factored at the same time."""
    block_places: np.ndarray
    block_room: int


def make_plan(assembly: Assembly, ordering: Ordering, threads: int) -> Plan:
    order, widths, longest, parents = _fronts(ordering)
    tree, sources = _tree(assembly, order, widths, longest, parents)
    lanes = _lanes(tree, threads)
    return Plan(tree, order, sources, lanes, *_stacks(tree, lanes))


def extents(tree: Tree) -> tuple[Any, Any]:
    """The widths and the borders, for formulas that procedures apply to one front."""
    return np.diff(tree.starts), np.diff(tree.border_starts)


def thread_count() -> int:
    """The cores that this process may use, or fewer if the user has limited those of BLAS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")]
    given = [int(limit) for limit in limits if limit.isdecimal() and int(limit) > 0]
    return min([cores or 1, _MOST_THREADS, *given])


def _fronts(ordering: Ordering) -> tuple[np.ndarray, ...]:
    """A new order; and of each front in it the width, a bound on the border, and the parent."""
    order, parents, lengths = (np.array(each, np.int64) for each in ordering)
    size = len(order)
    widths, heads = np.ones(size, np.int64), np.arange(size)
    turns = np.argsort(parents * size - lengths, kind="stable")
    NATIVE[procedures.merge](size, turns, parents, lengths, widths, heads)
    while not np.array_equal(further := heads[heads], heads):
        heads = further
    tops = np.flatnonzero(heads == np.arange(size))
    # The head of a bundle may come before the children of its other members.
    tops = tops[np.argsort(np.where(parents[tops] < 0, size, parents[tops]), kind="stable")]
    numbers = np.empty(size, np.int64)
    numbers[tops] = np.arange(len(tops))
    above = np.where(parents[tops] < 0, -1, numbers[heads[parents[tops]]])
    ranks = _postorder(above)
    turns, order = _inverse(ranks), order[np.argsort(ranks[numbers[heads]], kind="stable")]
    above = np.where(above < 0, -1, ranks[above])
    return order, widths[tops[turns]], lengths[tops[turns]], above[turns]


def _postorder(parents: np.ndarray) -> np.ndarray:
    sizes = _subtree_sums(parents, np.ones(len(parents))).astype(np.int64)
    ranks = np.empty_like(sizes)
    NATIVE[procedures.postorder](len(parents), parents, sizes, ranks)
    return ranks


def _tree(
    assembly: Assembly,
    order: np.ndarray,
    widths: np.ndarray,
    longest: np.ndarray,
    parents: np.ndarray,
) -> tuple[Tree, np.ndarray]:
    count, places = len(widths), _inverse(order)
    rows, columns = places[assembly.whole.rows], places[assembly.whole.columns]
    kept = rows >= columns
    by_rows = sparse.csr_matrix(
        (assembly.places[kept], (rows[kept], columns[kept])), assembly.whole.shape
    )
    by_columns, wide = by_rows.tocsc(), lambda indices: indices.astype(np.int64)
    children = np.argsort(parents, kind="stable")[np.count_nonzero(parents < 0) :]
    room, blank = _starts(longest), lambda length: np.empty(length, np.int64)
    tree = Tree(
        *(count, _starts(widths), parents),
        *(_starts(np.bincount(parents[children], minlength=count)), children),
        *(room, np.full(room[-1], -1), blank(0)),
        *(wide(by_columns.indptr), wide(by_columns.indices), blank(by_columns.nnz)),
    )
    owners, ends = np.repeat(np.arange(count), widths), room[:-1].copy()
    NATIVE[procedures.find_borders](tree, owners, wide(by_rows.indptr), wide(by_rows.indices), ends)
    borders = tree.borders[tree.borders >= 0]
    tree = tree._replace(
        border_starts=_starts(ends - room[:-1]), borders=borders, seats=blank(len(borders))
    )
    NATIVE[procedures.find_seats](tree, blank(len(order)))
    return tree, by_columns.data


def _lanes(tree: Tree, threads: int) -> list[np.ndarray]:
    """Deal out subtrees of low fronts, the costliest first, each to the lane with least work."""
    (widths, borders), parents = extents(tree), tree.parents
    costs = _subtree_sums(parents, np.asarray(front_cost(1.0 * widths, 1.0 * borders)))
    low = _subtree_sums(parents, 1.0 * (widths + borders > SHARED_FRONT)) == 0
    roots_of = lambda chosen: np.flatnonzero(chosen & ((parents < 0) | ~chosen[parents]))
    share = costs[roots_of(low)].sum() / threads
    roots = roots_of(low & (costs <= share / _SUBTREES_FOR_EACH_THREAD))
    if threads == 1 or costs[roots].sum() < threads * _WORTH_A_THREAD:
        return [np.arange(tree.fronts)]
    sizes = _subtree_sums(parents, np.ones(tree.fronts)).astype(np.int64)
    lane_of, loads = np.full(tree.fronts, threads), [(0.0, lane) for lane in range(threads)]
    for root in roots[np.argsort(-costs[roots], kind="stable")].tolist():
        load, lane = loads[0]
        lane_of[root + 1 - sizes[root] : root + 1] = lane
        heapq.heapreplace(loads, (load + costs[root], lane))
    return [np.flatnonzero(lane_of == lane) for lane in range(threads + 1)]


def _stacks(tree: Tree, lanes: list[np.ndarray]) -> tuple[np.ndarray, int]:
    sides, above = (tree.parents >= 0).astype(np.int64), tree.parents.copy()
    while len(inner := np.flatnonzero(above >= 0)):
        sides[inner] ^= sides[above[inner]]
        above[inner] = above[above[inner]]
    places, room = np.empty(tree.fronts, np.int64), 0
    for fronts in lanes:
        within, ends = np.full(tree.fronts, -1), np.zeros(4, np.int64)
        NATIVE[procedures.stack_blocks](tree, len(fronts), fronts, sides, within, ends)
        places[fronts] = room + within[fronts] + ends[0] * sides[fronts]
        room += int(ends[0] + ends[1])
    return places, room


def _subtree_sums(parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    NATIVE[procedures.sum_subtrees](len(parents), parents, values)
    return values


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)], dtype=np.int64)


def _inverse(order: np.ndarray) -> np.ndarray:
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    return places
