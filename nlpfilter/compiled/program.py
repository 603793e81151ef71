"""The method, traced once into a program whose large constants are arguments."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter import calls
from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.engine.traced import TRACED
from nlpfilter.journal import tape
from nlpfilter.journal.record import Record
from nlpfilter.method.solve import minimize
from nlpfilter.method.start import Guess, Setting
from nlpfilter.method.state import RUNNING, Answer
from nlpfilter.model.limits import is_empty_range
from nlpfilter.model.source import Source
from nlpfilter.options import Options
from nlpfilter.status import Status

_LARGEST_BUILT_IN = 256
"""XLA folds smaller constants into the code, and is slow to compile around larger ones."""


class Request(NamedTuple):
    x0: Array
    guess: Guess
    data: tuple[Array, ...]


class Outcome(NamedTuple):
    answer: Answer
    counts: Array
    """The status, the iterations and the evaluations."""
    tape: Any


class _Log(NamedTuple):
    tape: Any
    deadline: Scalar


def trace(
    source: Source, options: Options, example: Request
) -> tuple[Callable[[Any, Request], Outcome], Any]:
    """A function of (constants, request), and the constants to call it with."""
    closed, shape = jax.make_jaxpr(
        lambda request: _run(source, options, request), return_shape=True
    )(example)
    is_large = [np.size(constant) > _LARGEST_BUILT_IN for constant in closed.consts]
    small = [None if large else c for c, large in zip(closed.consts, is_large, strict=True)]
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

    def run(constants: Any, request: Request) -> Outcome:
        given = iter(constants)
        merged = [next(given) if constant is None else constant for constant in small]
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, merged, *jax.tree.leaves(request)))

    large = [np.asarray(c) for c, keep in zip(closed.consts, is_large, strict=True) if keep]
    return run, jax.device_put(large)


def _run(source: Source, options: Options, request: Request) -> Outcome:
    x0, guess, data = request
    model = calls.model_for(source, TRACED, options, data)
    limits = model.limits
    # Traced limits cannot be refused with an error. A NaN start ends the solve at once.
    empty = is_empty_range(limits.lower, limits.upper).any()
    empty |= is_empty_range(limits.row_lower, limits.row_upper).any()
    x0, guess = TRACED.choose(empty, (x0 * np.nan, guess._replace(x=x0 * np.nan)), (x0, guess))

    timed = math.isfinite(options.max_wall_time)

    def observe(log: _Log, best: Answer, is_new: Flag, record: Callable[[], Record]) -> Any:
        if options.history:
            written = TRACED.cond(is_new, lambda: tape.write(log.tape, record()), lambda: log.tape)
            log = log._replace(tape=written)
        late = timed and _now(best.merit) > log.deadline
        return log, TRACED.choose(late, Status.MAX_TIME, RUNNING)

    log = _Log(
        tape.blank(options, model.layout.n, model.layout.m) if options.history else None,
        _now(guess.x[0]) + options.max_wall_time if timed else None,
    )
    status, ledger = minimize(Setting(TRACED, options, model, observe), guess, x0, log)
    status = TRACED.choose(empty, Status.INFEASIBLE, status)
    counts = jnp.stack([status, jnp.maximum(ledger.iteration, 0), ledger.evaluations])
    return Outcome(ledger.best, counts, ledger.log.tape)


def _now(after: Scalar) -> Scalar:
    """The clock. Its argument keeps XLA from reading it once for all iterations."""
    clock = lambda _: np.float64(time.monotonic())
    return jax.pure_callback(clock, jax.ShapeDtypeStruct((), np.float64), after)
