"""From a problem's patterns to the method's structure, and to the matrix that is factored."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.caching.shelf import Shelf, digest
from nlpfilter.conic.method.program import Algebra, Data, Structure
from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.jaxpr.lazy import jnp
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.analysis import Analysis, NativeAnalysis
from nlpfilter.linalg.sparse.products import take
from nlpfilter.linalg.sparse.symmetric import EagerSymmetric, TracedSymmetric
from nlpfilter.native import AVAILABLE

_LAYOUTS, _LARGEST_SHARED = Shelf(8), 100_000


class Layout:
    """`curvature` holds both triangles of P, and `matrix` the rows of A and then those of G."""

    def __init__(
        self, curvature: Pattern, matrix: Pattern, p: int, linear: int, cones: Array, key: bytes
    ) -> None:
        self.key = key
        self.spare_runs: list[Any] = []
        """Sessions of the core that earlier solves have left."""
        height, n = matrix.shape
        self.n, self.p, self.size = n, p, n + height
        sizes = np.concatenate([np.ones(linear, np.int64), np.asarray(cones, np.int64)])
        owners = np.repeat(np.arange(len(sizes)), sizes - 1)
        heads, tails = np.cumsum(sizes) - sizes, np.arange(len(owners)) + owners + 1
        self.order = np.concatenate([np.arange(p), p + heads, p + tails])
        """The user's row for each of the method's."""
        self.seats = np.empty(height, np.int64)
        """The method's row for each of the user's."""
        self.seats[self.order] = np.arange(height)

        missing = np.ones(n, bool)
        missing[curvature.rows[curvature.rows == curvature.columns]] = False
        flat, seated = np.flatnonzero(missing), n + self.seats[matrix.rows]
        rows = np.concatenate([curvature.rows, flat, seated, matrix.columns], dtype=np.int32)
        columns = np.concatenate([curvature.columns, flat, matrix.columns, seated], dtype=np.int32)
        curved, own = len(curvature.rows), len(curvature.rows) + np.arange(len(seated))
        zeros = np.full(len(flat), curved + len(own))
        turns = np.argsort(rows, kind="stable")
        rows, columns = rows[turns], columns[turns]
        self.whole = Pattern(rows, columns, (self.size, self.size))
        self._sources = np.concatenate([np.arange(curved), zeros, own, own])[turns]

        counts = np.bincount(rows, minlength=self.size)
        of_heads = slice(n + p, n + p + len(sizes))
        is_bound = (sizes == 1) & (counts[of_heads] == 1)
        places = is_bound * (np.cumsum(counts)[of_heads] - 1)
        negative = height - np.count_nonzero(is_bound) + np.count_nonzero(sizes > 1)
        self.structure = Structure(
            *(rows, columns, np.flatnonzero(rows == columns), owners, sizes == 1, is_bound),
            *(is_bound * columns[places], places, np.int64(negative)),
        )

    def data(self, xp: Any, entries: Sequence[Array], c: Array, h: Array, offset: Scalar) -> Data:
        """From the entries of the two patterns, and from b and h as one vector."""
        given = xp.concatenate([*entries, np.zeros(1)])
        return Data(take(given, self._sources), xp.concatenate([c, -take(h, self.order)]), offset)

    @cached_property
    def kkt(self) -> "KktLayout":
        return KktLayout(self)

    def algebra(self, engine: Engine, elimination: Any) -> Algebra:
        kind = _TracedProducts if engine.traced else EagerSymmetric
        products = kind(self.whole, np.arange(len(self.whole.rows)))
        return Algebra(engine, self.p, self.structure, products, elimination)


class _TracedProducts(TracedSymmetric):
    def __init__(self, whole: Pattern, places: np.ndarray) -> None:
        super().__init__(whole, places, len(places) + whole.shape[0])
        self._curvatures = np.flatnonzero(whole.rows == whole.columns)
        self._zeros = np.zeros(whole.shape[0] - len(self._curvatures) + 1)

    def prepare(self, values: Array) -> Any:
        return super().prepare(
            jnp.concatenate([values, take(values, self._curvatures), self._zeros])
        )


class KktLayout:
    """The unknowns that are factored: all but the bounds, and then a u and a v for each cone."""

    def __init__(self, layout: Layout) -> None:
        structure, first, size = layout.structure, layout.n + layout.p, layout.size
        count, owners = len(structure.is_line), structure.owners
        is_kept = np.ones(size, bool)
        is_kept[first : first + count] = ~structure.is_bound
        kept, numbers = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
        curved = np.flatnonzero(~structure.is_line)
        self.slots = np.concatenate([kept, np.repeat([size, size + 1], len(curved))])
        """Where each has its pivot and its right-hand side, in the method's vectors."""
        self.seats = np.append(np.maximum(numbers, 0), [0, 0])
        """Where each of the method's unknowns is among them, if it is."""

        rows, columns, _ = layout.whole
        below = np.flatnonzero((columns < rows) & is_kept[rows])
        ranks = len(kept) + np.cumsum(~structure.is_line) - 1
        tails = count + np.arange(len(owners))
        members = np.concatenate([curved, tails])
        of_u = ranks[np.concatenate([curved, owners])]
        turns = np.argsort(of_u, kind="stable")
        members = members[turns]
        parts = (
            (numbers[rows[below]], numbers[columns[below]], below),
            (of_u[turns], numbers[first + members], len(rows) + members),
            (ranks[owners] + len(curved), numbers[first + tails], len(rows) + len(owners) + tails),
        )
        rows, columns, self.sources = (np.concatenate(each) for each in zip(*parts, strict=True))
        """Where each entry below the diagonal is among the method's values."""
        self.below = Pattern(rows, columns, (len(self.slots), len(self.slots)))
        self.analysis = analysis_of(self.below)

    @cached_property
    def native_analysis(self) -> Analysis:
        return analysis_of(self.below, natively=True)

    def assembled(self, xp: Any, values: Array, diagonal: Array) -> tuple[Array, Array]:
        """The method's values and diagonal, as the shared eliminations take them."""
        diagonal = take(diagonal, self.slots)
        return xp.concatenate([take(values, self.sources), diagonal, np.zeros(1)]), diagonal


def analysis_of(below: Pattern, natively: bool = False) -> Analysis:
    """Of a symmetric matrix with these entries below its diagonal."""
    rows, columns, none = (np.asarray(each, np.int32) for each in (*below[:2], ()))
    kind = NativeAnalysis if natively and AVAILABLE else Analysis
    return kind(Pattern(none, none, (0, below.shape[0])), Pattern(rows, columns, below.shape))


def layout_for(
    curvature: Pattern, matrix: Pattern, p: int, linear: int, cones: Sequence[int]
) -> Layout:
    """Problems that differ only in their numbers share one, unless it is large."""
    sizes = np.array([*matrix.shape, len(curvature.rows), len(matrix.rows), p, linear, *cones])
    key = digest([sizes, *(np.asarray(a, np.int32) for a in (*curvature[:2], *matrix[:2]))])
    make = lambda: Layout(curvature, matrix, p, linear, sizes[6:], key)
    return _LAYOUTS.get(key, make) if sizes[:4].sum() <= _LARGEST_SHARED else make()
