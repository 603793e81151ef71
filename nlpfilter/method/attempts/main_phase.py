"""The main phase: drive until it ends, restoring whenever it is held up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.answer import promised_error
from nlpfilter.method.driver import drive
from nlpfilter.method.multipliers import with_fitted_multipliers
from nlpfilter.method.restoration.phases import is_overdetermined, restore
from nlpfilter.method.safeguards import futility
from nlpfilter.method.state import BLOCKED, RUNNING, Answer, Method, State
from nlpfilter.method.step import Follow
from nlpfilter.method.termination import main_verdict
from nlpfilter.status import Status

_NEGLIGIBLE_VIOLATION = 1e-2
"""Over the tolerance."""


class Conduct(NamedTuple):
    """How one attempt runs its main phase."""

    follow: Follow
    gives_way: Callable[[State], Flag]
    """Whether to leave it to the next attempt."""
    may_restore: Flag
    has_multipliers: Flag
    fit_first: Flag
    """Whether to begin by minimizing the squared violation."""


def run_main_phase(method: Method, state: State, conduct: Conduct) -> State:
    first_f = state.iterate.point.f
    return method.engine.recur(
        lambda now: (_round(method, *now, first_f, conduct), np.True_),
        lambda now: now[0].outcome != RUNNING,
        (state, no(conduct.has_multipliers)),
    )[0]


def _round(
    method: Method, state: State, estimate: Flag, first_f: Scalar, conduct: Conduct
) -> State:
    engine, has_rows = method.engine, method.rows > 0
    # The step of a quadratic program does not depend on y.
    y_matters = engine.every(has_rows, no(method.model.traits.quadratic))
    # Newton's method has no step for more equations than unknowns, until they are nearly met.
    by_squares = is_overdetermined(method) | conduct.fit_first
    fit_first = by_squares & (state.iterate.errors.primal > promised_error(method))
    # Multipliers that leave no dual residual cannot be bettered.
    needless = fit_first | (state.iterate.errors.dual == 0)
    state = engine.cond(
        engine.every(y_matters, estimate, no(needless)),
        lambda: state._replace(iterate=with_fitted_multipliers(method, state.iterate)),
        lambda: state,
    )

    def verdict(state: State) -> tuple[Answer, Scalar, Flag]:
        answer, outcome, acceptable = main_verdict(method, state, first_f)
        outcome = engine.first(
            (outcome != RUNNING, outcome),
            (fit_first, BLOCKED),
            (conduct.gives_way(state), Status.STALLED),
            (futility.is_reached(method, state), Status.STALLED),
            otherwise=RUNNING,
        )
        return answer, outcome, acceptable

    state = drive(method, state._replace(outcome=RUNNING), verdict, conduct.follow)
    blocked = state.outcome == BLOCKED
    # Restoration has nothing to offer at a point that is feasible or already acceptable.
    infeasible = state.iterate.errors.primal > _NEGLIGIBLE_VIOLATION * method.options.tol
    return engine.cond(
        engine.every(
            has_rows, blocked, infeasible, state.streaks.acceptable == 0, conduct.may_restore
        ),
        lambda: restore(method, state, by_squares),
        lambda: state._replace(outcome=engine.choose(blocked, Status.STALLED, state.outcome)),
    )
