"""Products of a vector with a sparse matrix whose pattern is fixed and whose values change."""

from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.lazy import jnp
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.libraries import sparsetools

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def row_starts(pattern: Pattern) -> np.ndarray:
    """Where each row begins among the values, and where the last one ends."""
    starts = np.zeros(pattern.shape[0] + 1, np.int32)
    np.cumsum(np.bincount(pattern.rows, minlength=pattern.shape[0]), out=starts[1:])
    return starts


def take(values: Array, places: np.ndarray) -> Array:
    """values[places] on either engine, for places that are known to exist."""
    if isinstance(values, np.ndarray):
        return values.take(places, mode="clip")
    if not places.size:
        return jnp.zeros(places.shape, values.dtype)
    return values.at[places].get(**IN_BOUNDS)


def add_at(sums: Array, places: Array, terms: Array) -> Array:
    """The sums with each term added at its place, on either engine."""
    if isinstance(sums, np.ndarray) and isinstance(terms, np.ndarray):
        return sums + np.bincount(places, terms, len(sums))
    return jnp.asarray(sums).at[places].add(terms, **IN_BOUNDS)


class EagerProducts:
    def __init__(self, pattern: Pattern) -> None:
        self._height, self._width = pattern.shape
        self._starts = row_starts(pattern)
        self._columns = np.ascontiguousarray(pattern.columns, np.int32)
        self._filled = np.flatnonzero(np.diff(self._starts))

    def times(self, values: Array, vector: Array) -> Array:
        self._check(values, vector, self._width)
        result, multiply = np.zeros(self._height), self._kernels[0]
        multiply(self._height, self._width, self._starts, self._columns, values, vector, result)
        return result

    def transpose_times(self, values: Array, vector: Array) -> Array:
        self._check(values, vector, self._height)
        result, multiply = np.zeros(self._width), self._kernels[1]
        multiply(self._width, self._height, self._starts, self._columns, values, vector, result)
        return result

    @cached_property
    def _kernels(self) -> tuple[Any, Any]:
        return sparsetools.csr_matvec, sparsetools.csc_matvec

    def row_maxima(self, values: Array) -> Array:
        """Zero for a row without entries."""
        maxima = np.zeros(self._height)
        maxima[self._filled] = np.maximum.reduceat(values, self._starts[self._filled])
        return maxima

    def _check(self, values: Array, vector: Array, length: int) -> None:
        # The kernels would read past the end.
        if values.shape != self._columns.shape or vector.shape != (length,):
            raise ValueError(
                f"a product needs {len(self._columns)} values and a vector of length {length}, "
                f"but got the shapes {values.shape} and {vector.shape}"
            )


class TracedProducts:
    def __init__(self, pattern: Pattern) -> None:
        self._rows, self._columns, (self._height, self._width) = pattern

    def times(self, values: Array, vector: Array) -> Array:
        terms = values * take(jnp.asarray(vector), self._columns)
        return jnp.zeros(self._height).at[self._rows].add(terms, **IN_BOUNDS)

    def transpose_times(self, values: Array, vector: Array) -> Array:
        terms = values * take(jnp.asarray(vector), self._rows)
        return jnp.zeros(self._width).at[self._columns].add(terms, **IN_BOUNDS)

    def row_maxima(self, values: Array) -> Array:
        return jnp.zeros(self._height).at[self._rows].max(values, **IN_BOUNDS)


def products(traced: bool, pattern: Pattern) -> EagerProducts | TracedProducts:
    return TracedProducts(pattern) if traced else EagerProducts(pattern)
