"""Restoration: when no step is acceptable, lower the violation until the filter accepts a point.

The inequality phase goes first, then the equality phase. A minimum of their l1 violation need not
be one of the squared violation, so a least-squares phase has the last word on infeasibility.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.journal.record import Phase
from nlpfilter.method.answer import answer_at, is_better, promised_error
from nlpfilter.method.barrier import barrier_objective, point_at
from nlpfilter.method.driver import drive, first_state
from nlpfilter.method.filter import acceptable, augment, cleared
from nlpfilter.method.optimality import iterate_at
from nlpfilter.method.restoration.elastic import elastic_problem
from nlpfilter.method.safeguards import leash, watchdog
from nlpfilter.method.state import (
    BLOCKED,
    RESTORED,
    RUNNING,
    Answer,
    Filter,
    Grade,
    Iterate,
    Ledger,
    Method,
    Point,
    Region,
    State,
    Streaks,
)
from nlpfilter.model.conditions import row_excess
from nlpfilter.status import Status

_L1_TOLERANCE = 1e-4
"""The l1 phases need no accurate minimum, since another phase follows."""
_STALLED_MINIMUM = 1e-3
"""The error up to which a least-squares phase that can go no further is at its minimum."""
_PATIENCE = 5
"""Iterations near a minimum, after which round-off is taken to be what keeps a phase from it."""
_MOST_RUNS = 6
"""The three phases, and three fresh starts of the last."""
_STRICTEST_REDUCTION = 1e-3
"""The least share of the violation that one restoration is asked to leave."""
_FAVOUR = 0.99
"""A minimum of the violation is not displaced by a point that is lower only by its inaccuracy."""
_MU_PER_VIOLATION = 0.1
"""A mu that fell before the rows were met is a common cause of a blockage, so it is raised."""


class _Stage(NamedTuple):
    phase: Scalar
    runs: Scalar
    iterate: Iterate
    """In the outer form."""
    ledger: Ledger
    outcome: Scalar


def is_overdetermined(method: Method) -> Flag:
    limits, total = method.model.limits, method.engine.total
    return total(limits.row_lower == limits.row_upper) > total(limits.lower < limits.upper)


def restore(method: Method, state: State, by_squares: Flag) -> State:
    """The outer state at a restored point and `RUNNING`, or with the reason why there is none."""
    engine, options, point = method.engine, method.options, state.iterate.point
    roomy = engine.smaller(options.mu_init, _MU_PER_VIOLATION * state.iterate.errors.primal)
    mu = engine.larger(state.barrier.mu, roomy)
    filter = augment(method, cleared(method, state.filter, mu != state.barrier.mu), point, mu)
    goal = point.theta * engine.choose(by_squares, _STRICTEST_REDUCTION, state.reduction)

    by_inequalities = options.inequality_restoration and _misses_inequalities(method, point)
    phase = engine.first(
        (by_squares, Phase.LEAST_SQUARES),
        (by_inequalities, Phase.INEQUALITY),
        otherwise=Phase.EQUALITY,
    )
    last = Phase.LEAST_SQUARES if options.equality_restoration else Phase.INEQUALITY
    end = engine.recur(
        lambda stage: _run_phase(method, stage, filter, mu, goal),
        lambda stage: engine.some(
            stage.outcome != BLOCKED, stage.phase > last, stage.runs == _MOST_RUNS
        ),
        _Stage(phase, 0, state.iterate, state.ledger, BLOCKED),
    )

    # A feasible point that the filter refuses is still the place to go on from.
    _, violation = row_excess(engine, method.model, end.iterate.point.c, method.units.rows)
    lowered = end.iterate.point.theta < options.required_infeasibility_reduction * point.theta
    forced = (end.outcome == BLOCKED) & lowered & (violation <= promised_error(method))
    outcome = engine.choose(end.outcome == BLOCKED, Status.STALLED, end.outcome)
    return state._replace(
        iterate=end.iterate,
        barrier=state.barrier._replace(mu=mu),
        filter=cleared(method, filter, forced),
        watchdog=watchdog.asleep(end.iterate),
        region=Region(options.trust_radius_init),
        streaks=Streaks(),
        longest_step=1.0,
        reduction=engine.larger(state.reduction**2, _STRICTEST_REDUCTION),
        ledger=end.ledger,
        outcome=engine.choose((end.outcome == RESTORED) | forced, RUNNING, outcome),
    )


def _run_phase(outer: Method, stage: _Stage, filter: Filter, mu: Scalar, goal: Scalar) -> _Stage:
    engine, options = outer.engine, outer.options
    inner, start, inner_mu = elastic_problem(outer, stage.iterate, mu, stage.phase, stage.runs == 0)
    squares = stage.phase == Phase.LEAST_SQUARES
    tolerance = engine.choose(squares, options.tol, _L1_TOLERANCE)

    def verdict(state: State) -> tuple[Answer, Scalar, Flag]:
        iterate = state.iterate
        point = _outer_point(outer, iterate)
        restored = (point.theta <= goal) & acceptable(
            engine, filter, point.theta, barrier_objective(point, mu)
        )
        close = iterate.errors.total <= engine.larger(tolerance, options.acceptable_tol)
        converged = (iterate.errors.total <= tolerance) | (
            close & (state.streaks.acceptable >= _PATIENCE)
        )
        # A barrier that is large beside the violation would hold the point away from feasibility.
        converged &= state.barrier.mu <= tolerance * engine.smaller(inner_mu, 1.0)
        converged |= (stage.phase == Phase.INEQUALITY) & no(_misses_inequalities(outer, point))
        outcome = engine.first((restored, RESTORED), (converged, BLOCKED), otherwise=RUNNING)
        return answer_at(inner, iterate, mu), outcome, close

    end = drive(inner, first_state(inner, start, inner_mu, np.True_, stage.ledger), verdict)

    answer, ledger = answer_at(inner, end.iterate, mu), end.ledger
    settled = engine.some(
        end.iterate.errors.total <= _STALLED_MINIMUM, answer.grade != Grade.INFEASIBLE
    )
    least = engine.every(squares, end.outcome == BLOCKED, settled, answer.grade == Grade.INFEASIBLE)
    answer = answer._replace(grade=Grade.LEAST_VIOLATION, merit=_FAVOUR * answer.merit)
    believed = least & no(leash.ran_away(outer, answer.x)) & is_better(engine, answer, ledger.best)
    best = engine.choose(believed, answer, ledger.best)

    point = _outer_point(outer, end.iterate)
    z = outer.form.box.present * engine.xp.minimum(
        mu / point.distance, options.bound_mult_reset_threshold
    )
    reached = iterate_at(outer, point, end.iterate.gradients, 0 * start.y, z)
    # The inequality phase ignores the equalities, and may leave matters worse.
    worse = (stage.phase == Phase.INEQUALITY) & (point.theta > stage.iterate.point.theta)
    return _Stage(
        # A least-squares phase that is blocked short of its minimum starts again from there.
        phase=engine.choose(engine.every(squares, no(settled)), stage.phase, stage.phase + 1),
        runs=stage.runs + 1,
        iterate=engine.choose(worse, stage.iterate, reached),
        ledger=ledger._replace(best=best),
        outcome=engine.choose(least, Status.INFEASIBLE, end.outcome),
    )


def _outer_point(outer: Method, inner: Iterate) -> Point:
    point = inner.point
    return point_at(outer, point.v[: len(outer.form.box.free)], point.f, point.c)


def _misses_inequalities(method: Method, point: Point) -> Flag:
    if not method.model.traits.may_have_inequalities:
        return np.False_
    limits, unit = method.model.limits, method.units.rows
    excess, _ = row_excess(method.engine, method.model, point.c, unit)
    worst = method.engine.largest(excess / unit * (limits.row_lower < limits.row_upper))
    return worst > promised_error(method)
