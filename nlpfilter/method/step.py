"""One iteration, of any phase."""

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.journal.record import Move
from nlpfilter.method import active_set, barrier, watchdog
from nlpfilter.method.acceptance import Reference
from nlpfilter.method.barrier_update import distrusted, update_barrier
from nlpfilter.method.direction import Course, newton_direction
from nlpfilter.method.filter import augment, relieved
from nlpfilter.method.linesearch import Candidate, Search, line_search
from nlpfilter.method.newton import multiplier_step
from nlpfilter.method.optimality import barrier_error, iterate_at
from nlpfilter.method.state import BLOCKED, Iterate, Method, State, Streaks, Stride, Trial
from nlpfilter.status import Status

_NO_MOVE = -1


def step(method: Method, state: State) -> State:
    """Take one iteration: lower the barrier, find a direction, search along it."""
    state = update_barrier(method, state)
    state, course = newton_direction(method, state)
    # A guess of the active bounds that leaves negative curvature is wrong.
    refuted = method.engine.every(method.guessing, state.shifts.hessian > 0)
    return method.engine.cond(
        course.sound & no(refuted),
        lambda: _follow(method, state, course),
        lambda: state._replace(outcome=_why_unsound(method, course)),
    )


def _why_unsound(method: Method, course: Course) -> Scalar:
    engine, layout = method.engine, method.model.layout
    size = engine.norm(layout.hessian_times(course.hessian, engine.xp.ones(layout.n)))
    return engine.choose(size < np.inf, BLOCKED, Status.EVALUATION_ERROR)


def _follow(method: Method, state: State, course: Course) -> State:
    engine, iterate, mu = method.engine, state.iterate, state.barrier.mu
    guard = watchdog.anchored(method, state.watchdog, iterate, course.slope)
    trusting = watchdog.is_trusting(method, guard)
    tiny = (course.negligible_step >= 1) & (iterate.point.theta <= state.filter.small_theta)
    reference = watchdog.reference(method, guard, iterate, mu, course.slope)
    taken = engine.cond(
        method.guessing, lambda: active_set.projected(method, iterate, course), lambda: course
    )
    one_trial = engine.some(trusting, tiny, method.guessing)
    search = line_search(method, state, taken, reference, one_trial)

    judgement = search.candidate.judgement
    guard, returning = watchdog.after_search(
        method, guard, judgement.accepted, judgement.finite, search.shortened
    )
    move = _kind_of_move(method, state, search, trusting, tiny)
    candidate = search.candidate
    trial, dual_step = engine.cond(
        method.guessing,
        lambda: (active_set.with_multipliers(method, iterate, course, candidate.point), 1.0),
        lambda: _with_multipliers(method, iterate, course, candidate, mu),
    )
    trial = engine.choose(returning, guard.anchor, trial)
    stride = Stride(
        move, engine.norm(candidate.direction.v), candidate.step, dual_step, search.trials,
        candidate.corrections, course.path,
    )  # fmt: skip
    ledger = state.ledger._replace(evaluations=state.ledger.evaluations + search.trials)
    state = state._replace(watchdog=guard, ledger=ledger)

    gradients = engine.cond(
        move == _NO_MOVE,
        lambda: iterate.gradients,
        lambda: method.model.functions.gradients(trial.point.v[: method.model.layout.n]),
    )
    reached = iterate_at(method, trial.point, gradients, trial.y, trial.z)
    defined = reached.errors.total < np.inf
    useful = engine.cond(
        move == Move.SOFT, lambda: _lowers_error(method, iterate, reached, mu), lambda: move >= 0
    )
    return engine.cond(
        engine.every(defined, useful),
        lambda: _advance(method, state, reached, stride, reference, search),
        lambda: _stay(method, state, stride, undefined=judgement.accepted),
    )


def _kind_of_move(
    method: Method, state: State, search: Search, trusting: Flag, tiny: Flag
) -> Scalar:
    engine, judgement = method.engine, search.candidate.judgement
    may_go_soft = state.streaks.soft < method.options.max_soft_resto_iters
    soft = engine.every(judgement.finite, may_go_soft, no(state.barrier.free))
    on_trust = engine.some(trusting, engine.every(method.guessing, judgement.finite))
    refused = engine.choose(on_trust, Move.WATCHDOG, engine.choose(soft, Move.SOFT, _NO_MOVE))
    accepted = engine.choose(judgement.by_objective, Move.OBJECTIVE, Move.FILTER)
    move = engine.choose(judgement.accepted, accepted, refused)
    return engine.choose(tiny & judgement.finite & no(trusting), Move.TINY, move)


def _with_multipliers(
    method: Method, iterate: Iterate, course: Course, candidate: Candidate, mu: Scalar
) -> tuple[Trial, Scalar]:
    """y takes the primal step, and z the longest that keeps it positive."""
    share = method.engine.smaller(candidate.step, 1.0)
    y = iterate.y + share * candidate.direction.y
    if not method.form.has_bounds:
        return Trial(candidate.point, y, iterate.z), share
    change = multiplier_step(method, iterate, course.aim, candidate.direction.v)
    fraction = barrier.boundary_fraction(method, mu)
    dual_step = barrier.longest_dual_step(method, iterate.z, change, fraction)
    z = _safeguarded(method, iterate.z + dual_step * change, candidate.point.distance, mu)
    return Trial(candidate.point, y, z), dual_step


def _safeguarded(method: Method, z: Array, distance: Array, mu: Scalar) -> Array:
    """Keep z within a wide factor of its value on the central path."""
    xp, factor = method.engine.xp, method.options.kappa_sigma
    central = method.form.box.present / distance
    return xp.minimum(
        xp.maximum(z, mu / factor * central), method.engine.larger(mu, 1.0) * factor * central
    )


def _lowers_error(method: Method, before: Iterate, after: Iterate, mu: Scalar) -> Flag:
    factor = method.options.soft_resto_pderror_reduction_factor
    return barrier_error(method, after, mu) <= factor * barrier_error(method, before, mu)


def _advance(
    method: Method,
    state: State,
    reached: Iterate,
    stride: Stride,
    reference: Reference,
    search: Search,
) -> State:
    engine, options, move, streaks = method.engine, method.options, stride.move, state.streaks
    filter = engine.cond(
        move == Move.FILTER,
        lambda: augment(method, state.filter, reference.point, reference.mu),
        lambda: state.filter,
    )
    infeasible = reached.point.theta > options.acceptable_tol
    crawling = engine.every(infeasible, stride.primal < options.crawl_step, not method.restoring)
    # The watchdog's full steps are no sign that the crawl is over.
    unbroken = engine.choose(move == Move.WATCHDOG, streaks.crawling, 0)
    streaks = Streaks(
        acceptable=streaks.acceptable,
        soft=engine.choose(move == Move.SOFT, streaks.soft + 1, 0),
        tiny=engine.choose(move == Move.TINY, streaks.tiny + 1, 0),
        crawling=engine.choose(crawling, streaks.crawling + 1, unbroken),
    )
    return state._replace(
        iterate=reached,
        filter=relieved(method, filter, search.obstructed, search.by_ceiling),
        streaks=streaks,
        longest_step=1.0,
        last_error=state.iterate.errors.total,
        stride=stride,
        ledger=state.ledger._replace(iteration=state.ledger.iteration + 1),
    )


def _stay(method: Method, state: State, stride: Stride, undefined: Flag) -> State:
    """Try again short of undefined derivatives, or with a monotone mu. Otherwise give up."""
    engine = method.engine
    # A kink or a root of zero is undefined at one point alone, so the first retreat is slight.
    share = engine.choose(state.longest_step == 1, 0.99, method.options.alpha_red_factor)
    shorter = share * engine.smaller(stride.primal, 1.0)
    may_shorten = undefined & (shorter > method.options.gamma_theta) & no(method.guessing)
    monotone = distrusted(method, state.iterate, state.barrier)
    return state._replace(
        barrier=engine.choose(may_shorten, state.barrier, monotone),
        watchdog=state.watchdog._replace(short_steps=0, trusted_steps=0),
        longest_step=engine.choose(may_shorten, shorter, state.longest_step),
        outcome=engine.choose(may_shorten | state.barrier.free, state.outcome, BLOCKED),
    )
