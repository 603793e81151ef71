"""How near a point is to a solution or to a certificate: as scaled, and in the user's units."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.conic.method.equilibration import Scaled
from nlpfilter.conic.method.newton import Iterate
from nlpfilter.conic.method.program import Algebra, Data
from nlpfilter.engine import Array, Scalar
from nlpfilter.linalg.refinement import ROUND_OFF

_SHARE_OF_TERMS = 1e-4
"""A sum is measured against this share of its terms, if they are so large that it must be."""
_SHARE_OF_PRODUCTS = 0.03
"""Of s'z, which bounds a gap in which residuals happen to cancel."""
_NOISE_OF_A_SUM = 1e-13
_SIGNIFICANT = 100 * ROUND_OFF
"""The share of its terms above which the sign of a sum is believed."""


class Errors(NamedTuple):
    """Relative, in the scaled program."""

    primal: Scalar
    dual: Scalar
    total: Scalar
    """The largest of those two and the duality gap."""
    objective: Scalar


class Audit(NamedTuple):
    """A point and what the user's own data say of it."""

    unknowns: Array
    values: Array
    """Of the rows."""
    objective: Scalar
    violation: Scalar
    real_violation: Scalar
    """The part of it that round-off in a long sum cannot explain."""
    relative_violation: Scalar
    dual: Scalar
    complementarity: Scalar
    relative: Scalar
    """The worst of violation, stationarity and duality gap, each relative to its terms."""
    misalignment: Scalar
    """How far s and z are from opposite sides of the cones, relative to the gradient."""


def errors(algebra: Algebra, program: Scaled, now: Iterate) -> Errors:
    engine, larger, (unknowns, _, tau, kappa) = algebra.engine, algebra.engine.larger, now.point
    (x, z), (c, h) = algebra.halves(unknowns), algebra.halves(program.data.costs)
    (of_x, of_z), (dual, primal) = algebra.halves(now.product), algebra.halves(now.residual)
    curvature = (engine.dot(x, of_x) - engine.dot(z, of_z)) / tau
    objective = (0.5 * curvature + engine.dot(c, x)) / tau
    gap = larger(
        abs(curvature + engine.dot(program.data.costs, algebra.by_half(1.0, -1.0) * unknowns))
        / tau,
        _SHARE_OF_PRODUCTS * (now.gap - tau * kappa) / tau**2,
    )
    whole = objective + program.data.offset
    size = larger(engine.smaller(abs(objective), abs(whole)), _SHARE_OF_TERMS * abs(objective))
    gap = gap / larger(size, engine.smaller(1.0, 1 / program.objective_unit))
    primal = engine.norm(primal) / (tau * larger(1.0, engine.norm(h)) + engine.norm(x))
    dual = engine.norm(dual) / (tau + engine.norm(of_x) + _SHARE_OF_TERMS * engine.norm(unknowns))
    return Errors(primal, dual, worst(engine, primal, dual, gap), whole * program.objective_unit)


def audit(algebra: Algebra, data: Data, matrix: Any, unknowns: Array) -> Audit:
    engine, xp, cones, larger = algebra.engine, algebra.xp, algebra.cones, algebra.engine.larger
    unlimited = algebra.unlimited(data)
    unknowns, costs = xp.where(unlimited, 0.0, unknowns), xp.where(unlimited, 0.0, data.costs)
    (x, z), (c, h) = algebra.halves(unknowns), algebra.halves(costs)
    of_x, row_terms = algebra.times_with_terms(matrix, algebra.by_half(1.0, 0.0) * unknowns)
    of_z, z_terms = algebra.times_with_terms(matrix, algebra.by_half(0.0, 1.0) * unknowns)
    (curved, values), forces = algebra.halves(of_x), of_z[: algebra.n]

    slacks = xp.where(unlimited, 0.0, -of_x - costs)
    sizes = xp.maximum(xp.maximum(abs(costs), 1.0), _SHARE_OF_TERMS**2 * row_terms)
    s, equalities = algebra.in_cones(slacks), slice(algebra.n, algebra.n + algebra.p)
    excess = xp.concatenate([abs(slacks[equalities]), -cones.depth(s)])
    of_cones = xp.maximum(
        cones.largest(algebra.in_cones(sizes)),
        xp.where(algebra.structure.is_line, 0.0, cones.split(s)[0]),
    )
    violation = engine.largest(excess / xp.concatenate([sizes[equalities], of_cones]))

    scale = larger(larger(1.0, engine.norm(c)), engine.norm(curved))
    scale = larger(scale, _SHARE_OF_TERMS * engine.largest(z_terms[: algebra.n]))
    dual = engine.norm(curved + c + forces)
    objective = 0.5 * engine.dot(x, curved) + engine.dot(x, c)
    gap = abs(engine.dot(x, curved + c) - engine.dot(z, h)) / larger(1.0, abs(objective))
    products, turns = cones.split(cones.product(s, algebra.in_cones(unknowns)))
    noise = 4 * ROUND_OFF * cones.split(algebra.in_cones(row_terms * unknowns))[0]
    reach = xp.maximum(cones.split(s)[0], 1.0)
    return Audit(
        unknowns=unknowns,
        objective=objective + data.offset,
        values=values,
        violation=engine.largest(excess),
        real_violation=engine.largest(
            excess - _NOISE_OF_A_SUM * row_terms[algebra.n :][: len(excess)]
        ),
        relative_violation=violation,
        dual=dual,
        complementarity=engine.largest((products - noise) / reach),
        relative=worst(engine, violation, dual / scale, gap),
        misalignment=engine.norm(turns / cones.to_tails(reach)) / scale,
    )


def infeasibility_error(
    algebra: Algebra, program: Scaled, data: Data, matrix: Any, unknowns: Array
) -> tuple[Scalar, Scalar]:
    """Of z as a proof, with M'z = 0 and h'z < 0; and its gain, -h'z."""
    miss = lambda product: algebra.engine.norm(product[: algebra.n])
    return _proof_error(
        algebra, program, data, matrix, algebra.by_half(0.0, 1.0) * unknowns, 1, miss
    )


def ray_error(
    algebra: Algebra, program: Scaled, data: Data, matrix: Any, unknowns: Array
) -> tuple[Scalar, Scalar]:
    """Of x as a ray, with Px = 0, Ax = 0, -Gx in the cones and c'x < 0; and its gain, -c'x."""
    engine = algebra.engine

    def miss(product: Array) -> Scalar:
        outside = engine.largest(-algebra.cones.depth(-algebra.in_cones(product)))
        return worst(engine, engine.norm(product[: algebra.n + algebra.p]), outside)

    return _proof_error(
        algebra, program, data, matrix, algebra.by_half(1.0, 0.0) * unknowns, -1, miss
    )


def _proof_error(
    algebra: Algebra,
    program: Scaled,
    data: Data,
    matrix: Any,
    proof: Array,
    sign: int,
    miss: Callable[[Array], Scalar],
) -> tuple[Scalar, Scalar]:
    """In the user's units the miss must be small beside the gain, and as scaled beside the proof.

    The first alone would take x >= 1e9 for infeasible. Without a gain, the error is infinite.
    """
    engine, limited = algebra.engine, lambda v: algebra.xp.where(algebra.unlimited(data), 0.0, v)
    proof = limited(proof)
    terms = sign * program.units * proof * limited(data.costs)
    gain = engine.total(terms)

    def error() -> Scalar:
        product = limited(algebra.times(matrix, program.units * proof))
        scaled = product * program.units / program.objective_unit
        return worst(engine, miss(product) / gain, miss(scaled) / engine.norm(proof))

    is_real = gain > _SIGNIFICANT * engine.norm1(terms)
    return engine.cond(is_real, error, lambda: np.float64(np.inf)), gain


def worst(engine: Any, *errors: Scalar) -> Scalar:
    """Infinite if one of them is NaN."""
    return engine.choose(sum(errors) < np.inf, reduce(engine.larger, errors), np.inf)
