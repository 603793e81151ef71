"""A whole solve: one attempt after another, until one leaves nothing to try."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method.answer import no_answer
from nlpfilter.method.attempts import active_set, saddle
from nlpfilter.method.attempts.main_phase import Conduct, run_main_phase
from nlpfilter.method.attempts.start import Setting, begin
from nlpfilter.method.direction import Course
from nlpfilter.method.driver import first_state
from nlpfilter.method.state import RUNNING, Answer, Grade, Iterate, Ledger, Method, State
from nlpfilter.method.step import search_along
from nlpfilter.model.standard import Guess
from nlpfilter.status import Status

_LEAST_NUDGE_SCALE = 0.1
"""A restart moves each variable in proportion to its size, and one at zero as if it were this."""
_SETTLED_MU = 1e-4
"""A warm start with a larger mu does not tell which bounds are active."""
_WORTH_A_RESTART = Status.ACCEPTABLE, Status.INFEASIBLE, Status.EVALUATION_ERROR, Status.STALLED


class Way(IntEnum):
    """How an attempt starts. The first two are warm."""

    ACTIVE_SET = 0
    RECENTRED = 1
    COLD = 2
    NONE_LEFT = 3


class _Attempt(NamedTuple):
    way: Scalar
    x: Array
    restarts: Scalar
    escapes: Scalar
    ledger: Ledger
    outcome: Scalar
    """Of the attempt before."""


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
    ledger = Ledger(-1, -1, 0, no_answer(engine, setting.model, guess.x), log)
    end = engine.recur(
        lambda attempt: _make(setting, attempt, guess, x0, may_guess),
        lambda attempt: attempt.way == Way.NONE_LEFT,
        _Attempt(way, guess.x, 0, 0, ledger, RUNNING),
    )
    return _status(setting, end.ledger.best, end.outcome), end.ledger


def _following(method: Method, attempt: _Attempt, first: State, last: State, x0: Array) -> _Attempt:
    """What to try after an attempt that went from the first state to the last."""
    engine, options, outcome, best = method.engine, method.options, last.outcome, last.ledger.best
    warm = attempt.way != Way.COLD
    ended = engine.some(*(outcome == status for status in _WORTH_A_RESTART))
    # A start of the user's that is undefined is reported, not worked around.
    failed = ended & (best.grade > Grade.VERIFIED) & (warm | (best.grade != Grade.UNDEFINED))
    slow = (outcome == Status.STALLED) & (last.ledger.iteration >= options.warm_start_max_iter)
    restarting = failed & no(warm) & (attempt.restarts < options.max_restarts)
    beyond, escaping = engine.cond(
        engine.every(
            options.max_saddle_escapes > 0,
            attempt.escapes < options.max_saddle_escapes,
            saddle.is_suspected(first, last, warm),
        ),
        lambda: saddle.escape(method, last),
        lambda: (x0, np.False_),
    )
    way, x = engine.first(
        (ended & (attempt.way == Way.ACTIVE_SET), (Way.RECENTRED, attempt.x)),
        (failed & warm & slow, (Way.COLD, last.iterate.point.v[: len(x0)])),
        (failed & warm, (Way.COLD, x0)),
        (escaping, (Way.COLD, beyond)),
        (restarting, (Way.COLD, _nudged(method, attempt.restarts, best.x, x0))),
        otherwise=(Way.NONE_LEFT, x0),
    )
    restarts = engine.choose(restarting, attempt.restarts + 1, attempt.restarts)
    escapes = engine.choose(escaping, attempt.escapes + 1, attempt.escapes)
    return _Attempt(way, x, restarts, escapes, last.ledger, outcome)


def _make(
    setting: Setting, attempt: _Attempt, guess: Guess, x0: Array, may_guess: Flag
) -> _Attempt:
    engine, options, ledger = setting.engine, setting.options, attempt.ledger
    guess = guess._replace(x=attempt.x, warm=attempt.way != Way.COLD)
    # Restarts differ from the first attempt and from each other, so as not to fail the same way.
    cautious = attempt.restarts > 0
    # The least violation that is reported must be least in the user's units.
    unscaled = (attempt.restarts >= 2) | (ledger.best.grade == Grade.LEAST_VIOLATION)
    # Widening a row costs the objective in proportion to its multiplier.
    price = engine.xp.maximum(engine.choose(guess.warm, 1.0, 0.0) * abs(guess.y), 1.0)
    widening = engine.choose(cautious, 0.0, options.row_relax_factor) / price
    method, iterate, mu, evaluations = begin(
        setting, guess, no(cautious & unscaled), widening, attempt.way == Way.RECENTRED
    )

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
    last = run_main_phase(method, first, _conduct(method, iterate, guess.warm, by_active_set))
    return _following(method, attempt, first, last, x0)


def _conduct(method: Method, start: Iterate, warm: Flag, by_active_set: Flag) -> Conduct:
    engine = method.engine

    def follow(method: Method, state: State, course: Course) -> State:
        return engine.cond(
            by_active_set,
            lambda: active_set.follow(method, state, course),
            lambda: search_along(method, state, course),
        )

    def gives_way(state: State, acceptable: Flag) -> Flag:
        steps = state.ledger.iteration
        late = engine.every(warm, steps >= method.options.warm_start_max_iter, no(acceptable))
        astray = lambda: active_set.is_astray(method, start, state.iterate, steps)
        return late | engine.cond(by_active_set, astray, lambda: np.False_)

    return Conduct(follow, gives_way, may_restore=no(by_active_set), has_multipliers=warm)


def _may_guess(setting: Setting) -> Flag:
    """Active-set steps need bounds to guess at, and Newton's speed to be judged by."""
    engine, options, model, _ = setting
    traits, (lower, upper, row_lower, row_upper) = model.traits, model.limits
    bounded = engine.cond(
        traits.may_have_bounds or traits.may_have_inequalities,
        lambda: ((lower > -np.inf) | (upper < np.inf)).any() | (row_lower < row_upper).any(),
        lambda: False,
    )
    exact = options.hessian_approximation == "exact" and model.functions.hessian is not None
    return engine.every(options.warm_start_active_set, exact, bounded)


def _nudged(method: Method, restarts: Scalar, best: Array, x0: Array) -> Array:
    """Odd restarts probe around the best point, and even ones around the user's."""
    centre = method.engine.choose(restarts % 2 == 0, best, x0)
    nudge = method.options.probe_size * (1 + restarts) * method.engine.noise(len(x0))
    return centre + nudge * (abs(centre) + _LEAST_NUDGE_SCALE)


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
