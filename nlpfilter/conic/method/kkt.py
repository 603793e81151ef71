"""The matrix [[P, M'], [M, -W W]] of the Newton steps, in the form that is factored.

A cone gets two more unknowns, for the u and v of its expansion, and a bound is folded into the
diagonal entry of its variable. A small shift makes the result quasi-definite, so that it can be
factored in any order.
"""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.conic.method.cones import Scaling
from nlpfilter.conic.method.program import Algebra
from nlpfilter.engine import Array, Engine, Flag, Scalar, no
from nlpfilter.linalg.sparse.products import add_at, take

_LEAST_SHIFT, _SHIFT_WITH_PIVOTING, _FIRST_SHIFT, _AMPLE_SHIFT = 1e-15, 1e-11, 1e-9, 1e-6
"""A shift errs by its size, and lets round-off in a fixed order grow by one over it."""
_SHIFT_CHANGE = 100.0
_LOW_THRESHOLD, _HIGH_THRESHOLD = 1e-6, 1e-2
MOST_TRIALS = 4
_NOISE, _TINY = 1e-4, 1e-200
_EXPANSION_PIVOTS = np.array([1.0, -1.0])
"""Of every u, and of every v."""


class Care(NamedTuple):
    shift: Scalar
    threshold: Scalar
    """The least pivot, over the size of its column. Zero keeps the fixed order."""


def first_care(engine: Engine, pivots: Flag) -> Care:
    return engine.choose(
        pivots, Care(_SHIFT_WITH_PIVOTING, _LOW_THRESHOLD), Care(_FIRST_SHIFT, 0.0)
    )


def next_care(engine: Engine, care: Care, is_calm: Flag, blames_shift: Flag) -> Care:
    """For the next iteration. Pivoting needs a large shift only while the matrix is singular."""
    shift = engine.first(
        (is_calm, care.shift),
        (blames_shift, engine.larger(care.shift / 10, _LEAST_SHIFT)),
        otherwise=engine.larger(care.shift, engine.smaller(10 * care.shift, _AMPLE_SHIFT)),
    )
    most = engine.choose(care.threshold > 0, _SHIFT_WITH_PIVOTING, np.inf)
    return Care(engine.smaller(shift, most), care.threshold)


def other_care(algebra: Algebra, care: Care, trials: Scalar, blames_shift: Flag) -> Care:
    """After so many failures. Pivoting costs most, so another shift is tried before it."""
    engine, is_pivoting = algebra.engine, care.threshold > 0
    smaller = engine.larger(care.shift / _SHIFT_CHANGE, _LEAST_SHIFT)
    turns_to_pivoting = engine.every(algebra.elimination.can_pivot, no(is_pivoting), trials > 1)
    return engine.first(
        (turns_to_pivoting, first_care(engine, True)),
        (blames_shift, Care(smaller, care.threshold)),
        (care.threshold == _LOW_THRESHOLD, Care(care.shift, _HIGH_THRESHOLD)),
        otherwise=Care(_SHIFT_CHANGE * care.shift, care.threshold),
    )


class Factored(NamedTuple):
    factors: Any
    scaling: Scaling
    slopes: Array
    stiffness: Array
    """For each cone that is a bound: its entry, and one over its W W. Zero for the others."""
    shifts: Array
    """What was added to the diagonal."""


def factor(
    algebra: Algebra, entries: Array, scaling: Scaling, care: Care, tilt: Scalar
) -> Factored:
    """The variables get the shift times `tilt`, and the rows the shift over it."""
    xp, structure, cones = algebra.xp, algebra.structure, algebra.cones
    squares = scaling.eta * scaling.eta
    slopes = xp.where(structure.is_bound, take(entries, structure.bound_places), 0.0)
    stiffness = xp.where(structure.is_bound, 1 / squares, 0.0)
    curvatures = add_at(
        take(entries, structure.curvatures), structure.bound_columns, slopes * slopes * stiffness
    )
    d, u, v = cones.expansion(scaling)
    heads, tails = cones.split(d)
    d = cones.join(xp.where(structure.is_line, squares, heads), tails)
    shifts = algebra.by_half(care.shift * tilt, -care.shift / tilt)
    shifts = xp.where(algebra.on_heads(structure.is_bound), 0.0, shifts)
    diagonal = xp.concatenate([curvatures, xp.zeros(algebra.p), -d]) + shifts
    values, diagonal = (
        xp.concatenate([entries, u, v]),
        xp.concatenate([diagonal, _EXPANSION_PIVOTS]),
    )
    factors, _ = algebra.elimination.factor(values, diagonal, care.threshold)
    return Factored(factors, scaling, slopes, stiffness, shifts)


def solve(algebra: Algebra, factored: Factored, rhs: Array) -> Array:
    """With the shifted matrix."""
    xp, structure, cones = algebra.xp, algebra.structure, algebra.cones
    (top, rest), (limits, _) = algebra.halves(rhs), cones.split(algebra.in_cones(rhs))
    top = add_at(top, structure.bound_columns, factored.slopes * factored.stiffness * limits)
    folded = xp.concatenate([top, rest, np.zeros(len(_EXPANSION_PIVOTS))])
    solution = algebra.elimination.solve(factored.factors, folded)[: algebra.size]
    heads, tails = cones.split(algebra.in_cones(solution))
    moves = factored.slopes * take(solution, structure.bound_columns)
    heads = xp.where(structure.is_bound, factored.stiffness * (moves - limits), heads)
    return algebra.with_cones(solution, cones.join(heads, tails))


def is_convex(algebra: Algebra, entries: Array, slack: Scalar) -> Flag:
    """Whether P is positive definite once its diagonal has grown by the share `slack`."""
    xp, structure = algebra.xp, algebra.structure
    curvatures = take(entries, structure.curvatures)
    least = slack * (_NOISE * algebra.engine.norm(curvatures) + _TINY)
    is_variable = algebra.by_half(1.0, 0.0)
    of_p = entries * take(is_variable, structure.rows) * take(is_variable, structure.columns)
    values = xp.concatenate([of_p, xp.zeros(algebra.m + len(structure.owners))])
    pivots = (1 + slack) * curvatures + least, -xp.ones(algebra.p + algebra.m), _EXPANSION_PIVOTS
    return algebra.elimination.factor(values, xp.concatenate(pivots), 0.0)[1] == structure.negative
