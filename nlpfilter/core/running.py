"""One solve on the core."""

from typing import Any, Protocol

import numpy as np

from nlpfilter.caching.shelf import Shelf
from nlpfilter.core.bindings import BINDINGS, Binding
from nlpfilter.core.packing import RecordReader, unpack_answer
from nlpfilter.core.settings import numbers_of
from nlpfilter.core.variants import Variant
from nlpfilter.engine import fixed_noise
from nlpfilter.journal.record import Record
from nlpfilter.method.state import Answer
from nlpfilter.model.standard import Guess, Model
from nlpfilter.native.program import Program
from nlpfilter.native.session import Session
from nlpfilter.options import Options
from nlpfilter.status import Status

_LARGEST_KEPT = 100_000
"""Of the sum of the sizes. Beyond it, a session's memory matters more than its set-up."""
_SPARE = Shelf(16)


class Watcher(Protocol):
    def see(self, record: Record | None) -> int:
        """Take the record, if it is new, and return `RUNNING` or the status to stop with."""


class _Run:
    """A session with its inputs and its observer. After an exception, `best` is still at hand."""

    def __init__(self, program: Program, variant: Variant, sizes: Any, model: Model) -> None:
        self._session = session = Session(program, sizes)
        self._binding: Binding = BINDINGS[variant.algebra](session, model)
        self._n, self._m = n, m = sizes[:2]
        session.inputs["sizes"][...], session.inputs["noise"][...] = sizes, fixed_noise(n + m)
        self._options: Options | None = None
        observing = session.links["observe"]
        (news, self._best, is_new), (verdict,) = observing.arguments, observing.results
        read = RecordReader(len(news), n, m)
        self._watcher: Any = None

        def observe() -> None:
            verdict[()] = self._watcher.see(read(news.copy()) if is_new else None)

        observing.to_python(observe)

    def minimize(
        self, model: Model, options: Options, guess: Guess, x0: np.ndarray, watcher: Watcher
    ) -> tuple[int, Answer]:
        session, inputs = self._session, self._session.inputs
        if options is not self._options:
            inputs["numbers"][...], self._options = numbers_of(options), options
        for name, values in zip(model.limits._fields, model.limits, strict=True):
            inputs[name][...] = values
        inputs["x0"][...] = x0
        inputs["x"][...], inputs["y"][...], inputs["z"][...] = guess[:3]
        inputs["scalars"][...] = *guess[3:], model.traits.quadratic
        session.links["values"].words[2] = session.links["observe"].words[2] = 0
        self._watcher = watcher
        self._binding.begin(model)
        try:
            session.run()
        finally:
            self._watcher = None
            self._binding.end()
        packed, status = session.results
        return int(status), unpack_answer(packed.copy(), self._n, self._m)

    def close(self) -> None:
        """The links lead back here, so the memory would otherwise wait for the collector."""
        self._session.links.clear()

    @property
    def best(self) -> Answer | None:
        if not self._session.links["observe"].words[2]:
            return None
        return unpack_answer(self._best.copy(), self._n, self._m)

    @property
    def evaluations(self) -> int:
        return int(self._session.links["values"].words[2])


def run_core(
    program: Program,
    variant: Variant,
    model: Model,
    options: Options,
    guess: Guess,
    x0: np.ndarray,
    watcher: Watcher,
) -> tuple[int, Answer | None, int]:
    """The status, the best point, and the count of evaluations."""
    sizes, owner = BINDINGS[variant.algebra].identity(model)
    spare: list[_Run] = []
    if is_kept := sum(sizes) <= _LARGEST_KEPT:
        spare = _SPARE.get((program, sizes, owner), list)
    try:
        run = spare.pop()
    except IndexError:
        run = _Run(program, variant, sizes, model)
    try:
        ending = *run.minimize(model, options, guess, x0, watcher), run.evaluations
    except KeyboardInterrupt:
        return Status.STOPPED, run.best, run.evaluations
    # An exception spends a link, so only a run that had none is kept.
    if is_kept:
        spare.append(run)
    else:
        run.close()
    return ending
