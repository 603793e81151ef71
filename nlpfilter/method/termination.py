"""When the main phase is over."""

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.answer import answer_at, promised_error
from nlpfilter.method.safeguards import divergence, round_off
from nlpfilter.method.state import RUNNING, Answer, Grade, Iterate, Method, State
from nlpfilter.model import conditions
from nlpfilter.model.standard import Sample
from nlpfilter.status import Status

_PRODUCTS_AT_TOLERANCE = 100
"""Up to this many products z * distance may each be as large as `tol`."""
_STILL_FALLING = 0.5
"""An error that falls by less may be round-off that is harmless in the user's units."""
_MORE_PATIENCE = 3
"""A point that only the scaling makes acceptable gets this much more time to become better."""


def main_verdict(method: Method, state: State, first_f: Scalar) -> tuple[Answer, Scalar, Flag]:
    """The graded iterate, the outcome, and whether the iterate is at the acceptable level."""
    engine, options, iterate = method.engine, method.options, state.iterate
    answer, error = answer_at(method, iterate, state.barrier.mu), iterate.errors.total

    # Where f has no slope at all, any feasible point is optimal, with zero multipliers.
    flat = engine.every(engine.norm(iterate.gradient) == 0, state.ledger.iteration > 0)
    close = error <= engine.larger(options.tol, options.acceptable_tol)
    level_off = error > _STILL_FALLING * state.last_error
    loosest_violation = engine.larger(options.constr_viol_tol, options.acceptable_constr_viol_tol)
    answer = engine.cond(
        (answer.violation <= loosest_violation) & (close | level_off | flat),
        lambda: _graded(method, iterate, answer, flat),
        lambda: answer,
    )

    best = state.ledger.best
    # Steps that only stir the last digits of a verified point do not restart the count.
    level = abs(answer.f - best.f) < options.acceptable_tol * abs(best.f)
    verified = (answer.grade == Grade.VERIFIED) | engine.choose(
        level, best.grade == Grade.VERIFIED, False
    )
    acceptable = verified | (answer.grade <= Grade.ACCEPTABLE)
    patience = options.acceptable_iter * engine.choose(verified, 1, _MORE_PATIENCE)
    settled = acceptable & (state.streaks.acceptable + 1 >= patience) & (patience > 0)
    outcome = engine.first(
        (answer.grade == Grade.SOLVED, Status.SOLVED),
        (settled, Status.ACCEPTABLE),
        otherwise=RUNNING,
    )
    return answer, divergence.or_diverged(method, answer, first_f, outcome), acceptable


def _graded(method: Method, iterate: Iterate, answer: Answer, flat: Flag) -> Answer:
    engine, options, model = method.engine, method.options, method.model
    kept = engine.choose(flat, 0.0, 1.0)
    unforced = method.form.box.free[: len(answer.x)]
    z = engine.xp.where(unforced | no(flat), kept * answer.z, -iterate.gradients[0])
    checked = answer._replace(y=kept * answer.y, z=z)
    sample = Sample(answer.x, answer.f, answer.c, iterate.gradients)
    residuals = conditions.residuals_at(engine, model, sample, checked.y, z)
    relative = engine.larger(
        conditions.relative_error(engine, model, residuals, method.units),
        conditions.relative_error(engine, model, residuals, conditions.USERS_UNITS),
    )
    complementarity = conditions.complementarity(engine, residuals)
    miss = engine.smaller(iterate.errors.primal, relative)
    error = engine.choose(flat, miss, round_off.error_above(method, iterate))

    solved = (
        (error <= options.tol)
        & (flat | _gap_is_closed(method, iterate))
        & (relative <= promised_error(method))
        & (engine.norm(residuals.stationarity) <= options.dual_inf_tol)
        & (complementarity <= options.compl_inf_tol)
        & (answer.violation <= options.constr_viol_tol)
    )
    gap = complementarity / engine.larger(abs(answer.f), 1.0)
    tolerable = (gap <= options.acceptable_compl_inf_tol) & (
        answer.violation <= options.acceptable_constr_viol_tol
    )
    grade, merit = engine.first(
        (solved, (Grade.SOLVED, answer.f)),
        (tolerable & (relative <= options.acceptable_tol), (Grade.VERIFIED, error)),
        (tolerable & (error <= options.acceptable_tol), (Grade.ACCEPTABLE, relative)),
        otherwise=(answer.grade, answer.merit),
    )
    return checked._replace(grade=grade, merit=merit)


def _gap_is_closed(method: Method, iterate: Iterate) -> Flag:
    """The objective is off by the sum of the products z * distance, so many small ones count."""
    engine = method.engine
    total = engine.dot(
        method.form.box.weighted(iterate.z), round_off.distance_above(method, iterate.point)
    )
    allowed = engine.larger(
        _PRODUCTS_AT_TOLERANCE * method.options.tol, 2 * method.form.box.count * method.mu_floor
    )
    return total <= allowed * iterate.errors.complementarity_scale
