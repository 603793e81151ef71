"""Units in which the rows, the columns and the costs of a program are all of about one size."""

from typing import Any, NamedTuple

from nlpfilter.conic.method.program import Algebra, Data
from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import products, take

_MOST_PASSES = 10
_EVEN = 2.0
"""Rows whose largest entries are within this factor of 1 need no further pass."""


class Scaled(NamedTuple):
    data: Data
    matrix: Any
    """The entries as the products want them."""
    units: Array
    """Of the unknowns, in the user's. That of s is `objective_unit` over that of z."""
    objective_unit: Scalar


def equilibrate(algebra: Algebra, data: Data) -> Scaled:
    engine, unlimited = algebra.engine, algebra.unlimited(data)
    scales = _ruiz(algebra, data.entries, unlimited)
    c, h = algebra.halves(algebra.xp.where(unlimited, 0.0, scales * data.costs))
    curvatures = take(data.entries, algebra.structure.curvatures) * scales[: algebra.n] ** 2
    positive = lambda size: engine.choose(size > 0, size, 1.0)
    primal = positive(engine.norm(h))
    dual = positive(engine.larger(engine.norm(c), primal * engine.largest(curvatures)))
    units, objective_unit = scales * algebra.by_half(primal, dual), primal * dual
    scaled = in_units(algebra, data, units, objective_unit)
    return Scaled(scaled, algebra.products.prepare(scaled.entries), units, objective_unit)


def in_units(algebra: Algebra, data: Data, units: Array, objective_unit: Scalar) -> Data:
    """A half-line without a limit becomes 0 <= 1."""
    where, structure, unlimited = algebra.xp.where, algebra.structure, algebra.unlimited(data)
    kept = where(unlimited, 0.0, units)
    entries = (
        data.entries * take(kept, structure.rows) * take(kept / objective_unit, structure.columns)
    )
    costs = where(unlimited, -1.0, units * data.costs / objective_unit)
    return Data(entries, costs, data.offset / objective_unit)


def _ruiz(algebra: Algebra, entries: Array, unlimited: Array) -> Array:
    """Divide each row and column by the root of its largest entry, again and again.

    The rows of a cone share one factor. Bounds say nothing of a variable's size, and come last.
    """
    engine, xp, structure, cones = algebra.engine, algebra.xp, algebra.structure, algebra.cones
    rows, columns = structure.rows, structure.columns
    pattern = Pattern(rows, columns, (algebra.size, algebra.size))
    row_maxima = products(engine.traced, pattern).row_maxima
    is_bound = algebra.on_heads(structure.is_bound)
    counted = xp.where(is_bound | unlimited, 0.0, 1.0)
    magnitudes = abs(entries)

    def even_out(state: tuple[Array, Scalar]) -> tuple[tuple[Array, Scalar], None, Flag]:
        scales, passes = state
        norms = counted * scales * row_maxima(magnitudes * take(counted * scales, columns))
        norms = algebra.with_cones(norms, cones.spread(cones.largest(algebra.in_cones(norms))))
        norms = xp.where(norms > 0, norms, 1.0)
        is_even = engine.largest(xp.maximum(norms, 1 / norms)) < _EVEN
        finished = engine.some(is_even, passes + 1 >= _MOST_PASSES)
        return (scales / xp.sqrt(norms), passes + 1), None, finished

    (scales, _), _ = engine.retry(even_out, (xp.ones(algebra.size), 0))
    slopes = take(magnitudes, structure.bound_places) * take(scales, structure.bound_columns)
    heads, tails = cones.split(algebra.in_cones(scales))
    heads = xp.where(structure.is_bound & (slopes > 0), 1 / slopes, heads)
    return algebra.with_cones(scales, cones.join(heads, tails))
