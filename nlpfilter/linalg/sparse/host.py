"""The pivoting solver inside a traced computation, as a callback.

A callback must be a pure function of its arguments, and XLA may run it on any thread. So a solve
is handed the matrix again. It finds the factors with the worker that made them, or makes them anew.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import jax
from nlpfilter.linalg.interface import Factorization, Path
from nlpfilter.linalg.kernel import call_host
from nlpfilter.linalg.sparse.assembly import Assembled, Assembly
from nlpfilter.linalg.sparse.pivoting import PivotedFactor, Pivoting
from nlpfilter.linalg.sparse.stand_in import StandIn


class HostFactor(NamedTuple):
    values: Array
    effort: Scalar


class _Worker:
    """A thread of our own: feral's state must live and die on one, and XLA's come and go."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "nlpfilter-pivoting")
        self.latest: Assembled | None = None

    def holds(self, values: np.ndarray) -> bool:
        return self.latest is not None and np.array_equal(self.latest.values, values)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._thread.submit(np.errstate(all="ignore")(function), *arguments).result()


class HostPivoting:
    """`Pivoting` for callbacks. It has one worker for each solve that runs at a time."""

    def __init__(self, assembly: Assembly, pivoting: Pivoting) -> None:
        self._assembly, self._pivoting = assembly, pivoting
        self._idle: list[_Worker] = []
        self._lock = threading.Lock()

    def factor_on_host(self, values: np.ndarray, rhs: np.ndarray) -> tuple[Any, ...]:
        """The effort, the negative eigenvalues, whether it is singular, and the solution."""
        with self._worker_for(values) as worker:
            result = worker.run(self._pivoting.factor, worker.latest, rhs)
        effort = np.int32(result.factor.effort)
        return effort, np.int32(result.negative), result.singular, result.solution

    def solve_on_host(self, values: np.ndarray, effort: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        with self._worker_for(values) as worker:
            assert worker.latest is not None
            return worker.run(self._pivoting.solve, PivotedFactor(worker.latest, int(effort)), rhs)

    @contextmanager
    def _worker_for(self, values: np.ndarray) -> Iterator[_Worker]:
        """The worker that has met these values, or else the one that has been idle longest."""
        with self._lock:
            holder = next((worker for worker in self._idle if worker.holds(values)), None)
            if not self._idle:
                self._idle.append(_Worker())
            worker = holder or self._idle[0]
            self._idle.remove(worker)
        try:
            if holder is None:
                worker.latest = self._assembly.measure(EAGER, values)
            yield worker
        finally:
            with self._lock:
                self._idle.append(worker)


class TracedPivoting:
    """The calls to it. `is_backup` tells whether other factors are tried first."""

    def __init__(self, assembly: Assembly, host: HostPivoting, is_backup: bool) -> None:
        self._host, self._stand_in = host, StandIn(lambda: assembly, lambda same: same, is_backup)
        self._vector = jax.ShapeDtypeStruct((assembly.size,), np.float64)

    def factor(self, values: Array, rhs: Array) -> Factorization:
        count = jax.ShapeDtypeStruct((), np.int32)
        results = count, count, jax.ShapeDtypeStruct((), np.bool_), self._vector
        effort, negative, singular, solution = call_host(
            self._host.factor_on_host, results, values, rhs, stand_in=self._stand_in.factor
        )
        factor = HostFactor(values, effort)
        path = np.int64(Path.PIVOTING)
        return Factorization(factor, negative.astype(np.int64), singular, solution, path)

    def solve(self, factor: HostFactor, rhs: Array) -> Array:
        solve, stand_in = self._host.solve_on_host, self._stand_in.solve
        return call_host(solve, self._vector, *factor, rhs, stand_in=stand_in)
