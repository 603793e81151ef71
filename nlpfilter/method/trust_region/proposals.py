"""The two kinds of step: Newton's own, and a composite of a normal and a tangential one."""

from typing import NamedTuple

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method import barrier
from nlpfilter.method.newton import Course, Direction, System
from nlpfilter.method.safeguards import leash
from nlpfilter.method.state import Shifts
from nlpfilter.method.trust_region.local import Local, violation
from nlpfilter.method.trust_region.normal import normal_step
from nlpfilter.method.trust_region.tangential import tangential_step

_LEAST_SHARE = 0.05
"""Where a bound cuts Newton's step shorter than this, a composite step turns away from it."""
_MOST_LEFT = 0.5
"""Rows that keep more of their violation after Newton's whole step contradict each other."""
_NORMAL_RADIUS, _NORMAL_ROOM = 0.8, 0.5
"""The normal step's shares of the radius, and of the way to a bound. The rest is for phi."""


class Proposal(NamedTuple):
    step: Array
    direction: Direction
    """The step before the bounds cut it. The multipliers follow this."""
    share: Scalar
    """That the bounds left of it, or of its tangential part."""
    aim: Array
    shift: Scalar
    sound: Flag


def newtons(local: Local, course: Course, shifts: Shifts) -> Proposal:
    """It is sound if it is the models' own minimum, and the bounds leave enough of it."""
    method, engine, start = local.method, local.method.engine, local.iterate.point
    whole, fraction = course.direction.v, barrier.boundary_fraction(method, local.mu)
    share = barrier.longest_primal_step(method, start, whole, fraction)
    share = engine.smaller(share, leash.longest_step(method, start, whole))
    allowed = _MOST_LEFT * violation(method, start.residual) + method.options.tol
    sound = engine.every(
        shifts.hessian == 0, share >= _LEAST_SHARE, local.violation_after(whole) <= allowed
    )
    return Proposal(share * whole, course.direction, share, course.aim, shifts.hessian, sound)


def composite(local: Local, radius: Scalar, shifts: Shifts) -> tuple[Proposal, System]:
    """The two parts are at right angles in the region's norm, so their squared lengths add."""
    method, engine, start = local.method, local.method.engine, local.iterate.point
    box, fraction = method.form.box, barrier.boundary_fraction(method, local.mu)
    normal = engine.cond(
        engine.every(method.rows > 0, start.theta > 0),
        lambda: normal_step(local, _NORMAL_RADIUS * radius, _NORMAL_ROOM * fraction, shifts.rows),
        lambda: engine.xp.zeros(len(start.v)),
    )
    rest = engine.xp.sqrt(radius**2 - local.inner(normal, normal))
    (along, y), system, shift, sound = tangential_step(local, normal, rest, shifts)

    room = start._replace(distance=fraction * start.distance + box.along(normal))
    share = barrier.longest_primal_step(method, room, along, 1.0)
    step = normal + share * along
    step = engine.smaller(leash.longest_step(method, start, step), 1.0) * step
    direction = Direction(normal + along, y)
    return Proposal(step, direction, share, local.mu * box.present, shift, sound), system
