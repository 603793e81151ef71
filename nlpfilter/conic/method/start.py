"""The first point: from least squares, or from an earlier solution."""

import numpy as np

from nlpfilter.conic.method import kkt
from nlpfilter.conic.method.equilibration import Scaled
from nlpfilter.conic.method.newton import Point, evaluate
from nlpfilter.conic.method.program import Algebra
from nlpfilter.engine import Array, Scalar

_CARE = kkt.Care(shift=np.float64(1e-7), threshold=np.float64(0))
_LEAST_DEPTH = 1e-3
_LEAST_MU, _MU_OF_MISS = 1e-14, 0.1
"""A warm start has this times its squared residual as mu: s and z move by about its root."""


def cold(algebra: Algebra, program: Scaled) -> Point:
    """The least s and the least z that meet the equations, moved well into the cones."""
    engine, xp, cones = algebra.engine, algebra.xp, algebra.cones
    axes = cones.shifted(xp.zeros(algebra.m), 1.0)
    factored = kkt.factor(algebra, program.data.entries, cones.scaling(axes, axes), _CARE, 1.0)
    primal, dual = (
        kkt.solve(algebra, factored, algebra.by_half(*signs) * program.data.costs)
        for signs in ((0.0, -1.0), (-1.0, 0.0))
    )
    inside = lambda v: cones.shifted(v, 1.5 * engine.largest(-cones.depth(v)) + _LEAST_DEPTH)
    s, z = inside(-algebra.in_cones(primal)), inside(algebra.in_cones(dual))
    # Mehrotra's second shift keeps any one product from being far below the others.
    gap, heads = engine.dot(s, z), lambda v: engine.total(cones.split(v)[0])
    s, z = cones.shifted(s, 0.5 * gap / heads(z)), cones.shifted(z, 0.5 * gap / heads(s))
    kappa = engine.choose(gap > 0, engine.dot(s, z) / engine.size(cones.count), 1.0)
    unknowns = xp.concatenate([primal[: algebra.n], dual[algebra.n :]])
    return Point(algebra.with_cones(unknowns, z), s, np.float64(1), kappa)


def warm(algebra: Algebra, program: Scaled, guess: Array) -> Point:
    """On the central path, about as far from its end as the guess is from a solution."""
    engine, cones = algebra.engine, algebra.cones
    unknowns = guess / program.units
    slacks = -algebra.in_cones(algebra.times(program.matrix, unknowns) + program.data.costs)

    def centred(mu: Scalar) -> Point:
        s, z = cones.centred_pair(slacks - algebra.in_cones(unknowns), mu)
        return Point(algebra.with_cones(unknowns, z), s, np.float64(1), mu)

    miss = engine.norm(evaluate(algebra, program, centred(_LEAST_MU)).residual)
    return centred(engine.larger(_LEAST_MU, _MU_OF_MISS * miss * miss))
