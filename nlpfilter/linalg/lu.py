"""Square systems that are not symmetric: dense LU, sparse LU in a fixed order, or SuperLU."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import jax, jnp, lax
from nlpfilter.linalg.choice import Request, prefers_dense
from nlpfilter.linalg.interface import Path, Pattern
from nlpfilter.linalg.kernel import call_host
from nlpfilter.linalg.refinement import System, is_solved, refine
from nlpfilter.linalg.sparse import loops
from nlpfilter.linalg.sparse.analysis import Analysis
from nlpfilter.linalg.sparse.libraries import sparse
from nlpfilter.linalg.sparse.products import products, row_starts, take
from nlpfilter.linalg.sparse.schedule import LuSchedule, make_lu_schedule

_SWEEPS = 2
_LEAST_PIVOT = 1e-9
"""Without pivoting, a smaller diagonal entry is raised to this, and refinement makes up for it."""
_MOST_GROWTH = 1e14
"""An equilibrated matrix whose solution is this much larger than its right side is singular."""
_TINY, _WRITTEN_OUT, _FULL = 40, 100, 0.15
"""A tiny matrix, or a small one with this share of entries, gets dense LU without a callback."""

Inverse = Callable[[Array], Array]


class Solved(NamedTuple):
    solution: Array
    singular: Flag
    path: Scalar


class Lu:
    """Solves with the matrices of one pattern, each with a diagonal added. Immutable.

    A fixed order takes its pivots from the diagonal, so pair each equation with an unknown that it
    depends on. `signs` gives the sign of each pivot that may be zero.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray) -> None:
        size = self._size = len(signs)
        self._signs, given = signs, rows.astype(np.int64) * size + columns
        keys = np.union1d(given, np.arange(size) * (size + 1))
        rows, columns = (part.astype(np.int32) for part in np.divmod(keys, size))
        self._whole = Pattern(rows, columns, (size, size))
        self._sources = np.full(len(keys), len(given))
        self._sources[np.searchsorted(keys, given)] = np.arange(len(given))
        self._diagonal = np.flatnonzero(rows == columns)
        self._added = np.where(rows == columns, rows, size)
        self._by_column = np.lexsort((rows, columns))
        mirrored = Pattern(columns[self._by_column], rows[self._by_column], (size, size))
        self._products = {
            traced: (products(traced, self._whole), products(traced, mirrored))
            for traced in (False, True)
        }

    def solve(
        self, engine: Engine, request: Request, entries: Array, diagonal: Array, rhs: Array
    ) -> Solved:
        xp, (rows, columns, _) = engine.xp, self._whole
        padded = lambda vector: xp.concatenate([vector, np.zeros(1)])
        values = take(padded(entries), self._sources) + take(padded(diagonal), self._added)
        by_rows, by_columns = self._products[engine.traced]
        scale = lambda largest: 1 / xp.sqrt(xp.where(largest > 0, largest, 1.0))
        units = xp.ones(self._size)
        for _ in range(_SWEEPS):
            sizes = abs(values)
            left = scale(by_rows.row_maxima(sizes))
            right = scale(by_columns.row_maxima(take(sizes, self._by_column)))
            values = values * take(left, rows) * take(right, columns)
            rhs, units = rhs * left, units * right
        found = self._choose_and_solve(engine, request, values, rhs)
        return found._replace(solution=units * found.solution)

    def _choose_and_solve(
        self, engine: Engine, request: Request, values: Array, rhs: Array
    ) -> Solved:
        size, count, choice = self._size, len(self._sources), request.linear_solver
        full = size <= _TINY or (size <= _WRITTEN_OUT and count > _FULL * size**2)
        if (full and choice in ("auto", "fixed-order")) or prefers_dense(request, size, count // 2):
            return self._refined(engine, values, rhs, self._dense(engine, values), Path.DENSE)
        if not engine.traced:
            return self._with_pivoting(values, rhs)
        kinds = ((size,), np.float64), ((), np.bool_), ((), np.int64)
        results = Solved(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))
        on_host = lambda: call_host(self._with_pivoting, results, values, rhs)
        may_pivot = choice != "fixed-order"
        if may_pivot and (choice == "pivoting" or self._analysis.has_heavy_fill):
            return on_host()
        found = self._refined(engine, values, rhs, self._in_order(values), Path.FIXED_ORDER)
        return engine.cond(found.singular, on_host, lambda: found) if may_pivot else found

    def _refined(
        self, engine: Engine, values: Array, rhs: Array, inverse: Inverse, path: Path
    ) -> Solved:
        times = self._products[engine.traced][0].times
        system = System(
            partial(times, values), partial(times, abs(values)), inverse, np.ones(self._size)
        )
        refined = refine(engine, system, rhs)
        bounded = engine.norm(refined.solution) <= _MOST_GROWTH * engine.norm(rhs)
        return Solved(refined.solution, ~(is_solved(refined.error) & bounded), np.int64(path))

    def _dense(self, engine: Engine, values: Array) -> Inverse:
        rows, columns, shape = self._whole
        if not engine.traced:
            matrix = np.zeros(shape, order="F")
            matrix[rows, columns] = values
            factors, pivots, _ = dgetrf(matrix, overwrite_a=True)
            return lambda rhs: dgetrs(factors, pivots, rhs)[0]
        factors, _, order = lax.linalg.lu(jnp.zeros(shape).at[rows, columns].set(values))
        sweep = partial(lax.linalg.triangular_solve, factors, left_side=True)
        return lambda rhs: sweep(sweep(rhs[order, None], lower=True, unit_diagonal=True))[:, 0]

    def _with_pivoting(self, values: np.ndarray, rhs: np.ndarray) -> Solved:
        from scipy.sparse.linalg import splu  # It is slow to import.

        whole, inverse = self._whole, lambda rhs: rhs * np.nan
        matrix = sparse.csr_array((values, whole.columns, row_starts(whole)), whole.shape)
        try:
            if np.isfinite(values).all():
                inverse = splu(matrix.tocsc()).solve
        except RuntimeError:
            pass  # A pivot is zero.
        return self._refined(EAGER, values, rhs, inverse, Path.PIVOTING)

    def _in_order(self, values: Array) -> Inverse:
        diagonal = take(values, self._diagonal)
        raised = jnp.where(abs(diagonal) < _LEAST_PIVOT, _LEAST_PIVOT * self._signs, diagonal)
        factors = loops.factor_lu(self._schedule, jnp.append(values, 0.0), raised)
        return partial(loops.solve_lu, self._schedule.symmetric, factors)

    @cached_property
    def _analysis(self) -> Analysis:
        """Of the matrix plus its transpose."""
        rows, columns, shape = self._whole
        keys = np.maximum(rows, columns).astype(np.int64) * self._size + np.minimum(rows, columns)
        lower: Any = (part.astype(np.int32) for part in np.divmod(np.unique(keys), self._size))
        no_rows = Pattern(rows[:0], columns[:0], (0, self._size))
        return Analysis(no_rows, Pattern(next(lower), next(lower), shape))

    @cached_property
    def _schedule(self) -> LuSchedule:
        return make_lu_schedule(self._analysis.assembly, self._whole)
