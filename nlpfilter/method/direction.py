"""The search direction: a Newton step on the barrier problem's optimality conditions."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method import barrier, newton
from nlpfilter.method.inertia import factor_with_correct_inertia
from nlpfilter.method.newton import Aimed, Direction, System
from nlpfilter.method.safeguards import free_mu
from nlpfilter.method.state import Method, State


class Course(NamedTuple):
    """A direction, with what it takes to correct it and to follow it with the multipliers."""

    direction: Direction
    hessian: Any
    system: System
    rhs: Array
    aim: Array
    slope: Scalar
    negligible_step: Scalar
    """A step shorter than this changes no variable beyond round-off."""
    path: Scalar
    sound: Flag


def newton_direction(method: Method, state: State) -> tuple[State, Course]:
    engine, iterate, mu = method.engine, state.iterate, state.barrier.mu
    free = free_mu.is_offered(method) and state.barrier.free
    hessian, memory = newton.lagrangian_hessian(method, iterate, state.memory)

    # The matrix does not depend on mu, so a predictor's factors serve its corrector too.
    first_mu = engine.choose(free, 0.0, mu)
    rhs = newton.descent_rhs(method, iterate, first_mu, first_mu)
    found = factor_with_correct_inertia(
        method, iterate, hessian, mu, state.shifts, Direction(rhs, -iterate.point.residual)
    )

    def plain() -> Aimed:
        slope = barrier.barrier_slope(method, iterate, mu, found.direction.v)
        return Aimed(found.direction, mu, mu * method.form.box.present, rhs, slope)

    aimed = engine.cond(free, lambda: free_mu.predictor_corrector(method, state, found), plain)
    relative_size = engine.norm(aimed.direction.v / (1 + abs(iterate.point.v)))
    course = Course(
        direction=aimed.direction,
        hessian=hessian,
        system=found.system,
        rhs=aimed.rhs,
        aim=aimed.aim,
        slope=aimed.slope,
        negligible_step=method.options.tiny_step_tol / relative_size,
        path=found.path,
        sound=found.sound & (relative_size < np.inf),
    )
    state = free_mu.with_mu(method, state, aimed.mu)
    return state._replace(shifts=found.shifts, memory=memory), course
