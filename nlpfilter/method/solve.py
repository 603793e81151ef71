"""A whole solve: the main phase with its restorations, and fresh starts where it ends badly."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.method.knobs import X
from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import saddle
from nlpfilter.method.answer import no_answer, promised_error
from nlpfilter.method.driver import drive, first_state
from nlpfilter.method.restoration import is_overdetermined, restore
from nlpfilter.method.start import Guess, Setting, begin, with_estimated_multipliers
from nlpfilter.method.state import BLOCKED, RUNNING, Answer, Grade, Ledger, Method, State
from nlpfilter.method.termination import main_verdict
from nlpfilter.status import Status


class _Attempt(NamedTuple):
    guess: Guess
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
        _Attempt(guess, 0, 0, ledger, RUNNING),
    )
    return _status(setting, end.ledger.best, end.outcome), end.ledger


def _attempt(setting: Setting, attempt: _Attempt, x0: Array) -> _Attempt:
    engine, options, guess, ledger = setting.engine, setting.options, attempt.guess, attempt.ledger
    # Each restart drops one more of the devices that usually help.
    cautious, scaled = attempt.restarts > 0, attempt.restarts < 2
    widening = engine.choose(cautious, 0.0, options.row_relax_factor)
    method, iterate, mu, evaluations = begin(setting, guess, scaled, widening)

    defined = iterate.errors.total + abs(iterate.point.objective) + iterate.point.theta < np.inf
    undefined = ledger.best._replace(x=iterate.point.v[: len(x0)], f=iterate.point.f, c=iterate.point.c)
    ledger = ledger._replace(
        iteration=engine.choose(defined, ledger.iteration + 1, ledger.iteration),
        evaluations=ledger.evaluations + evaluations,
        best=engine.choose(ledger.best.grade == Grade.UNDEFINED, undefined, ledger.best),
    )
    state = first_state(method, iterate, mu, cautious, ledger)
    state = state._replace(outcome=engine.choose(defined, RUNNING, Status.EVALUATION_ERROR))
    deadline = engine.choose(guess.warm, ledger.iteration + options.warm_start_max_iter, -1)
    state, _ = engine.recur(
        lambda now: (_round(method, now[0], now[1], iterate.point.f, deadline), np.True_),
        lambda now: now[0].outcome != RUNNING,
        (state, no(guess.warm)),
    )
    return _next_attempt(method, attempt, state, x0, stepped=state.ledger.iteration > ledger.iteration)


def _round(method: Method, state: State, estimate: Flag, first_f: Scalar, deadline: Scalar) -> State:
    """Drive the main phase until it ends or is blocked, and then restore."""
    engine, options, m = method.engine, method.options, method.model.layout.m
    first_iteration = state.ledger.iteration
    # Newton's method has no step for more equations than unknowns, until they are nearly met.
    fit_first = is_overdetermined(method) & (state.iterate.errors.primal > promised_error(options))
    iterate = engine.cond(
        m > 0 and estimate & no(fit_first) & (state.stride.move >= 0),
        lambda: with_estimated_multipliers(method, state.iterate),
        lambda: state.iterate,
    )

    def verdict(state: State) -> tuple[Answer, Scalar, Flag]:
        answer, outcome, acceptable = main_verdict(method, state, first_f)
        running = outcome == RUNNING
        outcome = engine.choose(running & fit_first, BLOCKED, outcome)
        if X("blow", 0) and not engine.traced:
            inflated = (state.shifts.hessian > X("blow", 0)) & (state.iterate.errors.dual_scale > X("blows", 10)) & (state.ledger.iteration >= first_iteration + X("blown", 3))
            outcome = engine.choose((outcome == RUNNING) & inflated, -4, outcome)
        overdue = running & (state.ledger.iteration == deadline) & no(acceptable)
        return answer, engine.choose(overdue, Status.STALLED, outcome), acceptable

    state = drive(method, state._replace(iterate=iterate), verdict)
    if X("blow", 0) and not engine.traced and state.outcome == -4:
        from nlpfilter.method.optimality import iterate_at
        it = state.iterate
        z = np.minimum(it.z, np.maximum(X("blowz", 1), state.barrier.mu / it.point.distance * X("blowc", 0)))
        new = with_estimated_multipliers(method, iterate_at(method, it.point, it.gradients, 0 * it.y, z))
        size = lambda i: i.errors.dual * i.errors.dual_scale
        if size(new) < X("blowf", 1e-2) * size(it):
            state = state._replace(iterate=new, shifts=state.shifts._replace(last_hessian=0.0))
        return state._replace(outcome=RUNNING, stride=state.stride._replace(move=-1))
    blocked = state.outcome == BLOCKED
    # Restoration has nothing to offer at a point that is feasible or already acceptable.
    infeasible = (state.iterate.errors.primal > X("restol", 1e-2) * options.tol) & (state.streaks.acceptable == 0)
    return engine.cond(
        m > 0 and blocked & infeasible,
        lambda: restore(method, state),
        lambda: state._replace(outcome=engine.choose(blocked, Status.STALLED, state.outcome)),
    )


def _next_attempt(
    method: Method, attempt: _Attempt, state: State, x0: Array, stepped: Flag
) -> _Attempt:
    engine, options = method.engine, method.options
    outcome, best, warm = state.outcome, state.ledger.best, attempt.guess.warm

    suspect = (state.shifts.hessian > 0) | no(stepped | warm)
    may_escape = (attempt.escapes < options.max_saddle_escapes) & (
        engine.norm(state.iterate.gradient) > 0
    ) | (attempt.escapes == 0) & no(stepped)
    beyond, escaping = engine.cond(
        options.max_saddle_escapes > 0 and (outcome == Status.SOLVED) & suspect & may_escape,
        lambda: saddle.escape(method, state),
        lambda: (x0, np.False_),
    )

    ended = (outcome == Status.STALLED) | (outcome == Status.INFEASIBLE) | (outcome == Status.ACCEPTABLE)
    ended |= (outcome == Status.EVALUATION_ERROR) & (warm | (attempt.restarts > 0))
    failed = ended & (best.grade > Grade.VERIFIED)
    restarting = failed & no(warm) & (attempt.restarts < options.max_restarts)
    # Odd restarts probe around the best point, and even ones around the user's.
    centre = engine.choose(attempt.restarts % 2 == 0, best.x, x0)
    nudge = options.probe_size * (1 + attempt.restarts) * saddle.noise(len(x0))
    x = engine.choose(restarting, centre + nudge * (abs(centre) + X("nudgefloor", 1e-1)), x0)
    return _Attempt(
        guess=attempt.guess._replace(x=engine.choose(escaping, beyond, x), warm=np.False_),
        restarts=engine.choose(restarting, attempt.restarts + 1, attempt.restarts),
        escapes=engine.choose(escaping, attempt.escapes + 1, attempt.escapes),
        ledger=state.ledger,
        outcome=engine.choose(escaping | restarting | (failed & warm), RUNNING, outcome),
    )


def _status(setting: Setting, best: Answer, outcome: Scalar) -> Scalar:
    """The status describes the point that is returned, whichever attempt found it."""
    choose = setting.engine.choose
    limited = (outcome == Status.MAX_ITER) | (outcome == Status.MAX_TIME)
    status = choose(limited, outcome, Status.STALLED)
    status = choose(best.grade == Grade.UNDEFINED, Status.EVALUATION_ERROR, status)
    status = choose(best.grade == Grade.LEAST_VIOLATION, Status.INFEASIBLE, status)
    status = choose((best.grade == Grade.ACCEPTABLE) & no(limited), Status.ACCEPTABLE, status)
    status = choose(best.grade == Grade.VERIFIED, Status.ACCEPTABLE, status)
    status = choose((outcome == Status.STOPPED) | (outcome == Status.UNBOUNDED), outcome, status)
    return choose((best.grade == Grade.SOLVED) & (outcome != Status.UNBOUNDED), Status.SOLVED, status)
