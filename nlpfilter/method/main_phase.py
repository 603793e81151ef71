"""The main phase: drive until it ends, restoring or re-estimating whenever it is held up."""

import numpy as np

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.active_set import is_astray
from nlpfilter.method.answer import promised_error
from nlpfilter.method.driver import drive
from nlpfilter.method.multipliers import are_inflated, with_estimated_multipliers
from nlpfilter.method.restoration import is_overdetermined, restore
from nlpfilter.method.state import BLOCKED, INFLATED, RUNNING, Answer, Iterate, Method, State
from nlpfilter.method.termination import main_verdict
from nlpfilter.status import Status

_ITERATIONS_BETWEEN_ESTIMATES = 3
_NEGLIGIBLE_VIOLATION = 1e-2
"""Over the tolerance."""


def run_main_phase(method: Method, state: State, warm: Flag) -> State:
    engine, first = method.engine, state.iterate
    deadline = engine.choose(warm, float(method.options.warm_start_max_iter), np.inf)
    return engine.recur(
        lambda now: (_round(method, *now, first, deadline), np.True_),
        lambda now: (now[0].outcome != RUNNING) & (now[0].outcome != INFLATED),
        (state, no(warm)),
    )[0]


def _round(method: Method, state: State, estimate: Flag, first: Iterate, deadline: Scalar) -> State:
    engine, options, model = method.engine, method.options, method.model
    has_rows = model.layout.m > 0
    # The step of a quadratic program does not depend on y.
    y_matters = has_rows and not model.traits.quadratic
    # Newton's method has no step for more equations than unknowns, until they are nearly met.
    fit_first = is_overdetermined(method) & (state.iterate.errors.primal > promised_error(options))
    # Multipliers that leave no dual residual cannot be bettered.
    needless = fit_first | (state.iterate.errors.dual == 0)
    state = engine.cond(
        y_matters and estimate & no(needless),
        lambda: with_estimated_multipliers(method, state),
        lambda: state,
    )
    next_estimate = state.ledger.iteration + _ITERATIONS_BETWEEN_ESTIMATES

    def verdict(state: State) -> tuple[Answer, Scalar, Flag]:
        answer, outcome, acceptable = main_verdict(method, state, first.point.f)
        iteration = state.ledger.iteration
        inflated = y_matters and engine.every(
            are_inflated(method, state), iteration >= next_estimate
        )
        hold = engine.choose(inflated, INFLATED, RUNNING)
        late = engine.every(iteration >= deadline, no(acceptable))
        astray = engine.cond(
            method.guessing,
            lambda: is_astray(method, first, state.iterate, iteration),
            lambda: np.False_,
        )
        hold = engine.choose(late | astray, Status.STALLED, hold)
        hold = engine.choose(fit_first, BLOCKED, hold)
        return answer, engine.choose(outcome == RUNNING, hold, outcome), acceptable

    state = drive(method, state._replace(outcome=RUNNING), verdict)
    blocked = state.outcome == BLOCKED
    # Restoration has nothing to offer at a point that is feasible or already acceptable.
    infeasible = state.iterate.errors.primal > _NEGLIGIBLE_VIOLATION * options.tol
    return engine.cond(
        has_rows and blocked & infeasible & (state.streaks.acceptable == 0) & no(method.guessing),
        lambda: restore(method, state),
        lambda: state._replace(outcome=engine.choose(blocked, Status.STALLED, state.outcome)),
    )
