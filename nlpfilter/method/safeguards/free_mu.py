"""A free mu: chosen afresh in each iteration, for as long as the optimality error falls."""

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import barrier, newton
from nlpfilter.method.newton import Aimed, Corrected, Direction
from nlpfilter.method.state import Barrier, Iterate, Method, State
from nlpfilter.method.strategies import RULES, Centrality

_ZERO = np.float64(0.0)
_PHI = np.array([0.0, 1.0])
_BRISK_FALL = 1e-2
"""A fixed mu would spend such iterations on centring, which drifts along flat directions."""
_CLEARLY_BELOW = 0.5
"""After a free mu has failed, the error must fall to this share before it is trusted again."""


def is_offered(method: Method) -> bool:
    free_rule = method.options.mu_strategy != "monotone"
    return free_rule and method.form.has_bounds and not method.restoring


def first_barrier(method: Method, iterate: Iterate, mu: Scalar, cautious: Flag) -> Barrier:
    """A cautious barrier never finds that the error has fallen, so it stays monotone."""
    engine, options = method.engine, method.options
    monotone = engine.some(cautious, method.form.box.count == 0)
    errors = engine.xp.full(
        options.adaptive_mu_kkterror_red_iters, engine.choose(monotone, 0.0, np.inf)
    )
    ceiling = options.mu_max_fact * engine.larger(mean_product(method, iterate), options.mu_init)
    return Barrier(mu, np.False_, errors, ceiling, np.inf)


def reviewed(method: Method, iterate: Iterate, before: Barrier) -> Barrier:
    """Free if the error is below one of its recent values, or while the objective falls briskly."""
    if not is_offered(method):
        return before
    engine, options, error = method.engine, method.options, iterate.errors.total
    truer = error < options.adaptive_mu_kkterror_red_fact * engine.largest(before.recent_errors)
    recent = engine.xp.concatenate([before.recent_errors[1:], error[None]])
    objective = iterate.point.objective
    free = truer | (before.free & (objective + _BRISK_FALL * abs(objective) < before.objective))
    fallback = options.adaptive_mu_monotone_init_factor * mean_product(method, iterate)
    return Barrier(
        mu=engine.choose(
            before.free & no(free), _within_range(method, before, fallback), before.mu
        ),
        free=free,
        recent_errors=engine.choose(truer, recent, before.recent_errors),
        objective=objective,
        ceiling=before.ceiling,
    )


def distrusted(method: Method, state: State) -> Barrier:
    """Stay monotone until the error is clearly below this iterate's."""
    mark = _CLEARLY_BELOW * state.iterate.errors.total
    errors = method.engine.xp.minimum(state.barrier.recent_errors, mark)
    return state.barrier._replace(recent_errors=errors, objective=-np.inf)


def with_mu(method: Method, state: State, mu: Scalar) -> State:
    """The filter keeps its points, as the barrier problem with this mu sees them."""
    if not is_offered(method):
        return state
    filter = state.filter
    entries = filter.entries + filter.barriers[:, None] * ((mu - state.barrier.mu) * _PHI)
    return state._replace(
        barrier=state.barrier._replace(mu=mu), filter=filter._replace(entries=entries)
    )


def mean_product(method: Method, iterate: Iterate) -> Scalar:
    return barrier.mean_complementarity(method, iterate.point.distance, iterate.z)


def _within_range(method: Method, now: Barrier, mu: Scalar) -> Scalar:
    return method.engine.smaller(method.engine.larger(mu, method.mu_floor), now.ceiling)


def predictor_corrector(method: Method, state: State, found: Corrected) -> Aimed:
    """Choose mu from the step that aims every product at zero, and solve again for that mu."""
    engine, iterate, box = method.engine, state.iterate, method.form.box
    affine, distance, z = found.direction.v, iterate.point.distance, iterate.z
    affine_z = newton.multiplier_step(method, iterate, 0.0, affine)
    primal, dual, predicted = _outlook(method, iterate, affine, affine_z)
    mean = mean_product(method, iterate)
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
    mu = (RULES[strategy] if isinstance(strategy, str) else strategy)(centrality)
    # A shifted matrix gives short steps, and a prediction that is too hopeful.
    least = engine.choose(found.shifts.hessian > 0, options.nonconvex_centring * mean, 0.0)
    mu = _within_range(method, state.barrier, engine.larger(mu + _ZERO, least))

    # The products of the predictor's own steps are the error of its linear model. Where a bound
    # cuts the predictor short, only the part of it that can be taken counts, unless they are the
    # model's only error.
    far = engine.some(
        method.model.traits.quadratic, engine.smaller(primal, dual) > options.corrector_full_step
    )
    second_order = engine.choose(far, 1.0, primal * dual) * box.along(affine) * affine_z

    def attempt(correcting: Flag) -> tuple[Flag, Aimed, Flag]:
        aim = mu * box.present - engine.choose(correcting, 1.0, 0.0) * second_order
        rhs = newton.descent_rhs(method, iterate, mu, aim)
        direction = newton.solve(method, found.system, Direction(rhs, -iterate.point.residual))
        slope = barrier.barrier_slope(method, iterate, mu, direction.v)
        downhill = (slope < 0) | (iterate.point.theta > state.filter.small_theta)
        return np.False_, Aimed(direction, mu, aim, rhs, slope), downhill | no(correcting)

    return engine.retry(attempt, np.bool_(strategy == "mehrotra"))[1]


def _outlook(
    method: Method, iterate: Iterate, step: Array, z_step: Array
) -> tuple[Scalar, Scalar, Scalar]:
    """The longest primal and dual steps, and the mean product after them."""
    primal = barrier.longest_primal_step(method, iterate.point, step, 1.0)
    dual = barrier.longest_dual_step(method, iterate.z, z_step, 1.0)
    distance = iterate.point.distance + primal * method.form.box.along(step)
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
