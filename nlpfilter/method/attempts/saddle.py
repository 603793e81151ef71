"""Leaving a point that meets the first-order conditions but is no minimum."""

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import newton
from nlpfilter.method.inertia import factor_with_correct_inertia
from nlpfilter.method.newton import Direction
from nlpfilter.method.optimality import only_free
from nlpfilter.method.state import Method, State
from nlpfilter.status import Status


def is_suspected(first: State, last: State, warm: Flag) -> Flag:
    """A shifted matrix hints at negative curvature, and a stationary start was never factored.

    Where f has not changed on the way, the problem is one of feasibility alone.
    """
    shifted = (last.shifts.hessian > 0) & (last.iterate.point.f != first.iterate.point.f)
    stepped = last.ledger.iteration > first.ledger.iteration
    return (last.outcome == Status.SOLVED) & (shifted | no(stepped | warm))


def escape(method: Method, state: State) -> tuple[Array, Flag]:
    """A point a short way along a direction of negative curvature, and whether there is one.

    The shifted matrix is barely positive along the constraints, so inverse iteration with it
    finds the direction in which the true one is most negative.
    """
    engine, options, layout = method.engine, method.options, method.model.layout
    iterate, mu, x = state.iterate, state.barrier.mu, state.iterate.point.v[: layout.n]
    hessian, _ = newton.lagrangian_hessian(method, iterate, state.memory)
    still = 0 * iterate.y
    probe = Direction(only_free(method, engine.noise(len(iterate.point.v))), still)
    found = factor_with_correct_inertia(method, iterate, hessian, mu, state.shifts, probe)

    def refine(now: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        count, v = now
        return count + 1, newton.solve(method, found.system, Direction(v / engine.norm(v), still)).v

    rounds = engine.choose(found.sound & (found.shifts.hessian > 0), options.saddle_iter, 0)
    _, v = engine.recur(refine, lambda now: now[0] >= rounds, (0, found.direction.v))
    v = v / engine.norm(v[: layout.n])
    step = v[: layout.n]
    bend = layout.hessian_times(hessian, step)
    curvature = engine.dot(step, bend) + engine.dot(
        newton.barrier_diagonal(method, iterate, mu), v * v
    )
    # Errors in the multipliers show as curvature, in proportion to the Hessian's size.
    size = engine.larger(engine.norm(layout.hessian_times(hessian, engine.noise(layout.n))), 1.0)
    negative = curvature < -options.saddle_curvature_tol * size * engine.dot(step, step)

    length = options.saddle_step * engine.larger(engine.norm(step * x), 1.0)
    downhill = engine.choose(engine.dot(iterate.gradient, v) > 0, -length, length)
    return x + downhill * step, (rounds > 0) & negative
