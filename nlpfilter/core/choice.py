"""The method behind `solve`: on the core where that is at hand, and otherwise on NumPy."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.core import supply
from nlpfilter.core.variants import Variant, variant_for
from nlpfilter.engine import Flag, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.journal.record import Record
from nlpfilter.method.attempts.order import minimize
from nlpfilter.method.attempts.start import Setting
from nlpfilter.method.state import RUNNING, Answer
from nlpfilter.model.memo import Listener, Memo, memoized
from nlpfilter.model.standard import Guess, Model
from nlpfilter.options import Options
from nlpfilter.sibling import Ending
from nlpfilter.status import Status

_PATIENCE = 50
"""Eager iterations on a tiny model that take about as long as loading LLVM and the core."""


class Watcher:
    """Hands each record to a desk, and keeps the clock."""

    def __init__(self, desk: Callable[[Record], bool], seconds: float) -> None:
        self._desk, self._deadline = desk, time.monotonic() + seconds
        self.iteration = 0
        self.shown = -1
        """A solve that begins again does not repeat the records up to this one."""

    def see(self, record: Record | None) -> int:
        if record is not None:
            self.iteration = record.iteration
            if record.iteration > self.shown and self._desk(record):
                return Status.STOPPED
        return Status.MAX_TIME if time.monotonic() > self._deadline else RUNNING


class _Impatient:
    """Stops the eager engine once the process has spent its patience, if a core is ready."""

    spent = 0

    def __init__(self, watcher: Watcher, variant: Variant) -> None:
        self._watcher, self._variant, self.gave_way = watcher, variant, False

    def see(self, record: Record | None) -> int:
        status = self._watcher.see(record)
        if status == RUNNING and record is not None and _Impatient.spent < _PATIENCE:
            _Impatient.spent += 1
            if _Impatient.spent == _PATIENCE and supply.if_ready(self._variant):
                self.gave_way, self._watcher.shown = True, int(record.iteration)
                return Status.STOPPED
        return status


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
    variant = variant_for(model, options)
    if options.engine == "core" and variant is None:
        raise ValueError(
            "engine='core' cannot run with a function as mu_strategy, or with a filter of "
            "over 1,000 entries; use engine='auto'"
        )
    watcher = Watcher(desk, options.max_wall_time)
    if variant and options.engine == "auto" and not listener and _may_be_done_sooner(model):
        impatient, counted = _Impatient(watcher, variant), memoized(model, None)
        status, best = _run_eagerly(counted, options, guess, x0, impatient)
        if not impatient.gave_way:
            calls = counted.functions.values.calls  # type: ignore[attr-defined]
            return Ending(Status(status), best, int(watcher.iteration), calls, "eager")
    program = variant and supply.for_engine(variant, options.engine)
    # Native code evaluates faster than a memo looks up.
    if not (program and getattr(model.functions.values, "native", None)) or listener:
        model = memoized(model, listener)
    values = model.functions.values
    if variant and program:
        from nlpfilter.core.running import run_core

        status, best, calls = run_core(program, variant, model, options, guess, x0, watcher)
    else:
        (status, best), calls = _run_eagerly(model, options, guess, x0, watcher), 0
    calls = values.calls if isinstance(values, Memo) else calls
    engine = "core" if program else "eager"
    return Ending(Status(status), best, max(int(watcher.iteration), watcher.shown), calls, engine)


def _may_be_done_sooner(model: Model) -> bool:
    """Than LLVM would be loaded. Reading any but a tiny file has loaded it already."""
    return (
        model.traits.repeatable and _Impatient.spent < _PATIENCE and "llvmlite" not in sys.modules
    )


def _run_eagerly(
    model: Model, options: Options, guess: Guess, x0: np.ndarray, watcher: Watcher | _Impatient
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
