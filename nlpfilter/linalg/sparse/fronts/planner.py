"""The choice among orders, by the updates that each would cost."""

from functools import cached_property

import numpy as np

from nlpfilter.caching.shelf import Shelf, digest
from nlpfilter.linalg.sparse.assembly import Assembled, Assembly
from nlpfilter.linalg.sparse.fronts import tree
from nlpfilter.linalg.sparse.fronts.library import NATIVE
from nlpfilter.linalg.sparse.fronts.orders import Groups
from nlpfilter.linalg.sparse.fronts.plan import Plan, make_plan, thread_count
from nlpfilter.linalg.sparse.symbolic import Ordering, count_updates

_WORTH_DISSECTING = 2000
"""Updates for each entry of the matrix. With fewer, ordering takes more than a solve saves."""
_MOST_SAVED_BY_DISSECTING = 4
_WORTH_OF_PAIRS, _WORTH_IN_TROUBLE = 2.0, 10.0
"""Pairs may multiply the updates by this much, since pivots that are put off cost as much."""
_NEGLIGIBLE_FOR_EACH_ROW = 100
_NO_PIVOT, _WEAKEST_PAIR = 1e-6, 0.1
"""Of the largest entry in the row."""


class _Candidate:
    """The best order that keeps together the unknowns that share a label."""

    def __init__(
        self, assembly: Assembly, labels: np.ndarray, by_degree: Ordering | None = None
    ) -> None:
        self._assembly, self._labels, self._given = assembly, labels, by_degree

    def is_within(self, updates: float) -> bool:
        hopeful = _cost(self._by_degree) < _MOST_SAVED_BY_DISSECTING * updates
        return hopeful and _cost(self.order) <= updates

    @cached_property
    def order(self) -> Ordering:
        if _cost(self._by_degree) < _WORTH_DISSECTING * len(self._assembly.places):
            return self._by_degree
        return min(self._by_degree, self._groups.by_dissection(), key=_cost)

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self._assembly, self.order, thread_count())

    @cached_property
    def _by_degree(self) -> Ordering:
        return self._given or self._groups.by_degree()

    @cached_property
    def _groups(self) -> Groups:
        return Groups(self._assembly.whole, self._labels)


class Planner:
    """An equality has no pivot of its own, but has one together with a variable that it holds.

    Kept side by side, such pairs are seldom put off, and stable where the equalities settle most
    variables, as in a discretized differential equation. Elsewhere they can fill far more.
    """

    def __init__(self, assembly: Assembly, by_degree: Ordering) -> None:
        self._assembly, self._pairings = assembly, Shelf(2)
        self.unpaired = _Candidate(assembly, np.arange(assembly.size), by_degree)

    def plan_for(self, matrix: Assembled, troubled: bool) -> Plan:
        """It serves every matrix of the pattern, and best those with a similar Jacobian."""
        labels, worth = self._pairs(matrix), _WORTH_IN_TROUBLE if troubled else _WORTH_OF_PAIRS
        pairing = self._pairings.get(digest([labels]), lambda: _Candidate(self._assembly, labels))
        allowed = worth * _cost(self.unpaired.order) + _NEGLIGIBLE_FOR_EACH_ROW * len(labels)
        if np.array_equal(labels, np.arange(len(labels))) or not pairing.is_within(allowed):
            return self.unpaired.plan
        return pairing.plan

    def _pairs(self, matrix: Assembled) -> np.ndarray:
        """Label each unknown with itself, but an equality with its variable."""
        assembly, (rows, columns, _) = self._assembly, self._assembly.whole
        entries = np.flatnonzero(assembly.is_row[rows])
        rows, columns = rows[entries].astype(np.int64), columns[entries].astype(np.int64)
        sizes, largest = abs(matrix.values[assembly.places[entries]]), np.zeros(assembly.size)
        np.fmax.at(largest, rows, sizes)
        is_equality = abs(matrix.diagonal) < _NO_PIVOT * largest
        strong = np.flatnonzero(is_equality[rows] & (sizes > _WEAKEST_PAIR * largest[rows]))
        turns = strong[np.argsort(-sizes[strong] / largest[rows[strong]], kind="stable")]
        mates = np.arange(assembly.size)
        NATIVE[tree.match](len(turns), rows[turns], columns[turns], mates)
        return np.minimum(mates, np.arange(assembly.size))


def _cost(ordering: Ordering) -> float:
    return count_updates(ordering.lengths)
