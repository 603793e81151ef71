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
_WORTH_OF_PAIRS, _NEGLIGIBLE_FOR_EACH_ROW = 2.0, 100
"""Pairs may multiply the updates by this much, since pivots that are put off cost as much."""
_NO_PIVOT, _WEAKEST_PAIR = 1e-6, 0.1
"""Of the largest entry in the row."""


class Planner:
    """An equality has no pivot of its own, but has one together with a variable that it holds.

    Kept side by side, such pairs are seldom put off, and stable where the equalities settle most
    variables, as in a discretized differential equation. Elsewhere they can fill far more.
    """

    def __init__(self, assembly: Assembly, by_degree: Ordering) -> None:
        self._assembly, self._by_degree, self._plans = assembly, by_degree, Shelf(2)

    @cached_property
    def unpaired(self) -> Plan:
        return make_plan(self._assembly, self._unpaired_order, thread_count())

    def plan_for(self, matrix: Assembled) -> Plan:
        """It serves every matrix of the pattern, and best those with a similar Jacobian."""
        labels = self._pairs(matrix)
        return self._plans.get(digest([labels]), lambda: self._plan(labels))

    def _plan(self, labels: np.ndarray) -> Plan:
        assembly = self._assembly
        if np.array_equal(labels, np.arange(assembly.size)):
            return self.unpaired
        groups = Groups(assembly.whole, labels)
        paired = groups.by_degree()
        allowed = _WORTH_OF_PAIRS * _cost(self._unpaired_order)
        allowed += _NEGLIGIBLE_FOR_EACH_ROW * assembly.size
        if self._is_costly(paired) and _cost(paired) < _MOST_SAVED_BY_DISSECTING * allowed:
            paired = min(paired, groups.by_dissection(), key=_cost)
        if _cost(paired) > allowed:
            return self.unpaired
        return make_plan(assembly, paired, thread_count())

    @cached_property
    def _unpaired_order(self) -> Ordering:
        if not self._is_costly(self._by_degree):
            return self._by_degree
        groups = Groups(self._assembly.whole, np.arange(self._assembly.size))
        return min(self._by_degree, groups.by_dissection(), key=_cost)

    def _is_costly(self, ordering: Ordering) -> bool:
        return _cost(ordering) > _WORTH_DISSECTING * len(self._assembly.places)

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
