"""Sparse storage: a matrix is the vector of its values, in the order of its `Pattern`."""

import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import products, take


class SparseLayout:
    """The Hessian's values are those of its lower triangle. Immutable, so threads may share it."""

    def __init__(self, engine: Engine, jacobian_pattern: Pattern, hessian_pattern: Pattern) -> None:
        self.m, self.n = jacobian_pattern.shape
        self.jacobian_pattern, self.hessian_pattern = jacobian_pattern, hessian_pattern
        self.jacobian_shape = jacobian_pattern.rows.shape
        self._xp = engine.xp
        self._jacobian = products(engine.traced, jacobian_pattern)
        self._triangle = products(engine.traced, hessian_pattern)
        self._below_diagonal = hessian_pattern.rows != hessian_pattern.columns

    def jacobian_times(self, jacobian: Array, vector: Array) -> Array:
        return self._jacobian.times(jacobian, vector)

    def transpose_times(self, jacobian: Array, vector: Array) -> Array:
        return self._jacobian.transpose_times(jacobian, vector)

    def hessian_times(self, hessian: Array, vector: Array) -> Array:
        mirrored = self._xp.where(self._below_diagonal, hessian, 0.0)
        lower = self._triangle.times(hessian, vector)
        return lower + self._triangle.transpose_times(mirrored, vector)

    def scale_rows(self, jacobian: Array, weights: Array) -> Array:
        return jacobian * take(weights, self.jacobian_pattern.rows)

    def row_norms(self, jacobian: Array) -> Array:
        return self._jacobian.row_maxima(abs(jacobian))

    def keep_columns(self, jacobian: Array, free: Array) -> Array:
        return self._xp.where(take(free, self.jacobian_pattern.columns), jacobian, 0.0)

    def keep_variables(self, hessian: Array, free: Array) -> Array:
        rows, columns, _ = self.hessian_pattern
        return self._xp.where(take(free, rows) & take(free, columns), hessian, 0.0)

    def zero_hessian(self) -> Array:
        return self._xp.zeros(np.shape(self.hessian_pattern.rows))
