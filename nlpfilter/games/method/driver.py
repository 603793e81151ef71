"""The driver: review an iterate and take a step; where that leads nowhere, begin again."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.games.method import conditions
from nlpfilter.games.method.conditions import Errors
from nlpfilter.games.method.start import first_point, scatter
from nlpfilter.games.method.state import Model, State, Stride, Units
from nlpfilter.games.method.step import step
from nlpfilter.journal.record import Move, Phase, Record
from nlpfilter.method.answer import PROMISED_ERROR
from nlpfilter.method.state import BLOCKED, RUNNING, Answer
from nlpfilter.model.standard import Guess
from nlpfilter.sibling import Observer
from nlpfilter.status import Status

_NO_EQUILIBRIUM = BLOCKED - 1
"""The first-order conditions hold, but a player's cost curves down."""
_PATIENCE, _PROGRESS = 50, 0.9
"""The first attempt ends after so many iterations in which the error has not fallen so far."""
_DEEPER = 1e-5
"""The share of the tolerance down to which a player who seems restless may yet come to rest."""
_TRAP = 1e-5
_DEFERENCE = 10.0
"""A point that is no equilibrium can attract, unless the restless player is much the quickest."""
_FINAL = Status.SOLVED, Status.ACCEPTABLE, Status.MAX_ITER, Status.MAX_TIME, Status.STOPPED
_PROVEN = Status.SOLVED, Status.ACCEPTABLE, Status.UNBOUNDED, Status.INFEASIBLE
"""These come with the point that bears them out, and the others with the best point."""
_WIDENING = 3.0
"""Each move to a new start is this much longer than the last."""


class Setting(NamedTuple):
    model: Model
    observe: Observer
    shown: int
    """The player whose cost the records hold."""


class Ledger(NamedTuple):
    """What outlasts an attempt."""

    iteration: Scalar
    evaluations: Scalar
    best: Answer
    restless: Array
    """The players who would move away from the attempt's last point."""
    log: Any


class _Attempts(NamedTuple):
    guess: Guess
    restarts: Scalar
    escapes: Scalar
    ledger: Ledger
    failure: Scalar
    """What the attempts so far agree on."""
    status: Scalar


def find_equilibrium(setting: Setting, guess: Guess, x0: Array, log: Any) -> tuple[Scalar, Ledger]:
    """Try the warm start, then x0, and then points ever farther from where an attempt failed."""
    model = setting.model
    engine, layout, xp = model.engine, model.layout, model.engine.xp
    warm = guess.warm & xp.isfinite(xp.concatenate(guess[:3])).all()
    guess = guess._replace(x=xp.where(warm, guess.x, x0), warm=warm)
    x = xp.clip(guess.x, model.limits.lower, model.limits.upper)
    ledger = Ledger(-1, 0, no_answer(model, x), xp.zeros(layout.roles.count, bool), log)
    last = engine.recur(
        lambda now: _after(model, now, _attempt(setting, now), x0),
        lambda now: now.status != RUNNING,
        _Attempts(guess, 0, 0, ledger, RUNNING, RUNNING),
    )
    return last.status, last.ledger


def _after(model: Model, now: _Attempts, end: State, x0: Array) -> _Attempts:
    """The status, or else the next start."""
    engine, options, outcome, ledger = model.engine, model.options, end.outcome, end.ledger
    escaping, was_cold = outcome == _NO_EQUILIBRIUM, ~now.guess.warm
    has_failed = was_cold & no(escaping)
    escapes, restarts = now.escapes + escaping, now.restarts + has_failed
    # Only a failure on which all the attempts agree is the game's own.
    agrees = (outcome >= 0) & ((now.failure == RUNNING) | (now.failure == outcome))
    failure = engine.choose(has_failed, engine.choose(agrees, outcome, Status.STALLED), now.failure)
    status = engine.first(
        (_is_one_of(outcome, *_FINAL), outcome),
        (was_cold & (outcome == Status.EVALUATION_ERROR) & (ledger.iteration == 0), outcome),
        (escapes > options.max_saddle_escapes, Status.STALLED),
        (restarts > options.max_restarts, failure),
        (ledger.iteration >= options.max_iter, Status.MAX_ITER),
        otherwise=RUNNING,
    )
    answer = conditions.answer_at(model, end.point, end.mu)
    ledger = ledger._replace(best=engine.choose(_is_one_of(status, *_PROVEN), answer, ledger.best))

    everyone = engine.xp.full(model.layout.roles.count, was_cold)
    centre, movers, widenings = engine.choose(
        escaping, (answer.x, ledger.restless, now.escapes), (x0, everyone, restarts)
    )
    x = _moved(model, centre, movers, escapes + restarts, widenings)
    guess = now.guess._replace(x=x, warm=np.False_)
    return _Attempts(guess, restarts, escapes, ledger, failure, status)


def no_answer(model: Model, x: Array) -> Answer:
    xp, layout = model.engine.xp, model.layout
    costs, c = xp.full(layout.roles.count, np.nan), xp.full(layout.m, np.nan)
    return Answer(
        x, costs, c, xp.zeros(layout.m), xp.zeros(layout.n), np.nan, 1.0, np.nan, 0, np.inf
    )


def _is_one_of(outcome: Scalar, *statuses: Status) -> Flag:
    return (outcome == np.array(statuses)).any()


def _moved(model: Model, x: Array, movers: Array, turn: Scalar, widenings: Scalar) -> Array:
    """A new start for these players, in another direction at each turn."""
    xp, n = model.engine.xp, len(x)
    reach = model.options.saddle_step * _WIDENING**widenings * xp.maximum(abs(x), 1.0)
    moves = model.by_owner(1.0 * movers, 0.0)[:n]
    return x + moves * reach * scatter(model, n, turn)


def _attempt(setting: Setting, now: _Attempts) -> State:
    model, guess, (iterations, evaluations, *rest) = setting.model, now.guess, now.ledger
    engine, n = model.engine, model.layout.n
    point, units, mu = first_point(model, guess, now.restarts + now.escapes)
    first = State(
        point=point,
        mu=mu,
        shifts=engine.xp.zeros(model.layout.roles.count),
        deference=engine.choose(now.escapes > 0, _DEFERENCE**now.escapes, 0.0),
        damping=0.0,
        ceiling=np.inf,
        stride=Stride(),
        least_error=np.inf,
        idle=0,
        ledger=Ledger(iterations + 1, evaluations + 2, *rest),
        outcome=RUNNING,
    )

    def iteration(state: State) -> State:
        point = state.point
        entries = model.algebra.without(model.functions.entries(point.v[:n], point.y), model.held)
        errors = conditions.scaled_errors(model, units, point, entries)
        overdue = guess.warm & (state.ledger.iteration >= model.options.warm_start_max_iter)
        overdue |= state.idle >= _PATIENCE * (1 + now.restarts)
        state = _review(setting, units, state, entries, errors, overdue)
        go_on = lambda: step(model, units, state, entries, errors)
        return engine.cond(state.outcome == RUNNING, go_on, lambda: state)

    return engine.recur(iteration, lambda state: state.outcome != RUNNING, first)


def _review(
    setting: Setting, units: Units, state: State, entries: Array, errors: Errors, overdue: Flag
) -> State:
    """Judge the iterate, keep it if it is the best so far, and report it."""
    model, ledger, gradients = setting.model, state.ledger, state.point.gradients
    engine, options, xp = model.engine, model.options, model.engine.xp
    answer = conditions.answer_at(model, state.point, state.mu)
    violation = conditions.relative_violation(model, answer)
    of_players = conditions.first_order_errors(model, answer, gradients, entries)
    answer = answer._replace(merit=xp.maximum(violation, engine.largest(of_players)))

    progressed = errors.total < _PROGRESS * state.least_error
    least, idle = engine.choose(progressed, (errors.total, 0), (state.least_error, state.idle + 1))
    promised = engine.larger(PROMISED_ERROR, options.tol)
    converged = (errors.total <= options.tol) & (answer.merit <= promised)
    converged &= answer.violation <= options.constr_viol_tol
    lingers = (idle >= options.acceptable_iter) & (options.acceptable_iter > 0)
    nearly = lingers & (errors.total <= options.acceptable_tol)
    nearly &= answer.merit <= engine.larger(promised, 100 * options.acceptable_tol)
    restless = engine.cond(
        converged | nearly,
        lambda: conditions.would_move(model, answer, gradients, entries),
        lambda: xp.zeros(len(of_players), bool),
    )
    # A smaller mu may yet show that a limit with a small multiplier holds the player.
    settled = (idle > 1) | (errors.total <= _DEEPER * options.tol)
    # Converging in spite of a shift is slow, and seldom ends at an equilibrium.
    trapped = (state.deference == 0) & (errors.total < _TRAP) & (state.shifts > np.sqrt(_TRAP))
    trapped &= no(converged | nearly) & (options.max_saddle_escapes > 0)
    restless, settled = restless | trapped, settled | trapped.any()
    huge, lowest = options.diverging_iterates_tol, answer.f.min()
    diverged = (engine.norm(answer.x) > huge) | (lowest < -huge)
    outcome = engine.first(
        (
            ~xp.isfinite(errors.total + engine.total(answer.f) + engine.norm(entries)),
            Status.EVALUATION_ERROR,
        ),
        (restless.any(), engine.choose(settled, _NO_EQUILIBRIUM, RUNNING)),
        (converged, Status.SOLVED),
        (nearly, Status.ACCEPTABLE),
        (diverged & (violation <= promised) & (lowest < -np.sqrt(huge)), Status.UNBOUNDED),
        (
            (violation > promised) & conditions.proves_conflict(model, answer, entries),
            Status.INFEASIBLE,
        ),
        (diverged | overdue, BLOCKED),
        otherwise=RUNNING,
    )

    record = lambda: _record(setting, state, answer, errors)
    log, interruption = setting.observe(ledger.log, errors.total, np.True_, record)
    outcome = engine.first(
        (outcome == Status.SOLVED, outcome),
        (interruption != RUNNING, interruption),
        ((outcome == RUNNING) & (ledger.iteration >= options.max_iter), Status.MAX_ITER),
        otherwise=outcome,
    )
    best = engine.choose(answer.merit < ledger.best.merit, answer, ledger.best)
    ledger = ledger._replace(best=best, restless=restless, log=log)
    return state._replace(least_error=least, idle=idle, ledger=ledger, outcome=outcome)


def _record(setting: Setting, state: State, answer: Answer, errors: Errors) -> Record:
    engine, stride = setting.model.engine, state.stride
    return Record(
        iteration=state.ledger.iteration,
        phase=Phase.MAIN,
        move=engine.choose(stride.trials == 0, Move.START, Move.FILTER),
        mu=state.mu,
        objective=answer.f[setting.shown],
        violation=answer.violation,
        error=errors.total,
        dual_error=errors.dual,
        theta=errors.primal,
        phi=answer.f[setting.shown],
        step_norm=stride.norm,
        primal_step=stride.primal,
        dual_step=stride.dual,
        hessian_regularization=engine.largest(state.shifts),
        constraint_regularization=state.damping,
        trials=stride.trials,
        corrections=0,
        linear_solver=stride.path,
        filter=np.full((setting.model.options.filter_size, 2), np.inf),
        x=answer.x,
        multipliers=answer.y,
        bound_multipliers=answer.z,
    )
