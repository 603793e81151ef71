"""When the main phase is over."""

import numpy as np

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.acceptance import ROUND_OFF
from nlpfilter.method.answer import answer_at, promised_error, user_errors
from nlpfilter.method.state import RUNNING, Answer, Grade, Iterate, Method, State
from nlpfilter.status import Status

_PRODUCTS_AT_TOLERANCE = 100


def main_verdict(method: Method, state: State, first_f: Scalar) -> tuple[Answer, Scalar, Flag]:
    """The graded iterate, the outcome, and whether the iterate is at the acceptable level."""
    engine, options, iterate = method.engine, method.options, state.iterate
    answer, error = answer_at(method, iterate, state.barrier.mu), iterate.errors.total

    # Where f has no slope at all, any feasible point is optimal, with zero multipliers.
    flat = engine.every(engine.norm(iterate.gradient) == 0, state.ledger.iteration > 0)
    # An error that has stopped falling may be round-off that is harmless in the user's units.
    close = (error <= max(options.tol, options.acceptable_tol)) | (error > 0.5 * state.last_error)
    answer = engine.cond(
        (answer.violation <= _loosest_violation(method)) & (close | flat),
        lambda: _graded(method, iterate, answer, flat),
        lambda: answer,
    )

    best = state.ledger.best
    # Steps that only stir the last digits of a verified point do not restart the count.
    level = abs(answer.f - best.f) <= options.acceptable_tol * abs(best.f)
    verified = (answer.grade == Grade.VERIFIED) | engine.choose(
        level, best.grade == Grade.VERIFIED, False
    )
    acceptable = verified | (answer.grade <= Grade.ACCEPTABLE)
    # A point that only the scaling makes acceptable gets more time to become better.
    patience = options.acceptable_iter * engine.choose(verified, 1, 3)
    settled = acceptable & (state.streaks.acceptable + 1 >= patience) & (patience > 0)
    outcome = engine.choose(settled, Status.ACCEPTABLE, RUNNING)
    outcome = engine.choose(answer.grade == Grade.SOLVED, Status.SOLVED, outcome)
    return answer, _or_diverged(method, answer, first_f, outcome), acceptable


def _loosest_violation(method: Method) -> float:
    return max(method.options.constr_viol_tol, method.options.acceptable_constr_viol_tol)


def _graded(method: Method, iterate: Iterate, answer: Answer, flat: Flag) -> Answer:
    engine, options = method.engine, method.options
    kept = engine.choose(flat, 0.0, 1.0)
    unforced = method.form.box.free[: len(answer.x)]
    z = engine.xp.where(unforced | no(flat), kept * answer.z, -iterate.gradients[0])
    checked = answer._replace(y=kept * answer.y, z=z)
    user = user_errors(engine, method.model, checked, iterate.gradients)
    error = engine.choose(flat, answer.violation, _error_above_round_off(method, iterate))

    solved = (
        (error <= options.tol)
        & (flat | _gap_is_closed(method, iterate))
        & (user.relative <= promised_error(options))
        & (user.dual <= options.dual_inf_tol)
        & (user.complementarity <= options.compl_inf_tol)
        & (answer.violation <= options.constr_viol_tol)
    )
    gap = user.complementarity / engine.larger(abs(answer.f), 1.0)
    tolerable = (gap <= options.acceptable_compl_inf_tol) & (
        answer.violation <= options.acceptable_constr_viol_tol
    )
    grade, merit = answer.grade, answer.merit
    for reached, better, measure in (
        (tolerable & (error <= options.acceptable_tol), Grade.ACCEPTABLE, user.relative),
        (tolerable & (user.relative <= options.acceptable_tol), Grade.VERIFIED, error),
        (solved, Grade.SOLVED, answer.f),
    ):
        grade, merit = engine.choose(reached, (better, measure), (grade, merit))
    return checked._replace(grade=grade, merit=merit)


def _gap_is_closed(method: Method, iterate: Iterate) -> Flag:
    """The objective is off by the sum of the products z * distance, so many small ones count."""
    engine, point = method.engine, iterate.point
    total = engine.dot(iterate.z, point.distance - ROUND_OFF * abs(point.v))
    allowed = engine.larger(
        _PRODUCTS_AT_TOLERANCE * method.options.tol, 2 * method.form.box.count * method.mu_floor
    )
    return total <= allowed * iterate.errors.complementarity_scale


def _error_above_round_off(method: Method, iterate: Iterate) -> Scalar:
    """The optimality error, without the residuals that rounding x alone would cause."""
    engine, layout, point, errors = (
        method.engine,
        method.model.layout,
        iterate.point,
        iterate.errors,
    )
    terms = layout.jacobian_times(abs(iterate.gradients[1]), abs(point.v[: layout.n]))
    noise = ROUND_OFF * method.form.row_weights * (terms + abs(point.c))
    primal = engine.largest(engine.xp.where(abs(point.residual) <= noise, 0.0, abs(point.residual)))
    gap = engine.largest(iterate.z * (point.distance - ROUND_OFF * abs(point.v)))
    return engine.larger(engine.larger(primal, gap / errors.complementarity_scale), errors.dual)


def _or_diverged(method: Method, answer: Answer, first_f: Scalar, outcome: Scalar) -> Scalar:
    engine, options, limits = method.engine, method.options, method.model.limits
    huge, size = options.diverging_iterates_tol, engine.norm(answer.x)
    plunged = answer.f < -huge * engine.larger(abs(first_f), 1.0)

    def diverged() -> Scalar:
        feasible = answer.violation <= promised_error(options) * engine.larger(size, 1.0)
        open_ended = engine.largest(limits.upper - limits.lower) == np.inf
        unbounded = feasible & open_ended & (answer.f < first_f)
        astray = engine.choose(size > huge, Status.STALLED, outcome)
        return engine.choose(unbounded, Status.UNBOUNDED, astray)

    return engine.cond(
        engine.every(outcome == RUNNING, (size > huge) | plunged), diverged, lambda: outcome
    )
