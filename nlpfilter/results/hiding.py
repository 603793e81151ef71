"""The points of a lifted problem, as points of the user's own."""

from typing import TYPE_CHECKING

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.journal.record import Record
from nlpfilter.method.answer import PROMISED_ERROR
from nlpfilter.method.state import Answer
from nlpfilter.options import Options
from nlpfilter.status import Status

if TYPE_CHECKING:
    from nlpfilter.model.lifted import LiftedSource

_GAP_OVER_BARRIER = 10.0
"""The barrier keeps each extra variable off its kink, at a cost of about mu for each limit."""


def own_record(
    engine: Engine, lifted: "LiftedSource", record: Record, data: tuple[Array, ...]
) -> Record:
    n, m = lifted.stated.x0.size, lifted.stated.rows.size
    reading = lifted.read(engine, record.x, data)
    # Copies, so that a history does not keep the extra variables alive.
    return record._replace(
        objective=reading.f,
        violation=reading.violation,
        x=record.x[:n].copy(),
        multipliers=record.multipliers[:m].copy(),
        bound_multipliers=record.bound_multipliers[:n].copy(),
    )


def own_answer(
    engine: Engine,
    lifted: "LiftedSource",
    options: Options,
    status: Scalar,
    answer: Answer,
    data: tuple[Array, ...],
) -> tuple[Scalar, Answer]:
    """f, c and the violation from the user's own functions, and a status that they bear out."""
    xp, m = engine.xp, lifted.stated.rows.size
    f, c, violation, *_ = lifted.read(engine, answer.x, data)
    limits = lifted.stated.limits(engine, data)
    nearest = xp.minimum(xp.maximum(c, limits.row_lower), limits.row_upper)
    relative = engine.largest(abs(c - nearest) / xp.maximum(abs(nearest), 1.0))
    barrier = _GAP_OVER_BARRIER * (answer.x.size + answer.y.size) * answer.mu
    allowed = engine.larger(options.compl_inf_tol, options.tol) * engine.larger(abs(f), 1.0)
    tight = abs(answer.f - f) <= allowed + barrier / answer.objective_weight
    promised = engine.larger(PROMISED_ERROR, options.tol)
    feasible = (relative <= promised) & (violation <= options.constr_viol_tol)
    status = engine.first(
        ((status != Status.SOLVED) & (status != Status.ACCEPTABLE), status),
        (tight & feasible, status),
        (tight & (violation <= options.acceptable_constr_viol_tol), Status.ACCEPTABLE),
        otherwise=Status.STALLED,
    )
    c = xp.concatenate([c, answer.c[m:]])
    return status, answer._replace(f=f, c=c, violation=violation)
