"""The whole sparse KKT matrix, put together from its blocks."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.linalg.interface import Kkt, Pattern
from nlpfilter.linalg.refinement import JointSystem
from nlpfilter.linalg.sparse.products import take
from nlpfilter.linalg.sparse.symmetric import EagerSymmetric, TracedSymmetric


class Assembled(NamedTuple):
    """A KKT matrix as `Assembly.values`, and what every solver derives from them."""

    values: Array
    operand: Any
    """The values as the products want them."""
    diagonal: Array
    scales: Array


class Triangle(NamedTuple):
    """Half of the matrix, and where its entries are among the values."""

    pattern: Pattern
    places: np.ndarray
    diagonal: np.ndarray
    """Where the diagonal is among the triangle's own values."""


class Assembly:
    """The KKT matrix's pattern, with both triangles and the whole diagonal."""

    def __init__(self, jacobian: Pattern, hessian: Pattern) -> None:
        self.m, self.n = jacobian.shape
        self.size = size = self.n + self.m
        on_diagonal = hessian.rows == hessian.columns
        off_diagonal = np.flatnonzero(~on_diagonal)
        first_of_diagonal = len(hessian.rows) + len(jacobian.rows)
        below = np.concatenate([off_diagonal, np.arange(len(hessian.rows), first_of_diagonal)])
        below_rows = np.concatenate([hessian.rows[off_diagonal], jacobian.rows + self.n])
        below_columns = np.concatenate([hessian.columns[off_diagonal], jacobian.columns])
        index = np.arange(size)
        rows = np.concatenate([below_rows, index, below_columns], dtype=np.int32)
        columns = np.concatenate([below_columns, index, below_rows], dtype=np.int32)
        # Within each row, the three parts already come in the order of their columns.
        order = np.argsort(rows, kind="stable")
        self.whole = Pattern(rows[order], columns[order], (size, size))
        self.places = np.concatenate([below, first_of_diagonal + index, below], dtype=np.int32)[
            order
        ]
        """Where each entry of the whole is among the values."""
        self.zero = first_of_diagonal + size
        # A variable with no entry on the Hessian's diagonal reads a zero from beyond its end.
        self.own_curvature = np.full(self.n, len(hessian.rows))
        self.own_curvature[hessian.rows[on_diagonal]] = np.flatnonzero(on_diagonal)
        self.is_row = index >= self.n

    @cached_property
    def lower(self) -> Triangle:
        return self._triangle(self.whole.rows >= self.whole.columns)

    @cached_property
    def upper(self) -> Triangle:
        return self._triangle(self.whole.rows <= self.whole.columns)

    def values(self, engine: Engine, matrix: Kkt) -> Array:
        """The Hessian, the Jacobian, the diagonal and a zero, end to end."""
        xp = engine.xp
        own_curvature = take(xp.concatenate([matrix.hessian, np.zeros(1)]), self.own_curvature)
        blocks = matrix.hessian, matrix.jacobian, own_curvature + matrix.diagonal
        return xp.concatenate([*blocks, -matrix.row_diagonal, np.zeros(1)])

    def measure(self, engine: Engine, values: Array) -> Assembled:
        products, xp = self._products(engine), engine.xp
        operand: Any = products.prepare(values)
        diagonal = values[self.zero - self.size : self.zero]
        # As `row_scales`, but the first product needs no vector.
        scales = products.magnitudes_times(operand, 1 / xp.sqrt(products.row_sums(operand)))
        return Assembled(values, operand, diagonal, xp.maximum(scales, xp.sqrt(abs(diagonal))))

    def system(
        self, engine: Engine, matrix: Assembled, inverse_times: Callable[[Array], Array]
    ) -> JointSystem:
        times_with_terms = partial(self._products(engine).times_with_terms, matrix.operand)
        return JointSystem(times_with_terms, inverse_times, matrix.scales)

    def dominant_values(self, triangle: Triangle) -> np.ndarray:
        """Values on which no order of elimination breaks down, for work on the pattern alone."""
        values = np.ones(len(triangle.places))
        values[triangle.diagonal] = np.where(self.is_row, -1, 1) * np.bincount(self.whole.rows)
        return values

    def _triangle(self, kept: np.ndarray) -> Triangle:
        rows, columns = self.whole.rows[kept], self.whole.columns[kept]
        pattern = Pattern(rows, columns, self.whole.shape)
        return Triangle(pattern, self.places[kept], np.flatnonzero(rows == columns))

    def _products(self, engine: Engine) -> EagerSymmetric | TracedSymmetric:
        return self._traced_products if engine.traced else self._eager_products

    @cached_property
    def _eager_products(self) -> EagerSymmetric:
        return EagerSymmetric(self.whole, self.places)

    @cached_property
    def _traced_products(self) -> TracedSymmetric:
        return TracedSymmetric(self.whole, self.places, self.zero)
