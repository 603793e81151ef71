"""The method behind `solve`: on the core where that is at hand, and otherwise on NumPy."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.core import supply
from nlpfilter.core.variants import variant_for
from nlpfilter.engine import Flag, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.journal.record import Record
from nlpfilter.method.attempts.order import minimize
from nlpfilter.method.attempts.start import Setting
from nlpfilter.method.state import RUNNING, Answer
from nlpfilter.model.memo import Listener, Memo, memoized
from nlpfilter.model.standard import Guess, Model
from nlpfilter.options import Options
from nlpfilter.status import Status


class Ending(NamedTuple):
    status: Status
    best: Answer | None
    """None if Ctrl-C came before the first iterate."""
    iterations: int
    evaluations: int
    engine: str


class Watcher:
    """Hands each record to a desk, and keeps the clock."""

    def __init__(self, desk: Callable[[Record], bool], seconds: float) -> None:
        self._desk, self._deadline = desk, time.monotonic() + seconds
        self.iteration = 0

    def see(self, record: Record | None) -> int:
        if record is not None:
            self.iteration = record.iteration
            if self._desk(record):
                return Status.STOPPED
        return Status.MAX_TIME if time.monotonic() > self._deadline else RUNNING


@np.errstate(all="ignore")
def run_method(
    model: Model,
    options: Options,
    guess: Guess,
    x0: np.ndarray,
    desk: Callable[[Record], bool],
    listener: Listener | None,
) -> Ending:
    """Ctrl-C ends it as `STOPPED`, with the best point so far."""
    variant = None if options.engine == "eager" else variant_for(model, options)
    if options.engine == "core" and variant is None:
        raise ValueError(
            "engine='core' cannot run with a function as mu_strategy, or with a filter of "
            "over 1,000 entries; use engine='auto'"
        )
    find = supply.awaited if options.engine == "core" else supply.if_ready
    program = variant and find(variant)
    # Native code evaluates faster than a memo looks up.
    if not (program and getattr(model.functions.values, "native", None)) or listener:
        model = memoized(model, listener)
    watcher = Watcher(desk, options.max_wall_time)
    values = model.functions.values
    if variant and program:
        from nlpfilter.core.running import run_core

        status, best, calls = run_core(program, variant, model, options, guess, x0, watcher)
    else:
        (status, best), calls = _run_eagerly(model, options, guess, x0, watcher), 0
    calls = values.calls if isinstance(values, Memo) else calls
    engine = "core" if program else "eager"
    return Ending(Status(status), best, int(watcher.iteration), calls, engine)


def _run_eagerly(
    model: Model, options: Options, guess: Guess, x0: np.ndarray, watcher: Watcher
) -> tuple[int, Answer | None]:
    latest = None

    def observe(log: Any, best: Answer, is_new: Flag, record: Callable[[], Record]) -> Any:
        nonlocal latest
        latest = best
        return log, watcher.see(record() if is_new else None)

    status: Scalar
    try:
        status, ledger = minimize(Setting(EAGER, options, model, observe), guess, x0, ())
        latest = ledger.best
    except KeyboardInterrupt:
        status = Status.STOPPED
    if latest is None:
        return status, None
    # The history shares the method's arrays, and the user may write to the result's.
    return status, latest._replace(**{name: getattr(latest, name).copy() for name in "xcyz"})
