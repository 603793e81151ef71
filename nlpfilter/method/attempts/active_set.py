"""Active-set steps: the first resort of a warm start.

Near a solution each bound is plainly active or inactive, and Newton's step at the least mu solves
the problem with those bounds held. Where the guess is wrong, a distance or a multiplier changes
sign. A line search would stop at the first of them. Here the step is taken whole, and they all
change sides at once.
"""

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method.acceptance import reference_at
from nlpfilter.method.linesearch import line_search
from nlpfilter.method.newton import Course, multiplier_step
from nlpfilter.method.safeguards import tiny_steps
from nlpfilter.method.state import BLOCKED, Iterate, Method, Point, State, Trial
from nlpfilter.method.step import kind_of_move, move_to, stride_of

_FIRM_MULTIPLIER, _CLEAR_DISTANCE = 1.0, 1e-2
"""At the least mu, these make the next step treat a bound as active, and as absent."""
_FIRST_ALLOWANCE, _CONTRACTION = 100.0, 0.3
"""The error may rise while bounds change sides, but must stay under a ceiling that falls."""


def follow(method: Method, state: State, course: Course) -> State:
    """Take the step whole. A guess of the active bounds that leaves negative curvature is wrong."""
    iterate, give_up = state.iterate, lambda state: state._replace(outcome=BLOCKED)

    def whole_step() -> State:
        reference = reference_at(method, iterate.point, state.barrier.mu, course.slope)
        projected = _projected(method, iterate, course)
        search = line_search(method, state, projected, reference, one_trial=np.True_)
        found, tiny = search.candidate, tiny_steps.is_tiny(state, course.negligible_step)
        move = kind_of_move(method, search, tiny, trusting=found.judgement.finite, soft=False)
        trial = _with_multipliers(method, iterate, course, found.point)
        stride = stride_of(method, course, search, move, dual=1.0)
        return move_to(method, state, trial, stride, reference, give_up)

    return method.engine.cond(state.shifts.hessian > 0, lambda: give_up(state), whole_step)


def _projected(method: Method, iterate: Iterate, course: Course) -> Course:
    """Hold the variables that cross a bound at it, and lift those that a bound has let go."""
    xp, box, mu, v = method.engine.xp, method.form.box, method.mu_floor, iterate.point.v
    distance, z = _after_whole_step(method, iterate, course)
    lift = xp.minimum(-z, _CLEAR_DISTANCE)
    # A bound that was active already has a multiplier worth keeping.
    hold = xp.where(iterate.z > iterate.point.distance, z, xp.maximum(z, _FIRM_MULTIPLIER))
    room = xp.where(distance > 0, lift, mu / hold)
    room = box.present * xp.clip(room, 0.0, 0.5 * box.width)
    target = box.held(method.engine, v + course.direction.v, room)
    return course._replace(direction=course.direction._replace(v=target - v))


def _with_multipliers(method: Method, iterate: Iterate, course: Course, point: Point) -> Trial:
    """A bound that has changed sides gets the multiplier that centres it."""
    xp = method.engine.xp
    distance, z = _after_whole_step(method, iterate, course)
    central = method.form.box.present * method.mu_floor / point.distance
    z = xp.where(z > 0, xp.where(distance > 0, z, xp.maximum(z, central)), central)
    return Trial(point, iterate.y + course.direction.y, z)


def is_astray(method: Method, first: Iterate, now: Iterate, steps: Scalar) -> Flag:
    """A bound that is newly held adds its firm multiplier to the error, however good the start."""
    ceiling = _FIRST_ALLOWANCE * method.engine.larger(first.errors.total, _FIRM_MULTIPLIER)
    return now.errors.total > ceiling * _CONTRACTION**steps


def _after_whole_step(method: Method, iterate: Iterate, course: Course) -> tuple[Array, Array]:
    step = course.direction.v
    distance = iterate.point.distance + method.form.box.along(step)
    return distance, iterate.z + multiplier_step(method, iterate, course.aim, step)
