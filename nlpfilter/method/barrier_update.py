"""The barrier parameter: chosen freely while the error falls, and lowered monotonically if not."""

import numpy as np

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.barrier import mean_complementarity
from nlpfilter.method.filter import cleared
from nlpfilter.method.optimality import barrier_error
from nlpfilter.method.state import Barrier, Iterate, Method, State


def may_choose_freely(method: Method) -> bool:
    free_rule = method.options.mu_strategy != "monotone"
    return free_rule and method.form.has_bounds and not method.restoring


def first_barrier(method: Method, iterate: Iterate, mu: Scalar, cautious: Flag) -> Barrier:
    """A cautious barrier never finds that the error has fallen, so it stays monotone."""
    engine, options = method.engine, method.options
    mean = mean_complementarity(method, iterate.point.distance, iterate.z)
    errors = engine.xp.full(
        options.adaptive_mu_kkterror_red_iters, engine.choose(cautious, 0.0, np.inf)
    )
    return Barrier(
        mu, np.False_, errors, options.mu_max_fact * engine.larger(mean, options.mu_init)
    )


def update_barrier(method: Method, state: State) -> State:
    barrier = state.barrier
    if may_choose_freely(method):
        barrier = _safeguard(method, state.iterate, barrier)
    mu = method.engine.cond(
        barrier.free, lambda: barrier.mu, lambda: _lowered(method, state, barrier)
    )
    changed = method.engine.every(no(barrier.free), mu != state.barrier.mu)
    return state._replace(
        barrier=barrier._replace(mu=mu), filter=cleared(method, state.filter, changed)
    )


def distrusted(method: Method, iterate: Iterate, barrier: Barrier) -> Barrier:
    """Stay monotone until the error is clearly below this iterate's."""
    errors = method.engine.xp.minimum(barrier.recent_errors, 0.5 * iterate.errors.total)
    return barrier._replace(recent_errors=errors)


def within_range(method: Method, barrier: Barrier, mu: Scalar) -> Scalar:
    return method.engine.smaller(method.engine.larger(mu, method.mu_floor), barrier.ceiling)


def _safeguard(method: Method, iterate: Iterate, barrier: Barrier) -> Barrier:
    engine, options, error = method.engine, method.options, iterate.errors.total
    free = error < options.adaptive_mu_kkterror_red_fact * engine.largest(barrier.recent_errors)
    recent = engine.xp.concatenate([barrier.recent_errors[1:], error[None]])
    mean = mean_complementarity(method, iterate.point.distance, iterate.z)
    fallback = within_range(method, barrier, options.adaptive_mu_monotone_init_factor * mean)
    return Barrier(
        mu=engine.choose(barrier.free & no(free), fallback, barrier.mu),
        free=free,
        recent_errors=engine.choose(free, recent, barrier.recent_errors),
        ceiling=barrier.ceiling,
    )


def _lowered(method: Method, state: State, barrier: Barrier) -> Scalar:
    """Fiacco and McCormick's rule: lower mu for as long as its barrier problem is solved."""
    engine, options = method.engine, method.options

    def lower(mu: Scalar) -> Scalar:
        linear = options.mu_linear_decrease_factor * mu
        fast = engine.smaller(linear, mu**options.mu_superlinear_decrease_power)
        return engine.larger(fast, method.mu_floor)

    def unsolved(mu: Scalar) -> Flag:
        solved = barrier_error(method, state.iterate, mu) <= options.barrier_tol_factor * mu
        return no(solved) | (mu <= method.mu_floor)

    # Steps too short to matter show that the barrier problem is solved as well as it can be.
    mu = engine.choose(state.streaks.tiny >= 2, lower(barrier.mu), barrier.mu)
    return engine.recur(lower, unsolved, mu)
