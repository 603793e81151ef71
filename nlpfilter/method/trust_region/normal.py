"""The normal step: Powell's dogleg towards the linearized rows, within a radius and the bounds."""

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method import barrier
from nlpfilter.method.newton import Direction
from nlpfilter.method.safeguards import dependent_rows
from nlpfilter.method.trust_region.local import Local


def normal_step(local: Local, radius: Scalar, fraction: Scalar, row_shift: Scalar) -> Array:
    """A bound may cut the dogleg short, so its two ends compete with it."""
    method, engine = local.method, local.method.engine

    def cut(step: Array) -> tuple[Array, Scalar]:
        share = barrier.longest_primal_step(method, local.iterate.point, step, fraction)
        step = engine.smaller(radius / local.length(step), share) * step
        return step, local.violation_after(step)

    steepest, shortest = _steepest_descent(local), _gauss_newton(local, row_shift)
    best, least = cut(steepest)
    for step, left in map(cut, (shortest, _dogleg(local, steepest, shortest, radius))):
        best, least = engine.choose(left < least, (step, left), (best, least))
    return best


def _steepest_descent(local: Local) -> Array:
    """To the least violation in the direction in which it falls fastest."""
    dot = local.method.engine.dot
    downhill = -local.rows_transposed_times(local.iterate.point.residual) / local.metric
    change = local.rows_times(downhill)
    return local.inner(downhill, downhill) / (dot(change, change) + barrier.TINY) * downhill


def _gauss_newton(local: Local, row_shift: Scalar) -> Array:
    """The shortest step that meets the linearized rows, or that comes closest to them."""
    method, engine = local.method, local.method.engine
    rhs = Direction(0 * local.metric, -local.iterate.point.residual)
    usual = dependent_rows.shift_at(method, local.mu)

    def attempt(shift: Scalar) -> tuple[Scalar, Array, Flag]:
        _, step, sound = local.factor(method.model.layout.zero_hessian(), local.metric, shift, rhs)
        return usual, engine.xp.where(sound, step.v, 0.0), sound | (shift >= usual)

    return engine.retry(attempt, row_shift + np.float64(0.0))[1]


def _dogleg(local: Local, first: Array, last: Array, radius: Scalar) -> Array:
    """Where the line between two points leaves the region, or else one of its ends."""
    xp, leg = local.method.engine.xp, last - first
    room = xp.maximum(radius**2 - local.inner(first, first), 0.0)
    outward = local.inner(first, leg)
    share = room / (outward + xp.sqrt(outward**2 + room * local.inner(leg, leg)) + barrier.TINY)
    return first + xp.minimum(share, 1.0) * leg
