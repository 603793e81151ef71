"""A whole solve: the main phase with its restorations, and fresh starts where it ends badly."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import saddle
from nlpfilter.method.answer import no_answer
from nlpfilter.method.driver import first_state
from nlpfilter.method.main_phase import run_main_phase
from nlpfilter.method.start import Guess, Setting, begin
from nlpfilter.method.state import RUNNING, Answer, Grade, Ledger, Method, State
from nlpfilter.status import Status

_LEAST_NUDGE_SCALE = 0.1
_SETTLED_MU = 1e-4
"""A warm start with a larger mu does not tell which bounds are active."""
_WORTH_A_RESTART = Status.ACCEPTABLE, Status.INFEASIBLE, Status.EVALUATION_ERROR, Status.STALLED


class _Attempt(NamedTuple):
    guess: Guess
    guessing: Flag
    restarts: Scalar
    escapes: Scalar
    ledger: Ledger
    outcome: Scalar


def minimize(setting: Setting, guess: Guess, x0: Array, log: Any) -> tuple[Scalar, Ledger]:
    """The status, and the ledger with the best point. A warm guess falls back on x0."""
    engine = setting.engine
    sizes = sum(map(engine.norm1, (guess.x, guess.y, guess.z))) + guess.mu
    warm = guess.warm & (sizes < np.inf) & (guess.mu > 0) & (guess.objective_weight > 0)
    cold = Guess(x0, engine.xp.zeros(len(guess.y)), engine.xp.zeros(len(x0)), 1.0, 1.0, warm)
    guess = engine.choose(warm, guess._replace(warm=warm), cold)
    ledger = Ledger(-1, -1, 0, no_answer(engine, setting.model, guess.x), log)
    end = engine.recur(
        lambda attempt: _attempt(setting, attempt, x0),
        lambda attempt: attempt.outcome != RUNNING,
        _Attempt(guess, warm & (guess.mu <= _SETTLED_MU), 0, 0, ledger, RUNNING),
    )
    return _status(setting, end.ledger.best, end.outcome), end.ledger


def _attempt(setting: Setting, attempt: _Attempt, x0: Array) -> _Attempt:
    engine, options, guess, ledger = setting.engine, setting.options, attempt.guess, attempt.ledger
    # Restarts differ from the first attempt and from each other, so as not to fail the same way.
    cautious = attempt.restarts > 0
    # The least violation that is reported must be least in the user's units.
    unscaled = (attempt.restarts >= 2) | (ledger.best.grade == Grade.LEAST_VIOLATION)
    scaled = no(cautious & unscaled)
    # Widening a row costs the objective in proportion to its multiplier.
    price = engine.xp.maximum(engine.choose(guess.warm, 1.0, 0.0) * abs(guess.y), 1.0)
    widening = engine.choose(cautious, 0.0, options.row_relax_factor) / price
    guessing = _may_guess(setting) and attempt.guessing
    method, iterate, mu, evaluations = begin(setting, guess, scaled, widening, guessing)

    defined = iterate.errors.total + abs(iterate.point.objective) + iterate.point.theta < np.inf
    undefined = ledger.best._replace(
        x=iterate.point.v[: len(x0)], f=iterate.point.f, c=iterate.point.c
    )
    ledger = ledger._replace(
        iteration=engine.choose(defined, ledger.iteration + 1, ledger.iteration),
        evaluations=ledger.evaluations + evaluations,
        best=engine.choose(ledger.best.grade == Grade.UNDEFINED, undefined, ledger.best),
    )
    state = first_state(method, iterate, mu, cautious | guessing, ledger)
    state = state._replace(outcome=engine.choose(defined, RUNNING, Status.STALLED))
    state = run_main_phase(method, state, guess.warm)
    stepped = state.ledger.iteration > ledger.iteration
    return _next_attempt(method, attempt, state, x0, iterate.point.f, stepped)


def _may_guess(setting: Setting) -> bool:
    """Active-set steps need bounds to guess at, and Newton's speed to be judged by."""
    options, model = setting.options, setting.model
    exact = options.hessian_approximation == "exact" and model.functions.hessian is not None
    bounded = model.traits.may_have_bounds or model.traits.may_have_inequalities
    return options.warm_start_active_set and exact and bounded


def _next_attempt(
    method: Method, attempt: _Attempt, state: State, x0: Array, first_f: Scalar, stepped: Flag
) -> _Attempt:
    engine, options = method.engine, method.options
    outcome, best, warm = state.outcome, state.ledger.best, attempt.guess.warm

    # A shifted matrix hints at negative curvature, and a start that is already stationary was never
    # factored. Where f has not changed on the way, the problem is one of feasibility alone.
    shifted = (state.shifts.hessian > 0) & (state.iterate.point.f != first_f)
    suspect = (shifted | no(stepped | warm)) & (attempt.escapes < options.max_saddle_escapes)
    beyond, escaping = engine.cond(
        options.max_saddle_escapes > 0 and (outcome == Status.SOLVED) & suspect,
        lambda: saddle.escape(method, state),
        lambda: (x0, np.False_),
    )

    ended = engine.some(*(outcome == status for status in _WORTH_A_RESTART))
    # A start of the user's that is undefined is reported, not worked around.
    failed = ended & (best.grade > Grade.VERIFIED) & (warm | (best.grade != Grade.UNDEFINED))
    restarting = failed & no(warm) & (attempt.restarts < options.max_restarts)
    # Odd restarts probe around the best point, and even ones around the user's.
    centre = engine.choose(attempt.restarts % 2 == 0, best.x, x0)
    nudge = options.probe_size * (1 + attempt.restarts) * saddle.noise(len(x0))
    # A warm start that was only slow keeps its progress.
    slow = (outcome == Status.STALLED) & (state.ledger.iteration >= options.warm_start_max_iter)
    x = engine.choose(slow, state.iterate.point.v[: len(x0)], x0)
    x = engine.choose(restarting, centre + nudge * (abs(centre) + _LEAST_NUDGE_SCALE), x)
    # After active-set steps that fail, the same warm start is tried again, recentred.
    misguessed = ended & method.guessing
    x = engine.choose(misguessed, attempt.guess.x, engine.choose(escaping, beyond, x))
    again = escaping | restarting | misguessed | (failed & warm)
    return _Attempt(
        guess=attempt.guess._replace(x=x, warm=misguessed),
        guessing=np.False_,
        restarts=engine.choose(restarting, attempt.restarts + 1, attempt.restarts),
        escapes=engine.choose(escaping, attempt.escapes + 1, attempt.escapes),
        ledger=state.ledger,
        outcome=engine.choose(again, RUNNING, outcome),
    )


def _status(setting: Setting, best: Answer, outcome: Scalar) -> Scalar:
    """The status describes the point that is returned, whichever attempt found it."""
    choose = setting.engine.choose
    limited = (outcome == Status.MAX_ITER) | (outcome == Status.MAX_TIME)
    status = choose(limited | (outcome == Status.EVALUATION_ERROR), outcome, Status.STALLED)
    status = choose(best.grade == Grade.UNDEFINED, Status.EVALUATION_ERROR, status)
    status = choose(best.grade == Grade.LEAST_VIOLATION, Status.INFEASIBLE, status)
    status = choose((best.grade == Grade.ACCEPTABLE) & no(limited), Status.ACCEPTABLE, status)
    status = choose(best.grade == Grade.VERIFIED, Status.ACCEPTABLE, status)
    status = choose((outcome == Status.STOPPED) | (outcome == Status.UNBOUNDED), outcome, status)
    return choose(
        (best.grade == Grade.SOLVED) & (outcome != Status.UNBOUNDED), Status.SOLVED, status
    )
