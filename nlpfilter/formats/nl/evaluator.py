"""A graph's values and exact sparse derivatives, as the callbacks of a problem."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlpfilter.formats.nl import structure
from nlpfilter.formats.nl.graph import Graph
from nlpfilter.formats.nl.imported import Call
from nlpfilter.formats.nl.sweeps import Sweeps

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Rows, columns and values. The objective is the last row."""


class Evaluator:
    """What is computed at one x is kept for the next callback at the same x."""

    def __init__(self, graph: Graph, linear: Entries, calls: Sequence[Call] = ()) -> None:
        self._given, self._graph, self._calls = (graph, linear, calls), graph, calls
        self._first = first = structure.first_order(graph)
        n, size, count = graph.variables, len(graph.op), len(graph.roots)
        rows, places = first.gradients.places(graph.roots)
        stated = linear[0].astype(np.int64) * n + linear[1]
        keys = np.sort(
            np.append(stated, rows.astype(np.int64) * n + first.gradients.members[places])
        )
        keys = keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]
        rows, columns = (part.astype(np.int32) for part in np.divmod(keys, n))
        row_start = np.searchsorted(rows, np.arange(count + 1)).astype(np.int32)
        self._split = split = row_start[-2]
        self.jacobian_pattern = rows[:split], columns[:split]
        coefficients = np.bincount(np.searchsorted(keys, stated), linear[2], len(keys))
        self._sweeps = Sweeps(
            graph.op, graph.left, graph.right, graph.value.copy(), graph.roots,
            row_start, columns, coefficients.astype(float), np.zeros(count),
            first.moving, first.is_active, first.parent_edge, first.stations, *first.edges,
            first.targets, *first.gradients, np.ones(len(first.gradients.members)),
            np.zeros(2 * size), np.zeros(2 * size), np.zeros(2 * size, np.int32),
            np.zeros(len(keys)), np.zeros(n),
            np.zeros(count), np.zeros(size), np.zeros(3 * len(first.moving)),
        )  # fmt: skip
        self._work = size + len(keys)
        self._lock = threading.Lock()
        self._x, self._order, self._is_differentiated = b"", 0, False
        self._rows = np.zeros(count)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, self._given

    def objective(self, x: np.ndarray) -> float:
        with self._lock:
            self._move_to(x)
            return self._rows[-1]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        with self._lock:
            self._move_to(x)
            return self._rows[:-1].copy()

    def gradient(self, x: np.ndarray) -> np.ndarray:
        sweeps, gradient = self._sweeps, np.zeros(self._graph.variables)
        with self._lock:
            self._differentiate(x, 1)
            gradient[sweeps.columns[self._split :]] = sweeps.jacobian[self._split :]
        return gradient

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        with self._lock:
            self._differentiate(x, 1)
            return self._sweeps.jacobian[: self._split].copy()

    def hessian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower triangle. It is worked out only when asked for, and may raise `TooDense`."""
        sweeps = self._sweeps
        if not len(sweeps.hessian_start):
            second = structure.second_order(self._graph, self._first)
            sweeps.share_start, sweeps.share_weight, sweeps.share_slope = second[1:4]
            sweeps.share_station = second.share_station
            sweeps.hessian = np.zeros(len(second.pattern.members))
            sweeps.hessian_start, sweeps.hessian_columns = second.pattern
        pattern = structure.Lists(sweeps.hessian_start, sweeps.hessian_columns)
        return pattern.owners(), pattern.members

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        sweeps = self._sweeps
        with self._lock:
            if not len(sweeps.hessian_start):
                self.hessian_pattern()
            self._differentiate(x, 2)
            sweeps.multipliers[:-1], sweeps.multipliers[-1] = multipliers, weight
            sweeps.run(sweeps.differentiate_twice, work=self._work + len(sweeps.hessian))
            return sweeps.hessian.copy()

    def _move_to(self, x: np.ndarray) -> None:
        if (key := np.asarray(x, float).tobytes()) != self._x:
            self._x = b""  # An interruption must not leave half a sweep in the cache.
            self._sweeps.value[: self._graph.variables] = x
            self._evaluate(0)
            self._x, self._rows = key, self._sweeps.rows.copy()

    def _differentiate(self, x: np.ndarray, order: int) -> None:
        self._move_to(x)
        if self._calls and order > self._order:
            self._evaluate(order)
        if not self._is_differentiated:
            self._sweeps.run(self._sweeps.differentiate, work=self._work)
            self._is_differentiated = True

    def _evaluate(self, order: int) -> None:
        """`order` is that of the derivatives that imported functions are asked for."""
        sweeps, start = self._sweeps, self._graph.variables
        self._is_differentiated = False
        for call in self._calls:
            sweeps.run(sweeps.evaluate, start, call.slot, work=call.slot - start)
            call.fill(sweeps.value, sweeps.is_active, order)
            start = call.slot
        sweeps.run(sweeps.evaluate, start, len(sweeps.op), work=self._work - start)
        self._order = order
