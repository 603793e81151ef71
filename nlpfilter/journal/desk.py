"""Hands the news of one solve to its history and its journalists."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from nlpfilter.journal.console import LOGGER, Log, Progress, Table
from nlpfilter.journal.history import Header, History, readable
from nlpfilter.journal.record import Record
from nlpfilter.options import Options
from nlpfilter.status import Status

__all__ = ["Desk", "Header"]


class Desk:
    """A context manager around one solve. Call it with each record; True asks for a stop.

    A journalist is a callable that takes a record. It may also have the methods `start(header)`,
    `evaluation(kind, inputs, outputs)`, `finish(result)`, and `close()`, which runs even after an
    exception.
    """

    def __init__(
        self, journalist: Any, options: Options, header: Header, logs: bool = True
    ) -> None:
        self.history = History(header, budget=options.history_bytes)
        self._journalists = as_list(journalist)
        if options.verbose:
            self._journalists.append(Table())
        elif options.progress:  # The table would tear the progress line, and says more.
            self._journalists.append(Progress())
        if logs and LOGGER.isEnabledFor(logging.INFO):
            self._journalists.append(Log())
        self._readers = [each for each in self._journalists if callable(each)]
        self._evaluation_hooks = self._hooks("evaluation")
        self._open: ExitStack | None = None

    def _hooks(self, name: str) -> list[Callable[..., Any]]:
        return [getattr(each, name) for each in self._journalists if _has(each, name)]

    def __enter__(self) -> Self:
        if self._journalists:
            with ExitStack() as stack:
                for each in self._journalists:
                    if _has(each, "start"):
                        each.start(self.history.header)
                    if _has(each, "close"):
                        stack.callback(each.close)
                self._open = stack.pop_all()
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._open is not None:
            self._open.close()

    def __call__(self, record: Record) -> bool:
        self.history.append(record)
        if not self._readers:
            return False
        record = readable(record)
        answers = [reader(record) for reader in self._readers]
        return any(map(_asks_to_stop, answers))

    @property
    def on_evaluation(self) -> Callable[[str, tuple[Any, ...], tuple[Any, ...]], None] | None:
        """What to call for each evaluation of the model, or None when nobody listens."""
        return self._tell_evaluation if self._evaluation_hooks else None

    def _tell_evaluation(
        self, kind: str, inputs: tuple[Any, ...], outputs: tuple[Any, ...]
    ) -> None:
        for hook in self._evaluation_hooks:
            hook(kind, inputs, outputs)

    def finish(self, result: Any) -> None:
        self.history.status = Status(int(result.status))
        for hook in self._hooks("finish"):
            hook(result)


def _has(journalist: Any, hook: str) -> bool:
    return callable(getattr(journalist, hook, None))


def _asks_to_stop(answer: Any) -> bool:
    # Only a truth value counts: `lambda record: file.write(...)` returns a number by accident.
    is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return is_flag and bool(answer)


def as_list(journalist: Any) -> list[Any]:
    if journalist is None:
        return []
    journalists = list(journalist) if isinstance(journalist, list | tuple) else [journalist]
    for each in journalists:
        if isinstance(each, type):
            raise TypeError(f"journalist is the class {each.__name__}; pass {each.__name__}(...)")
        if not (callable(each) or _has(each, "evaluation") or _has(each, "finish")):
            raise TypeError(
                f"journalist must be a function of one record, or a list of them, but is {each!r}; "
                "to save a solve in a folder, pass nlpfilter.journal.CsvJournal(folder)"
            )
    return journalists
