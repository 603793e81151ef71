"""Products with a sparse symmetric K, given by both its triangles, and with |K|."""

import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.lazy import jnp
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import IN_BOUNDS, EagerProducts, row_starts, take

_MOST_LENGTHS = 8
_WORTH_A_LENGTH = 0.08
"""The share of the entries that one more length must save in padding."""


class EagerSymmetric:
    """`places` tells where each entry of the pattern is among the values."""

    def __init__(self, whole: Pattern, places: np.ndarray) -> None:
        self._times, self._places = EagerProducts(whole).times, places
        self._ones = np.ones(whole.shape[0])

    def prepare(self, values: Array) -> tuple[Array, Array]:
        entries = take(values, self._places)
        return entries, abs(entries)

    def row_sums(self, prepared: tuple[Array, Array]) -> Array:
        return self.magnitudes_times(prepared, self._ones)

    def times(self, prepared: tuple[Array, Array], vector: Array) -> Array:
        return self._times(prepared[0], vector)

    def magnitudes_times(self, prepared: tuple[Array, Array], vector: Array) -> Array:
        return self._times(prepared[1], vector)

    def times_with_terms(self, prepared: tuple[Array, Array], vector: Array) -> tuple[Array, Array]:
        return self._times(prepared[0], vector), self._times(prepared[1], abs(vector))


class TracedSymmetric:
    """Both products come from one pass, since finding the entries is what takes the time.

    Rows of about one length are padded to it with the value at `zero`, so each such group is an
    array, and its sums are loops of a fixed length.
    """

    def __init__(self, whole: Pattern, places: np.ndarray, zero: int) -> None:
        starts = row_starts(whole)
        lengths = np.diff(starts)
        widths = _common_lengths(lengths)
        groups = np.searchsorted(widths, lengths)
        self._order = np.argsort(np.argsort(groups, kind="stable")).astype(np.int32)
        self._places, self._columns = [], []
        for group, width in enumerate(widths):
            rows = np.flatnonzero(groups == group)[:, None]
            entries = np.minimum(starts[rows] + np.arange(width), starts[rows + 1] - 1)
            is_real = np.arange(width) < lengths[rows]
            self._places.append(np.where(is_real, places[entries], zero).astype(np.int32))
            self._columns.append(whole.columns[entries])

    def prepare(self, values: Array) -> list[Array]:
        return [take(values, places) for places in self._places]

    def row_sums(self, prepared: list[Array]) -> Array:
        return self._by_row([abs(values).sum(axis=1) for values in prepared])

    def times(self, prepared: list[Array], vector: Array) -> Array:
        return self._by_row([terms.sum(axis=1) for terms in self._terms(prepared, vector)])

    def magnitudes_times(self, prepared: list[Array], vector: Array) -> Array:
        return self._by_row([abs(terms).sum(axis=1) for terms in self._terms(prepared, vector)])

    def times_with_terms(self, prepared: list[Array], vector: Array) -> tuple[Array, Array]:
        pairs = [jnp.stack([terms, abs(terms)], 1) for terms in self._terms(prepared, vector)]
        both = self._by_row([pair.sum(axis=2) for pair in pairs])
        return both[:, 0], both[:, 1]

    def _terms(self, prepared: list[Array], vector: Array) -> list[Array]:
        groups = zip(prepared, self._columns, strict=True)
        return [values * take(vector, columns) for values, columns in groups]

    def _by_row(self, groups: list[Array]) -> Array:
        return jnp.concatenate(groups).at[self._order].get(**IN_BOUNDS)


def _common_lengths(lengths: np.ndarray) -> np.ndarray:
    """A few of the lengths, with the longest. Each in turn saves the most padding that one can."""
    kinds, counts = np.unique(lengths, return_counts=True)
    padded = np.full(len(kinds), kinds[-1])
    for _ in range(_MOST_LENGTHS - 1):
        before = np.cumsum(np.append(0, counts))
        sharing = before[1:] - before[np.searchsorted(padded, padded)]
        savings = (padded - kinds) * sharing
        best = savings.argmax()
        if savings[best] < _WORTH_A_LENGTH * lengths.sum():
            break
        padded[: best + 1] = np.minimum(padded[: best + 1], kinds[best])
    return np.unique(padded)
