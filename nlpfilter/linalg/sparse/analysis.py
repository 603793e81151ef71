"""All that follows from the patterns alone, and what it says each factorization would cost."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from nlpfilter.caching import store
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.by_rows import Rows, rows_in_order, rows_of
from nlpfilter.linalg.sparse.fixed_order import Elimination
from nlpfilter.linalg.sparse.fronts.factorization import FrontElimination, Fronts
from nlpfilter.linalg.sparse.fronts.orders import updates_by_levels
from nlpfilter.linalg.sparse.fronts.planner import Planner
from nlpfilter.linalg.sparse.host import HostPivoting
from nlpfilter.linalg.sparse.layout import SparseLayout
from nlpfilter.linalg.sparse.libraries import feral
from nlpfilter.linalg.sparse.loops import TILE
from nlpfilter.linalg.sparse.minimum_degree import order_by_degree
from nlpfilter.linalg.sparse.pivoting import Pivoting, feral_matrix
from nlpfilter.linalg.sparse.qdldl_elimination import QdldlElimination, Workspace, new_workspace
from nlpfilter.linalg.sparse.schedule import Schedule, make_schedule
from nlpfilter.linalg.sparse.symbolic import (
    Ordering,
    Structure,
    count_updates,
    neighbours_in_tree,
    updates_in_band,
)
from nlpfilter.native import procedures

# Nanoseconds, measured roughly; only their ratios matter.
_SCALAR_UPDATE, _SCALAR_SUBSTITUTION = 1.9, 0.85
_TILE_UPDATE, _TILE_SUBSTITUTION, _TILE_INVERSION = 8.0, 4.0, 35.0
_SWEEPS = 10
"""Triangular solves for each factorization."""

_HEAVY, _FOR_EACH_ROW = 1e7, 100
"""From this many updates on, fronts repay their compilation within one solve."""
_HEAVY_BESIDE_ROWS, _BESIDE_EACH_ROW = 3e6, 600
"""From this many on, they beat native elimination by rows in a fixed order."""
_TILES_FOR_EACH_ENTRY, _MOST_FOR_TILES = 120, 1e9
"""With so few updates for each entry, as in dense blocks, traced tiles beat a callback."""
_LARGE = 3000
"""From this size on they do so too if the matrix needs pivoting, whatever its fill."""
_HUGE = 50_000
_MOST_STORED = 100_000
"""For more entries than this, the work on a pattern outweighs importing the libraries for it."""

T = TypeVar("T")


class Analysis:
    """Serves any number of solves, on both engines and in several threads.

    Each part is worked out when it is first needed, and never changes. With a `key` for the
    patterns, what the core needs is kept on disk.
    """

    def __init__(
        self, jacobian_pattern: Pattern, hessian_pattern: Pattern, key: Any = None
    ) -> None:
        self._key = key
        self.jacobian_pattern, self.hessian_pattern = jacobian_pattern, hessian_pattern
        self.spare_workspaces: list[Workspace] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # Native workspaces and threads cannot be copied, and all can be made again.
        return Analysis, (self.jacobian_pattern, self.hessian_pattern)

    @cached_property
    def eager_layout(self) -> SparseLayout:
        return SparseLayout(EAGER, self.jacobian_pattern, self.hessian_pattern)

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.jacobian_pattern, self.hessian_pattern)

    @cached_property
    def has_heavy_fill(self) -> bool:
        """Then pivoting costs no more than a fixed order, which is not worth a try."""
        limit = max(_HEAVY, _FOR_EACH_ROW * self.assembly.size)

        def count() -> bool:
            # A band settles most cases, in a tenth of the time that an order takes.
            if self._is_plainly_light or updates_in_band(self.assembly.whole) <= limit:
                return False
            return self._updates > limit

        return self.assembly.size**3 / 6 > limit and self._stored("heavy fill", count)

    def tries_fixed_order(self, traced: bool) -> bool:
        """Whether it comes before pivoting, when the choice is ours."""
        limit = min(_TILES_FOR_EACH_ENTRY * len(self.assembly.places), _MOST_FOR_TILES)
        return not self.has_heavy_fill or (traced and self._updates < limit)

    def elimination(self) -> Elimination:
        """What factors NumPy arrays in a fixed order, for one solve."""
        if self.has_heavy_fill and procedures.AVAILABLE:
            return FrontElimination(self._planner.unpaired.plan)
        return QdldlElimination(self.assembly, self.spare_workspaces)

    @cached_property
    def rows(self) -> Rows:
        """For the same elimination in native code."""
        return self._stored("rows", lambda: rows_of(self.assembly, new_workspace(self.assembly)))

    def fronts(self) -> Fronts:
        """The storage for one factorization at a time, with pivots as its caller asks."""
        return Fronts(self._planner.unpaired.plan, is_frugal=True)

    def pivoting(self) -> Pivoting:
        """What factors NumPy arrays with pivoting, for one solve."""
        return Pivoting(self.assembly, self._fronts, remembers=True)

    @cached_property
    def schedule(self) -> Schedule:
        """For loops over scalars or over tiles, whichever would be faster."""
        whole = self.assembly.whole
        scalars = cache(lambda: Structure(whole, np.arange(self.assembly.size), 1))
        lengths = (scalars() if self._is_plainly_light else self._ordering).lengths
        scalar_time = (
            _SCALAR_UPDATE * count_updates(lengths) + _SCALAR_SUBSTITUTION * _SWEEPS * lengths.sum()
        )
        # Tiles do best on a chain, where each row has one beside its diagonal.
        if _tiled_time(np.ones(len(lengths) // TILE + 1)) < scalar_time:
            tilings = (Structure(whole, neighbours_in_tree(o, TILE), TILE) for o in self._orders())
            tiled = min(tilings, key=lambda each: _tiled_time(each.lengths))
            if _tiled_time(tiled.lengths) < scalar_time:
                return make_schedule(self.assembly, tiled)
        return make_schedule(self.assembly, scalars())

    @cached_property
    def host_pivoting(self) -> HostPivoting:
        return HostPivoting(self.assembly, Pivoting(self.assembly, self._fronts, remembers=False))

    def _orders(self) -> list[Ordering]:
        return [self._ordering]

    def _stored(self, name: str, build: Callable[[], T]) -> T:
        is_worth_it = self._key and len(self.assembly.places) <= _MOST_STORED
        return store.remembered((name, self._key) if is_worth_it else None, build)

    def _fronts(self) -> Planner | None:
        uses_fronts = self.assembly.size >= _LARGE or self.has_heavy_fill
        return self._planner if uses_fronts and procedures.AVAILABLE else None

    @cached_property
    def _is_plainly_light(self) -> bool:
        """Then we can do without feral's analysis, which takes more memory than a solve does."""
        if self.assembly.size < _HUGE or not procedures.AVAILABLE:
            return False
        return updates_by_levels(self.assembly.whole) <= _FOR_EACH_ROW * self.assembly.size

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self.assembly, self._ordering)

    @cached_property
    def _ordering(self) -> Ordering:
        return _by_feral(self.assembly)

    @cached_property
    def _updates(self) -> float:
        return count_updates(self._ordering.lengths)


class NativeAnalysis(Analysis):
    """For a caller that has LLVM loaded: one order, from procedures, serves rows and fronts."""

    @cached_property
    def has_heavy_fill(self) -> bool:
        return self._updates > max(_HEAVY_BESIDE_ROWS, _BESIDE_EACH_ROW * self.assembly.size)

    @cached_property
    def rows(self) -> Rows:
        return rows_in_order(self.assembly, self._ordering)

    @cached_property
    def _ordering(self) -> Ordering:
        return order_by_degree(self.assembly.whole)

    def _orders(self) -> list[Ordering]:
        """Orders of equal fill can differ twofold in their tiles."""
        return [self._ordering, _by_feral(self.assembly)]


def _by_feral(assembly: Assembly) -> Ordering:
    # Unlike qdldl, feral can count the fill without first paying for it.
    symbolic = feral.analyze(feral_matrix(assembly), ordering="amd")
    return Ordering(symbolic.perm, symbolic.etree_parent, symbolic.col_counts - 1)


def _tiled_time(lengths: np.ndarray) -> float:
    tiles = lengths.sum() + len(lengths)
    factoring = _TILE_UPDATE * (count_updates(lengths) + tiles) + _TILE_INVERSION * len(lengths)
    return factoring + _TILE_SUBSTITUTION * _SWEEPS * tiles
