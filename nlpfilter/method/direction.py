"""The search direction: a Newton step on the barrier problem's optimality conditions."""

from nlpfilter.method import barrier, newton
from nlpfilter.method.inertia import factor_with_correct_inertia
from nlpfilter.method.newton import Aimed, Course, Direction
from nlpfilter.method.safeguards import free_mu
from nlpfilter.method.state import Method, State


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
    negligible = newton.negligible_step(method, iterate, aimed.direction)
    course = Course(
        direction=aimed.direction,
        hessian=hessian,
        system=found.system,
        rhs=aimed.rhs,
        aim=aimed.aim,
        stiffness=iterate.z / iterate.point.distance,
        slope=aimed.slope,
        negligible_step=negligible,
        path=found.path,
        sound=found.sound & (negligible > 0),
    )
    state = free_mu.with_mu(method, state, aimed.mu)
    return state._replace(shifts=found.shifts, memory=memory), course
