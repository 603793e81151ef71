"""Products with a sparse symmetric K, given by both its triangles, and with |K|."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.lazy import jnp
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import EagerProducts, take
from nlpfilter.linalg.sparse.slabs import Slab, dense_blocks, padded_slabs

Prepared = tuple[Array, list[list[Array]]]
"""The diagonal, and the entries of each slab of each layer."""
Form = Callable[[Array], Array]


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

    The matrix is the sum of its diagonal, of dense blocks, and of slabs that hold the rest.
    """

    def __init__(self, whole: Pattern, places: np.ndarray, zero: int) -> None:
        self._diagonal = slice(zero - whole.shape[0], zero)
        left = whole.rows != whole.columns
        blocks, covered = dense_blocks(whole, np.where(left, places, zero).astype(np.int32))
        left &= ~covered
        rest = Pattern(whole.rows[left], whole.columns[left], whole.shape)
        self._layers = [padded_slabs(rest, places[left], zero), *([blocks] if blocks.slabs else [])]

    def prepare(self, values: Array) -> Prepared:
        flat = lambda places: take(values, places.ravel()).reshape(places.shape)
        layers = [[flat(slab.places) for slab in layer.slabs] for layer in self._layers]
        return values[self._diagonal], layers

    def row_sums(self, prepared: Prepared) -> Array:
        return self._sums(prepared, None, abs)[0]

    def times(self, prepared: Prepared, vector: Array) -> Array:
        return self._sums(prepared, vector, operator.pos)[0]

    def magnitudes_times(self, prepared: Prepared, vector: Array) -> Array:
        return self._sums(prepared, vector, abs)[0]

    def times_with_terms(self, prepared: Prepared, vector: Array) -> tuple[Array, Array]:
        product, terms = self._sums(prepared, vector, operator.pos, abs)
        return product, terms

    def _sums(self, prepared: Prepared, vector: Array | None, *forms: Form) -> list[Array]:
        """For each form, its sum over the terms of each row. No vector stands for ones."""
        diagonal, layers = prepared
        totals = [form(diagonal if vector is None else diagonal * vector) for form in forms]
        for layer, arrays in zip(self._layers, layers, strict=True):
            pairs = zip(layer.slabs, arrays, strict=True)
            parts = [_slab_sums(slab, entries, vector, forms) for slab, entries in pairs]
            for at, pieces in enumerate(zip(*parts, strict=True)):
                if layer.order is None:
                    totals[at] += jnp.concatenate(pieces)
                else:
                    totals[at] += take(jnp.concatenate([*pieces, np.zeros(1)]), layer.order)
        return totals


def _slab_sums(
    slab: Slab, entries: Array, vector: Array | None, forms: Sequence[Form]
) -> list[Array]:
    terms = entries if vector is None else entries * take(vector, slab.columns)
    if slab.axis == 0:
        rows = [*terms] or [jnp.zeros(entries.shape[1])]
        return [reduce(operator.add, map(form, rows)) for form in forms]
    # As parts of one array, the sums share their loops.
    sums = jnp.stack([form(terms) for form in forms]).sum(axis=slab.axis + 1)
    return [each.ravel() for each in sums]
