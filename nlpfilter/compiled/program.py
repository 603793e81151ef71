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
from nlpfilter.model.limits import has_empty_range
from nlpfilter.model.source import Source
from nlpfilter.result import Origin
from nlpfilter.sibling import Ending, Observer
from nlpfilter.status import Status
from nlpfilter.task import Task, model_for


class Outcome(NamedTuple):
    packed: Array
    """The answer and the counts in one vector, since a call pays for each array it returns."""
    tape: Any
    proofs: Any = None


class _Log(NamedTuple):
    tape: Any
    deadline: Scalar


def run(origin: Origin, task: Task) -> Outcome:
    options, now = origin.options, clock(math.isfinite(origin.options.max_wall_time))

    def observe(log: _Log, after: Scalar, is_new: Flag, record: Callable[[], Record]) -> Any:
        if options.history:
            write = lambda: tape.write(log.tape, origin.shown(TRACED, record(), task.data))
            log = log._replace(tape=TRACED.cond(is_new, write, lambda: log.tape))
        return log, TRACED.choose(now(after) > log.deadline, Status.MAX_TIME, RUNNING)

    log = _Log(
        tape.blank(options, task.x0.size, origin.source.rows.size) if options.history else None,
        now(task.guess.x[0]) + options.max_wall_time,
    )
    ending, log = trace_method(origin, task, observe, log)
    counts = ending.status, jnp.maximum(ending.iterations, 0), ending.evaluations
    return Outcome(pack(ending.best, counts), log.tape, ending.proofs)


def trace_method(origin: Origin, task: Task, observe: Observer, log: Any) -> tuple[Ending, Any]:
    if origin.sibling:
        return origin.sibling.trace(origin.options, task, observe, log)
    x0, guess, data = task
    model = model_for(origin.working, TRACED, origin.options, data)
    empty = refused = has_empty_range(model.limits)
    if origin.lifted:
        x0, exact = origin.lifted.extended(TRACED, x0, data)
        refused = empty | ~exact
    x0, guess, _ = Task(x0, guess, data).refused_if(TRACED, refused)
    watch = lambda log, best, *news: observe(log, best.merit, *news)
    status, ledger = minimize(Setting(TRACED, origin.options, model, watch), guess, x0, log)
    status, best = origin.settled(TRACED, status, ledger.best, data)
    status = TRACED.choose(empty, Status.INFEASIBLE, status)
    return Ending(status, best, ledger.iteration, ledger.evaluations, "compiled"), ledger.log


def pack(answer: Answer, counts: tuple[Scalar, ...]) -> Array:
    """`counts` holds the status, the iterations and the evaluations."""
    scalars = jnp.array([answer.mu, answer.objective_weight, answer.violation, *counts], float)
    return jnp.concatenate([answer.x, answer.z, answer.c, answer.y, jnp.ravel(answer.f), scalars])


def unpack(source: Source, packed: Array) -> tuple[Answer, Array]:
    n, m = source.x0.size, source.rows.size
    x, z, rest = packed[:n], packed[n : 2 * n], packed[2 * n :]
    f, mu, weight, violation = rest[-7:-3]
    if hasattr(source, "costs"):
        f = rest[2 * m : -6]
    answer = Answer(x, f, rest[:m], rest[m : 2 * m], z, mu, weight, violation, None, None)
    return answer, rest[-3:].astype(np.int64)
