"""The storage of one factorization by fronts, and the threads that fill it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.linalg.sparse.fronts import sweeps
from nlpfilter.linalg.sparse.fronts.library import NATIVE
from nlpfilter.linalg.sparse.fronts.panel import Pivots
from nlpfilter.linalg.sparse.fronts.plan import Plan, extents
from nlpfilter.linalg.sparse.fronts.sweeps import FULL, Factors, Lane, work_size

_SCALING_SWEEPS = 3
_AMPLE_ROOM = 3_000_000
"""Entries."""
_GROWTH = 3
"""Of the room for pivots that are put off. Memory that is never touched costs nothing."""


class Fronts:
    """Holds the latest factors, so it serves one solve at a time."""

    def __init__(self, plan: Plan, is_frugal: bool = False) -> None:
        """A frugal one gives up, as at a zero pivot, where pivoting would multiply a large fill."""
        self._plan, self._size, self._is_frugal = plan, len(plan.order), is_frugal
        self._scales, self._local = np.empty((2, self._size))
        self._allocate(1)

    def factor(self, values: Array, diagonal: Array, threshold: float, most: int) -> int | None:
        """Count the negative eigenvalues, or return None if a pivot is zero or not finite.

        If there are more than `most`, the count and the factors are incomplete.
        """
        plan, tree = self._plan, self._plan.tree
        entries = values.take(plan.sources)
        entries[tree.entry_starts[:-1]] = diagonal.take(plan.order)
        if not np.isfinite(entries).all():
            return None
        NATIVE[sweeps.equilibrate](tree, entries, self._scales, self._local, _SCALING_SWEEPS)
        run = lambda lane: NATIVE[sweeps.factor](
            tree, self._factors, lane, entries, threshold, most
        )
        while True:
            counts = _side_by_side(run, self._lanes[:-1])
            if all(0 <= count <= most for count in counts):
                counts.append(run(self._lanes[-1]))
            if FULL not in counts:
                return sum(counts) if min(counts) >= 0 else None
            if self._is_frugal and self._slack > 1 and len(self._factors.entries) > _AMPLE_ROOM:
                return None
            self._allocate(_GROWTH * self._slack)

    def solve(self, rhs: Array) -> Array:
        order, state = self._plan.order, (self._plan.tree, self._factors)
        vector = rhs.take(order) * self._scales
        NATIVE[sweeps.forward](*state, self._whole, vector, self._local)
        NATIVE[sweeps.backward](*state, self._whole, vector, self._local)
        solution = np.empty(self._size)
        solution[order] = vector * self._scales
        return solution

    def _allocate(self, slack: int) -> None:
        plan, tree, size = self._plan, self._plan.tree, self._size
        widths, borders = extents(tree)
        panels, works = widths * (widths + borders), np.asarray(work_size(widths, borders))
        leaves = (np.diff(tree.child_starts) == 0) * borders * (borders + widths)
        self._slack, self._lanes, entries, unknowns = slack, [], 0, 0
        for fronts in plan.lanes:
            room = slack * int(panels[fronts].sum() + works[fronts].max(initial=0))
            shares = entries, entries + room, unknowns, unknowns + slack * size
            self._lanes.append(Lane(len(fronts), fronts, *shares, np.empty(leaves.max())))
            entries, unknowns = shares[1::2]
        self._whole = self._lanes[0]._replace(length=tree.fronts, fronts=np.arange(tree.fronts))
        by_front = lambda: np.empty(tree.fronts, np.int64)
        self._factors = Factors(
            *(np.empty(entries), by_front(), np.empty(unknowns, np.int64), by_front()),
            *(by_front(), by_front()),
            Pivots(np.empty(size), np.empty(size), np.empty(size, np.int64)),
            *(np.empty(plan.block_room), plan.block_places),
        )


class FrontElimination:
    """The fixed order's arithmetic by fronts. Pivots are chosen within each front."""

    def __init__(self, plan: Plan) -> None:
        self._fronts = Fronts(plan)

    def factor(self, values: Array, diagonal: Array) -> tuple[Fronts | None, Scalar]:
        negative = self._fronts.factor(values, diagonal, 0.0, len(diagonal))
        return None if negative is None else self._fronts, np.int64(negative or 0)

    def solve(self, factors: Fronts | None, rhs: Array) -> Array:
        return np.full(len(rhs), np.nan) if factors is None else factors.solve(rhs)


def _side_by_side(run: Callable[[Lane], int], lanes: list[Lane]) -> list[int]:
    if not lanes:
        return []
    # Leaving the block waits for the threads, also after Ctrl-C: they write to our arrays.
    with ThreadPoolExecutor(len(lanes) - 1, "nlpfilter-fronts") as pool:
        others = [pool.submit(run, lane) for lane in lanes[1:]]
        return [run(lanes[0]), *(other.result() for other in others)]
