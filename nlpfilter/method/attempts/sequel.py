"""What to try after an attempt: another start after a failure, or a better end after a solution."""

import numpy as np

from nlpfilter.engine import Array, no
from nlpfilter.method.attempts import rescue, restarts, saddle
from nlpfilter.method.attempts.attempt import Attempt, Way
from nlpfilter.method.safeguards import units
from nlpfilter.method.state import Answer, Grade, Method, State
from nlpfilter.model.standard import Guess
from nlpfilter.status import Status

_MOST_POLISHES = 2
"""An objective that flattens for ever would ask for new units time after time."""
_FAILURES = Status.ACCEPTABLE, Status.INFEASIBLE, Status.EVALUATION_ERROR, Status.STALLED


def following(method: Method, attempt: Attempt, first: State, last: State, x0: Array) -> Attempt:
    """What to try after an attempt that went from the first state to the last."""
    engine, outcome, best = method.engine, last.outcome, last.ledger.best
    bounded = outcome != Status.UNBOUNDED
    in_vain = engine.every(
        bounded,
        attempt.left.grade == Grade.SOLVED,
        no(saddle.is_outdone(engine, attempt.left, best)),
        no(attempt.polishing & (best.grade == Grade.SOLVED)),
    )
    no_gain = engine.every(bounded, restarts.is_no_gain(method, attempt, best))
    best = engine.first((in_vain, attempt.left), (no_gain, attempt.ledger.best), otherwise=best)
    solved = engine.every(outcome == Status.SOLVED, no(in_vain | no_gain))
    failed = engine.some(
        *(outcome == each for each in _FAILURES), no_gain & (outcome == Status.SOLVED)
    )
    # What goes wrong at a scattered start says nothing of the best point.
    aside = failed & (attempt.way == Way.SCATTERED) & (outcome != Status.INFEASIBLE)
    attempt = attempt._replace(
        horizon=method.horizon,
        ledger=last.ledger._replace(best=best),
        outcome=engine.choose(aside, attempt.outcome, outcome),
    )
    return engine.cond(
        solved,
        lambda: _after_solution(method, attempt, first, last, x0),
        lambda: engine.cond(
            failed & no(in_vain), lambda: _after_failure(method, attempt, last), attempt.as_last
        ),
    )


def _after_solution(
    method: Method, attempt: Attempt, first: State, last: State, x0: Array
) -> Attempt:
    """It may be no minimum, or it may be one only in the wrong units."""
    engine, options, best = method.engine, method.options, attempt.ledger.best
    users_guess = engine.every(attempt.warm, attempt.began == 0)
    exit = engine.cond(
        engine.every(
            options.max_saddle_escapes > 0,
            attempt.escapes < options.max_saddle_escapes,
            saddle.is_suspected(method, first, last, users_guess),
        ),
        lambda: saddle.escape(method, last),
        lambda: saddle.Exit(best.x, np.False_, 0),
    )
    misjudged, weight = engine.cond(
        engine.every(no(exit.found), attempt.polishes < _MOST_POLISHES),
        lambda: units.were_misjudged(method, best, last.iterate.gradients, x0),
        lambda: (np.False_, best.objective_weight),
    )
    ledger = attempt.ledger._replace(evaluations=attempt.ledger.evaluations + exit.evaluations)
    attempt = attempt._replace(ledger=ledger, left=best)
    doubted = best._replace(grade=Grade.VERIFIED, merit=np.inf, objective_weight=weight)
    escaped = _resumed(method, attempt, saddle.set_aside(best), exit.x)
    return engine.first(
        (exit.found, escaped._replace(polishing=np.False_, escapes=attempt.escapes + 1)),
        (misjudged, _polished(method, attempt, doubted)),
        otherwise=attempt.as_last(),
    )


def _after_failure(method: Method, attempt: Attempt, last: State) -> Attempt:
    engine, best = method.engine, attempt.ledger.best
    reached = last.iterate.point.v[: len(best.x)]
    slow = (last.outcome == Status.STALLED) & (last.ledger.iteration >= method.deadline)
    verified, persistent = best.grade <= Grade.VERIFIED, method.options.max_restarts > 0
    return engine.first(
        (attempt.way == Way.ACTIVE_SET, attempt._replace(way=Way.RECENTRED)),
        (verified & persistent & (attempt.polishes == 0), _polished(method, attempt, best)),
        (verified & (attempt.restarts > 0), attempt.as_last()),
        (
            attempt.warm & no(verified),
            attempt.starting(Way.COLD, engine.choose(slow, reached, attempt.origin)),
        ),
        # A start of the user's that is undefined is reported, not worked around.
        ((best.grade == Grade.UNDEFINED) | no(persistent), attempt.as_last()),
        otherwise=rescue.after_restarts(method, restarts.restarted(method, attempt, reached, slow)),
    )


def _polished(method: Method, attempt: Attempt, best: Answer) -> Attempt:
    """New scale factors and an empty filter often give the last digits."""
    return _resumed(method, attempt, best, best.x)._replace(
        polishes=attempt.polishes + 1, polishing=np.True_
    )


def _resumed(method: Method, attempt: Attempt, best: Answer, x: Array) -> Attempt:
    """A warm start from x, with the multipliers of the best point."""
    return attempt._replace(
        way=Way.RECENTRED,
        guess=Guess(x, best.y, best.z, method.mu_floor, best.objective_weight, np.True_),
        origin=x,
        horizon=method.engine.xp.full(len(x), np.inf),
        began=attempt.ledger.iteration + 1,
        ledger=attempt.ledger._replace(best=best),
    )
