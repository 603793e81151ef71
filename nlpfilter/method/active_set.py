"""Active-set steps: the first resort of a warm start.

Near a solution each bound is plainly active or inactive, and Newton's step at the least mu solves
the problem with those bounds held. Where the guess is wrong, a distance or a multiplier changes
sign. A line search would stop at the first of them. Here the step is taken whole, and they all
change sides at once.
"""

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method.direction import Course
from nlpfilter.method.newton import multiplier_step
from nlpfilter.method.state import Iterate, Method, Point, Trial

_FIRM_MULTIPLIER, _CLEAR_DISTANCE = 1.0, 1e-2
"""At the least mu, these make the next step treat a bound as active, and as absent."""
_FIRST_ALLOWANCE, _CONTRACTION = 100.0, 0.3
"""The error may rise while bounds change sides, but must stay under a ceiling that falls."""


def projected(method: Method, iterate: Iterate, course: Course) -> Course:
    """Hold the variables that cross a bound at it, and lift those that a bound has let go."""
    xp, box, mu, v = method.engine.xp, method.form.box, method.mu_floor, iterate.point.v
    distance, z = _after_whole_step(method, iterate, course)
    lift = xp.minimum(-z, _CLEAR_DISTANCE)
    # A bound that was active already has a multiplier worth keeping.
    hold = xp.where(iterate.z > iterate.point.distance, z, xp.maximum(z, _FIRM_MULTIPLIER))
    room = xp.where(distance > 0, lift, mu / hold)
    room = box.present * xp.clip(room, 0.0, 0.5 * (box.upper - box.lower))
    target = xp.clip(v + course.direction.v, box.lower + room[0], box.upper - room[1])
    return course._replace(direction=course.direction._replace(v=target - v))


def with_multipliers(method: Method, iterate: Iterate, course: Course, point: Point) -> Trial:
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
    distance = iterate.point.distance + method.form.box.side * step
    return distance, iterate.z + multiplier_step(method, iterate, course.aim, step)
