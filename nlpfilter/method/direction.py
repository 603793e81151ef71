"""The search direction: a Newton step, or with a free mu a predictor and then a corrector."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import barrier, newton
from nlpfilter.method.barrier_update import may_choose_freely, within_range
from nlpfilter.method.filter import shifted
from nlpfilter.method.inertia import Corrected, factor_with_correct_inertia
from nlpfilter.method.newton import Direction, System
from nlpfilter.method.state import Iterate, Method, State
from nlpfilter.method.strategies import RULES, Centrality

_ZERO = np.float64(0.0)


class Course(NamedTuple):
    """A direction, with what it takes to correct it and to follow it with the multipliers."""

    direction: Direction
    hessian: Any
    system: System
    rhs: Array
    aim: Array
    """What the step aims each product z * distance at."""
    slope: Scalar
    negligible_step: Scalar
    """A step shorter than this changes no variable beyond round-off."""
    path: Scalar
    sound: Flag


class _Aimed(NamedTuple):
    mu: Scalar
    aim: Array
    rhs: Array
    direction: Direction
    slope: Scalar


def newton_direction(method: Method, state: State) -> tuple[State, Course]:
    engine, iterate, mu = method.engine, state.iterate, state.barrier.mu
    free = may_choose_freely(method) and state.barrier.free
    hessian, memory = newton.lagrangian_hessian(method, iterate, state.memory)

    # The matrix does not depend on mu, so a predictor's factors serve its corrector too.
    first_mu = engine.choose(free, 0.0, mu)
    rhs = newton.descent_rhs(method, iterate, first_mu, first_mu)
    found = factor_with_correct_inertia(
        method, iterate, hessian, mu, state.shifts, Direction(rhs, -iterate.point.residual)
    )

    def plain() -> _Aimed:
        slope = barrier.barrier_slope(method, iterate, mu, found.direction.v)
        return _Aimed(mu, mu * method.form.box.present, rhs, found.direction, slope)

    aimed = engine.cond(free, lambda: _predictor_corrector(method, state, found), plain)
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
    barrier_state = state.barrier._replace(mu=aimed.mu)
    filter = shifted(state.filter, aimed.mu - mu) if may_choose_freely(method) else state.filter
    state = state._replace(barrier=barrier_state, filter=filter, shifts=found.shifts, memory=memory)
    return state, course


def _predictor_corrector(method: Method, state: State, found: Corrected) -> _Aimed:
    engine, iterate, box = method.engine, state.iterate, method.form.box
    affine, distance, z = found.direction.v, iterate.point.distance, iterate.z
    affine_z = newton.multiplier_step(method, iterate, 0.0, affine)
    primal, dual, predicted = _outlook(method, iterate, affine, affine_z)
    mean = barrier.mean_complementarity(method, distance, z)
    options, strategy = method.options, method.options.mu_strategy
    centrality = Centrality(
        xp=engine.xp,
        mu=state.barrier.mu,
        mean=mean,
        least=1 / engine.largest(box.present / (z * distance + barrier.TINY)),
        predicted=predicted,
        error=iterate.errors.total,
        best_of=lambda candidates: _best_mu(method, iterate, found, candidates),
    )
    mu = RULES.get(strategy, strategy)(centrality)  # type: ignore[operator]
    # A shifted matrix gives short steps, and a prediction that is too hopeful.
    least = engine.choose(found.shifts.hessian > 0, options.nonconvex_centring * mean, 0.0)
    mu = within_range(method, state.barrier, engine.larger(mu + _ZERO, least))

    # The products of the predictor's own steps are the error of its linear model. Where a bound
    # cuts the predictor short, only the part of it that can be taken counts, unless they are the
    # model's only error.
    far = (
        method.model.traits.quadratic or engine.smaller(primal, dual) > options.corrector_full_step
    )
    second_order = engine.choose(far, 1.0, primal * dual) * box.side * affine * affine_z

    def attempt(correcting: Flag) -> tuple[Flag, _Aimed, Flag]:
        aim = mu * box.present - engine.choose(correcting, 1.0, 0.0) * second_order
        rhs = newton.descent_rhs(method, iterate, mu, aim)
        direction = newton.solve(method, found.system, Direction(rhs, -iterate.point.residual))
        slope = barrier.barrier_slope(method, iterate, mu, direction.v)
        downhill = (slope < 0) | (iterate.point.theta > state.filter.small_theta)
        return np.False_, _Aimed(mu, aim, rhs, direction, slope), downhill | no(correcting)

    return engine.retry(attempt, np.bool_(strategy == "mehrotra"))[1]


def _outlook(
    method: Method, iterate: Iterate, step: Array, z_step: Array
) -> tuple[Scalar, Scalar, Scalar]:
    """The longest primal and dual steps, and the mean product after them."""
    primal = barrier.longest_primal_step(method, iterate.point, step, 1.0)
    dual = barrier.longest_dual_step(method, iterate.z, z_step, 1.0)
    distance = iterate.point.distance + primal * method.form.box.side * step
    return primal, dual, barrier.mean_complementarity(method, distance, iterate.z + dual * z_step)


def _best_mu(method: Method, iterate: Iterate, found: Corrected, candidates: Array) -> Scalar:
    """The step is affine in mu, so one more solve gives it for every candidate."""
    engine, errors = method.engine, iterate.errors
    force = barrier.barrier_force(method, iterate.point, 1.0, 1.0)
    centring = newton.solve(method, found.system, Direction(-force, 0 * iterate.y)).v
    candidates = engine.xp.asarray(candidates)

    def consider(now: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        index, best, least = now
        mu = candidates[index]
        step = found.direction.v + mu * centring
        z_step = newton.multiplier_step(method, iterate, mu, step)
        primal, dual, mean = _outlook(method, iterate, step, z_step)
        error = (1 - primal) * errors.primal + (1 - dual) * errors.dual + mean
        return index + 1, *engine.choose(error < least, (mu, error), (best, least))

    start = (0, candidates[-1], np.inf)
    return engine.recur(consider, lambda now: now[0] == len(candidates), start)[1]
