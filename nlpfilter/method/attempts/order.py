"""A whole solve: one attempt after another, until one leaves nothing to try."""

from typing import Any

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method.answer import no_answer
from nlpfilter.method.attempts import active_set, rescue, restarts
from nlpfilter.method.attempts.attempt import Attempt, Way
from nlpfilter.method.attempts.main_phase import Conduct, run_main_phase
from nlpfilter.method.attempts.sequel import following
from nlpfilter.method.attempts.start import Setting, begin
from nlpfilter.method.driver import first_state
from nlpfilter.method.newton import Course
from nlpfilter.method.safeguards import leash, units
from nlpfilter.method.state import RUNNING, Answer, Grade, Iterate, Ledger, Method, State
from nlpfilter.method.trust_region.choice import globalized
from nlpfilter.model.standard import Guess
from nlpfilter.status import Status

_SETTLED_MU = 1e-4
"""A warm start with a larger mu does not tell which bounds are active."""


def minimize(setting: Setting, guess: Guess, x0: Array, log: Any) -> tuple[Scalar, Ledger]:
    """The status, and the ledger with the best point. A warm guess falls back on x0."""
    engine = setting.engine
    sizes = sum(map(engine.norm1, (guess.x, guess.y, guess.z))) + guess.mu
    warm = guess.warm & (sizes < np.inf) & (guess.mu > 0) & (guess.objective_weight > 0)
    cold = Guess(x0, engine.xp.zeros(len(guess.y)), engine.xp.zeros(len(x0)), 1.0, 1.0, warm)
    guess = engine.choose(warm, guess._replace(warm=warm), cold)
    may_guess = _may_guess(setting)
    way = engine.first(
        (engine.every(warm, may_guess, guess.mu <= _SETTLED_MU), Way.ACTIVE_SET),
        (warm, Way.RECENTRED),
        otherwise=Way.COLD,
    )
    nothing = no_answer(engine, setting.model, guess.x)
    ledger, horizon = Ledger(-1, -1, 0, nothing, log), engine.xp.full(len(x0), np.inf)
    end = engine.recur(
        lambda attempt: _make(setting, attempt, x0, may_guess),
        lambda attempt: attempt.way == Way.NONE_LEFT,
        Attempt(way, guess, x0, horizon, nothing, ledger, RUNNING),
    )
    return _status(setting, end.ledger.best, end.outcome), end.ledger


def _make(setting: Setting, attempt: Attempt, x0: Array, may_guess: Flag) -> Attempt:
    engine, options, ledger = setting.engine, setting.options, attempt.ledger
    guess, cautious = attempt.guess._replace(warm=attempt.warm), attempt.way >= Way.CAUTIOUS
    second = (attempt.restarts == 2) & cautious
    # The least violation that is reported must be least in the user's units.
    unscaled = second | (attempt.outcome == Status.INFEASIBLE)
    # Widening a row costs the objective in proportion to its multiplier.
    price = engine.xp.maximum(engine.choose(guess.warm, 1.0, 0.0) * abs(guess.y), 1.0)
    widening = engine.choose(cautious, 0.0, options.row_relax_factor) / price
    # A start that misleads about the variables' sizes is one cause of failure.
    misled = (second | (attempt.way == Way.SCATTERED)) & (attempt.began == 0)
    sizes = engine.choose(misled, 0.0, 1.0) * units.sizes_of(engine, setting.model, x0, guess.x)
    method, iterate, mu, evaluations = begin(
        setting,
        guess,
        sizes,
        no(unscaled & (attempt.restarts > 0) & no(guess.warm)),
        widening,
        attempt.way == Way.RECENTRED,
    )
    method = leash.prepared(
        method, iterate.point, attempt.horizon, short=attempt.way >= Way.LEASHED
    )
    method = method._replace(deadline=restarts.deadline(method, attempt), plain=second)

    defined = iterate.errors.total + abs(iterate.point.objective) + iterate.point.theta < np.inf
    undefined = ledger.best._replace(
        x=iterate.point.v[: len(x0)], f=iterate.point.f, c=iterate.point.c
    )
    ledger = ledger._replace(
        iteration=engine.choose(defined, ledger.iteration + 1, ledger.iteration),
        evaluations=ledger.evaluations + evaluations,
        best=engine.choose(ledger.best.grade == Grade.UNDEFINED, undefined, ledger.best),
    )
    by_active_set = engine.every(may_guess, attempt.way == Way.ACTIVE_SET)
    first = first_state(method, iterate, mu, cautious | by_active_set, ledger)
    first = first._replace(outcome=engine.choose(defined, RUNNING, Status.STALLED))
    last = run_main_phase(method, first, _conduct(method, iterate, attempt, by_active_set))
    return rescue.judged(method, attempt, following(method, attempt, first, last, x0), last)


def _conduct(method: Method, start: Iterate, attempt: Attempt, by_active_set: Flag) -> Conduct:
    engine, options, warm = method.engine, method.options, attempt.warm
    impatient = engine.every(attempt.restarts == 0, options.max_restarts > 0)
    rescuing = rescue.is_running(method, attempt)

    def follow(method: Method, state: State, course: Course) -> State:
        return engine.cond(
            by_active_set,
            lambda: active_set.follow(method, state, course),
            lambda: globalized(method, state, course, rescuing),
        )

    def gives_way(state: State) -> Flag:
        steps = state.ledger.iteration - attempt.began
        lost = engine.every(impatient, leash.is_lost(method, start, state.iterate))
        astray = lambda: active_set.is_astray(method, start, state.iterate, steps)
        return lost | engine.cond(by_active_set, astray, lambda: np.False_)

    return Conduct(
        follow,
        gives_way,
        may_restore=no(engine.some(by_active_set, rescuing)),
        has_multipliers=warm,
        fit_first=attempt.way == Way.FITTED,
    )


def _may_guess(setting: Setting) -> Flag:
    """Active-set steps need bounds to guess at, and Newton's speed to be judged by."""
    engine, options, model, _ = setting
    traits, (lower, upper, row_lower, row_upper) = model.traits, model.limits
    holds = lambda flags: engine.largest(1.0 * flags) > 0
    bounded = engine.cond(
        traits.may_have_bounds or traits.may_have_inequalities,
        lambda: holds((lower > -np.inf) | (upper < np.inf)) | holds(row_lower < row_upper),
        lambda: False,
    )
    exact = options.hessian_approximation == "exact" and model.functions.hessian is not None
    return engine.every(options.warm_start_active_set, exact, bounded)


def _status(setting: Setting, best: Answer, outcome: Scalar) -> Scalar:
    """The status describes the point that is returned, whichever attempt found it."""
    limited = (outcome == Status.MAX_ITER) | (outcome == Status.MAX_TIME)
    return setting.engine.first(
        (outcome == Status.UNBOUNDED, outcome),
        (best.grade == Grade.SOLVED, Status.SOLVED),
        (outcome == Status.STOPPED, outcome),
        (best.grade == Grade.VERIFIED, Status.ACCEPTABLE),
        ((best.grade == Grade.ACCEPTABLE) & no(limited), Status.ACCEPTABLE),
        (best.grade == Grade.LEAST_VIOLATION, Status.INFEASIBLE),
        (best.grade == Grade.UNDEFINED, Status.EVALUATION_ERROR),
        (limited | (outcome == Status.EVALUATION_ERROR), outcome),
        otherwise=Status.STALLED,
    )
