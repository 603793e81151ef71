"""The merit of a trial point, phi + penalty * |residual|, beside what the models promised."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import barrier, newton
from nlpfilter.method.acceptance import ROUND_OFF
from nlpfilter.method.newton import Direction, System
from nlpfilter.method.state import Point
from nlpfilter.method.trust_region.local import Local, violation

ENOUGH = 1e-4
"""The share of its promise that a step must keep."""
_ROWS_SHARE = 0.3
"""The penalty rises until this share of the promised fall is due to the rows."""
_DECAY, _LEAST_PENALTY = 0.3, 1e-6
"""A penalty that stayed as high as one early step needed would keep all later ones short."""
_BLUR = 1e-11
"""A relative fall in merit below this may be lost in the errors of a model's values."""
_BLAME = 0.1
"""A step is corrected if the rows' curvature explains this share of its shortfall."""
_CONTRACTION = 0.9
"""A correction earns another if it leaves less than this share of the rows' miss."""
_NEARLY_WHOLE = 0.9
"""A corrected step that a bound cuts shorter than this misses the rows again."""
_KEPT_ROOM = 0.1
"""A slack takes up its row's residual only if it keeps this share of its distance to a bound."""

_Bending = tuple[Array, Scalar, Scalar]
"""A step with its corrections, by how much the one before missed the rows, and their number."""


class Promise(NamedTuple):
    fall: Scalar
    penalty: Scalar
    violation: Scalar
    """Of the linearized rows, after the step."""
    blurred: Flag
    """The merit may be unable to tell whether it was kept."""


class Verdict(NamedTuple):
    point: Point
    ratio: Scalar
    """The fall in merit over the promised one, or -inf where the point is of no use."""
    finite: Flag
    evaluations: Scalar


def promise_of(local: Local, step: Array, last_penalty: Scalar) -> Promise:
    engine, start = local.method.engine, local.iterate.point
    left = local.violation_after(step)
    rise, gain = local.change_in_phi(step), violation(local.method, start.residual) - left
    needed = engine.choose(gain > ROUND_OFF, rise / ((1 - _ROWS_SHARE) * gain), 0.0)
    penalty = engine.larger(needed, engine.larger(_DECAY * last_penalty, _LEAST_PENALTY))
    fall, size = penalty * gain - rise, engine.larger(abs(_merit(local, start, penalty)), 1.0)
    return Promise(fall, penalty, left, abs(fall) < _BLUR * size)


def try_step(
    local: Local, step: Array, system: System, promise: Promise, ceiling: Scalar
) -> Verdict:
    """Evaluate the step, and correct it for as long as the rows' curvature is what spoils it."""
    method, engine, start = local.method, local.method.engine, local.iterate.point
    before = _merit(local, start, promise.penalty)
    noise = ROUND_OFF * abs(before)
    expected = start.residual + local.rows_times(step)
    fraction = barrier.boundary_fraction(method, local.mu)

    def corrected(bent: Array, error: Array) -> tuple[Array, Flag]:
        correction = newton.solve(method, system, Direction(0 * step, -error)).v
        share = barrier.longest_primal_step(method, start, bent + correction, fraction)
        slight = local.length(correction) < local.length(step)
        return share * (bent + correction), slight & (share > _NEARLY_WHOLE)

    def attempt(now: _Bending) -> tuple[_Bending, Verdict, Flag]:
        bent, last_miss, count = now
        reached = barrier.evaluate(method, start.v + bent)
        point = _with_rows_absorbed(local, reached, promise.penalty)
        fall = before - _merit(local, point, promise.penalty)
        finite = abs(fall) < np.inf
        usable = finite & (point.theta <= ceiling) & (promise.fall + noise > 0)
        ratio = engine.choose(usable, (fall + noise) / (promise.fall + noise), -np.inf)

        error = reached.residual - expected
        miss = violation(method, error)
        hopeful = engine.every(
            method.rows > 0,
            ratio < ENOUGH,
            count < method.options.max_soc,
            miss < _CONTRACTION * last_miss,
            promise.penalty * miss > _BLAME * abs(promise.fall - fall),
        )
        bent, again = engine.cond(
            hopeful, lambda: corrected(bent, error), lambda: (bent, np.False_)
        )
        return (bent, miss, count + 1), Verdict(point, ratio, finite, count + 1), no(again)

    return engine.retry(attempt, (step, np.inf, 0))[1]


def _merit(local: Local, point: Point, penalty: Scalar) -> Scalar:
    phi = barrier.barrier_objective(point, local.mu)
    return phi + penalty * violation(local.method, point.residual)


def _with_rows_absorbed(local: Local, point: Point, penalty: Scalar) -> Point:
    """Slacks with room to spare take up what their rows' curvature has left, at no evaluation."""
    method, engine, form = local.method, local.method.engine, local.method.form
    if not form.blocks:
        return point
    _, block = form.blocks[-1]  # It enters the rows with the sign -1.
    moved = engine.xp.concatenate([point.v[: block.start], point.v[block] + point.residual])
    roomy = form.box.held(engine, moved, _KEPT_ROOM * form.box.present * point.distance) == moved
    absorbed = barrier.point_at(method, engine.xp.where(roomy, moved, point.v), point.f, point.c)
    better = _merit(local, absorbed, penalty) < _merit(local, point, penalty)
    return engine.choose(better, absorbed, point)
