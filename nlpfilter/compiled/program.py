"""The method on the traced engine, as a function from arrays to arrays."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nlpfilter.compiled.clock import clock
from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.engine.traced import TRACED
from nlpfilter.journal import tape
from nlpfilter.journal.record import Record
from nlpfilter.method.attempts.order import minimize
from nlpfilter.method.attempts.start import Setting
from nlpfilter.method.state import RUNNING, Answer
from nlpfilter.model.limits import is_empty_range
from nlpfilter.model.source import Source
from nlpfilter.result import Origin
from nlpfilter.status import Status
from nlpfilter.task import Task, model_for


class Outcome(NamedTuple):
    packed: Array
    """The answer and the counts in one vector, since a call pays for each array it returns."""
    tape: Any


class _Log(NamedTuple):
    tape: Any
    deadline: Scalar


def run(origin: Origin, task: Task) -> Outcome:
    source, options = origin.working, origin.options
    x0, guess, data = task
    model = model_for(source, TRACED, options, data)
    limits = model.limits
    # Traced limits cannot be refused with an error. A NaN start ends the solve at once.
    empty = is_empty_range(limits.lower, limits.upper).any()
    empty |= is_empty_range(limits.row_lower, limits.row_upper).any()
    refused = empty
    if origin.lifted:
        x0, exact = origin.lifted.extended(TRACED, x0, data)
        refused |= ~exact
    x0, guess = TRACED.choose(refused, (x0 * np.nan, guess._replace(x=x0 * np.nan)), (x0, guess))

    now = clock(math.isfinite(options.max_wall_time))

    def observe(log: _Log, best: Answer, is_new: Flag, record: Callable[[], Record]) -> Any:
        if options.history:
            write = lambda: tape.write(log.tape, origin.shown(TRACED, record(), data))
            log = log._replace(tape=TRACED.cond(is_new, write, lambda: log.tape))
        late = now(best.merit) > log.deadline
        return log, TRACED.choose(late, Status.MAX_TIME, RUNNING)

    log = _Log(
        tape.blank(options, task.x0.size, origin.source.rows.size) if options.history else None,
        now(guess.x[0]) + options.max_wall_time,
    )
    status, ledger = minimize(Setting(TRACED, options, model, observe), guess, x0, log)
    status, best = origin.settled(TRACED, status, ledger.best, data)
    status = TRACED.choose(empty, Status.INFEASIBLE, status)
    counts = status, jnp.maximum(ledger.iteration, 0), ledger.evaluations
    return Outcome(pack(best, counts), ledger.log.tape)


def pack(answer: Answer, counts: tuple[Scalar, ...]) -> Array:
    """`counts` holds the status, the iterations and the evaluations."""
    scalars = answer.f, answer.mu, answer.objective_weight, answer.violation, *counts
    return jnp.concatenate([answer.x, answer.z, answer.c, answer.y, jnp.array(scalars, float)])


def unpack(source: Source, packed: Array) -> tuple[Answer, Array]:
    n, m = source.x0.size, source.rows.size
    x, z, rest = packed[:n], packed[n : 2 * n], packed[2 * n :]
    f, mu, weight, violation = rest[-7:-3]
    answer = Answer(x, f, rest[:m], rest[m : 2 * m], z, mu, weight, violation, None, None)
    return answer, rest[-3:].astype(np.int64)
