"""An engine whose vectors are spread over ranks. Each reduction gives all of them the same number.

That number is the same for any number of ranks too. A sum first rounds its terms to a few grids,
which depend only on the largest term and on their count. On a grid, addition is exact, and so
its order cannot matter (Demmel and Nguyen).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar

_GRIDS = 4
"""Each keeps 52 bits, less those of the count. Four keep a double's worth of 2^31 terms."""


class Reductions(NamedTuple):
    """Each is over the last axis, on all ranks."""

    xp: Any
    everyones: Callable[[np.ndarray], np.ndarray]
    """Every rank's array, stacked."""
    on_host: Callable[[Callable[[np.ndarray], np.ndarray], tuple[int, ...], Array], Array]
    """Calls a function of one array, whose result has this shape and the same type."""

    def largest(self, sizes: Array) -> Array:
        own = self.xp.max(sizes, axis=-1, initial=0.0)
        return self.on_host(lambda own: self.everyones(own).max(axis=0), own.shape, own)

    def totals(self, terms: Array) -> Array:
        xp, count = self.xp, terms.shape[-1]
        if terms.dtype.kind != "f":
            own = terms.sum(axis=-1, dtype=np.int64)
            return self.on_host(lambda own: self.everyones(own).sum(axis=0), own.shape, own)
        top = xp.max(abs(terms), axis=-1, initial=0.0)
        shifts = self.on_host(lambda top: self._shifts(top, count), (_GRIDS, *top.shape), top)
        sums = []
        for grid in range(_GRIDS):
            shift = shifts[grid][..., None]
            rounded = (terms + shift) - shift
            sums.append(rounded.sum(axis=-1))
            terms = terms - rounded
        return self.on_host(self._added, top.shape, xp.stack(sums))

    def _shifts(self, top: np.ndarray, count: int) -> np.ndarray:
        """Adding such a number rounds to its last place. Zero leaves a plain sum."""
        known = self.everyones(np.append(top, count))
        largest, bits = known[:, :-1].max(axis=0), int(known[:, -1].sum()).bit_length() + 1
        powers = np.frexp(largest)[1] + bits + (bits - 52) * np.arange(_GRIDS)[:, None]
        usable = np.isfinite(largest) & (powers[0] < 1023)
        return np.where(usable, np.ldexp(1.5, np.minimum(powers, 1022)), 0.0).reshape(
            -1, *top.shape
        )

    def _added(self, sums: np.ndarray) -> np.ndarray:
        sums = self.everyones(sums).sum(axis=0)
        return np.where(np.isfinite(sums[0]), sum(sums[::-1]), sums[0])


def collective(engine: Engine, reductions: Reductions, noise: Callable[[], np.ndarray]) -> Engine:
    """`noise` gives this rank's part of the noise for all variables and rows."""
    xp = engine.xp

    def largest(values: Array) -> Scalar:
        return reductions.largest(xp.reshape(engine.largest(values), 1))

    def total(values: Array) -> Scalar:
        return reductions.totals(xp.ravel(values))

    return engine._replace(
        largest=largest,
        norm=lambda values: largest(abs(values)),
        norm1=lambda values: total(abs(values)),
        total=total,
        dot=lambda a, b: total(a * b),
        size=lambda length: total(np.array([length])),
        noise=lambda length: noise()[:length],
    )
