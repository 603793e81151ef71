"""The shared factorizations, for the method's vectors: with NumPy, and in a trace."""

import threading
from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.conic.layout import KktLayout, analysis_of
from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.jaxpr.lazy import jax, jnp
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.kernel import call_host
from nlpfilter.linalg.sparse.fixed_order import Elimination
from nlpfilter.linalg.sparse.leaves import LeavesFirst
from nlpfilter.linalg.sparse.loops import LoopElimination
from nlpfilter.linalg.sparse.products import take
from nlpfilter.native import AVAILABLE
from nlpfilter.options import Options


def may_pivot(options: Options) -> bool:
    return AVAILABLE and options.linear_solver != "fixed-order"


def must_pivot(options: Options) -> bool:
    return may_pivot(options) and options.linear_solver == "pivoting"


class EagerElimination:
    """It holds the latest factors, so it serves one solve at a time."""

    def __init__(self, layout: KktLayout, can_pivot: bool, by_fronts: bool = False) -> None:
        self._layout, self.can_pivot = layout, can_pivot
        self._by_fronts = by_fronts or (AVAILABLE and layout.analysis.has_heavy_fill)

    def factor(self, values: Array, diagonal: Array, threshold: Scalar) -> tuple[Any, Scalar]:
        """The factors are a function from right-hand sides to solutions."""
        values, diagonal = self._layout.assembled(np, values, diagonal)
        if threshold or self._by_fronts:
            negative = self._fronts.factor(values, diagonal, float(threshold), len(diagonal))
            return (_undefined, -1) if negative is None else (self._fronts.solve, negative)
        factors, negative = self._fixed.factor(values, diagonal)
        return lambda rhs: self._fixed.solve(factors, rhs), negative

    def solve(self, factors: Any, rhs: Array) -> Array:
        return take(factors(take(rhs, self._layout.slots)), self._layout.seats)

    @cached_property
    def _fixed(self) -> Any:
        return self._layout.analysis.elimination()

    @cached_property
    def _fronts(self) -> Any:
        return self._layout.native_analysis.fronts()


def _undefined(rhs: Array) -> Array:
    return np.full(len(rhs), np.nan)


class TracedElimination:
    """Loops in a fixed order. Pivoting and heavy fill go to the fronts, by a callback."""

    def __init__(self, engine: Engine, layout: KktLayout, can_pivot: bool) -> None:
        self._engine, self._layout, self.can_pivot = engine, layout, can_pivot
        self._loops, self._host = None, _OnHost(layout)
        if not can_pivot or layout.native_analysis.tries_fixed_order(traced=True):
            self._loops = _loops(layout.below)
        self.factor, self.solve = engine.shared(self._factor), engine.shared(self._solve)

    def _factor(self, values: Array, diagonal: Array, threshold: Scalar) -> tuple[Any, Scalar]:
        matrix = (values, diagonal, threshold) if self.can_pivot else None
        factors, negative = None, None
        if self._loops:
            factors, negative = self._loops.factor(*self._layout.assembled(jnp, values, diagonal))
        on_host = lambda: call_host(self._host.factor, jax.ShapeDtypeStruct((), np.int64), matrix)
        negative = self._engine.cond(self._is_on_host(matrix), on_host, lambda: negative)
        return (factors, matrix), negative

    def _solve(self, held: Any, rhs: Array) -> Array:
        (factors, matrix), layout, loops = held, self._layout, self._loops
        return self._engine.cond(
            self._is_on_host(matrix),
            lambda: call_host(
                self._host.solve, jax.ShapeDtypeStruct(rhs.shape, float), matrix, rhs
            ),
            lambda: take(loops.solve(factors, take(rhs, layout.slots)), layout.seats),  # type: ignore[union-attr]
        )

    def _is_on_host(self, matrix: Any) -> Any:
        return self.can_pivot and (not self._loops or matrix[2] > 0)


def _loops(below: Pattern, rounds: int = 2) -> Elimination:
    """The rows of cones are mostly leaves, and so are some of the unknowns behind them."""
    if rounds:
        return LeavesFirst(below, lambda rest: _loops(rest, rounds - 1))
    return LoopElimination(analysis_of(below, natively=True).schedule)


class _OnHost(threading.local):
    """A callback must be pure, so a solve brings its matrix, which is factored again if need be."""

    def __init__(self, layout: KktLayout) -> None:
        self._matrix: Any = None, None, None
        self._elimination = EagerElimination(layout, True, by_fronts=True)

    def factor(self, matrix: Any) -> Scalar:
        self._matrix = None, None, None
        self._factors, negative = self._elimination.factor(*matrix)
        self._matrix = matrix
        return np.int64(negative)

    def solve(self, matrix: Any, rhs: Array) -> Array:
        if not all(map(np.array_equal, matrix, self._matrix)):
            self.factor(matrix)
        return self._elimination.solve(self._factors, rhs)
