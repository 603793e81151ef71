"""What happens between two iterations: records, checkpoints, and the vote on whether to stop."""

import signal
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from nlpfilter.journal import CsvJournal, Table
from nlpfilter.journal.desk import Desk, as_list
from nlpfilter.journal.history import VECTORS, Header, History
from nlpfilter.journal.record import Record
from nlpfilter.method.state import RUNNING
from nlpfilter.model.trees import Shape
from nlpfilter.options import Options
from nlpfilter.result import Result
from nlpfilter.stages.distributed.part import Part
from nlpfilter.stages.distributed.results import Checkpoints
from nlpfilter.stages.distributed.team import Team
from nlpfilter.status import Status


class Watch:
    """Rank 0 prints and keeps journals, without vectors. Other journalists get their rank's."""

    def __init__(
        self, team: Team, part: Part, journalist: Any, options: Options, header: Header
    ) -> None:
        self._team, self._part, self._seconds = team, part, options.max_wall_time
        given = as_list(journalist)
        self._checkpoints = [each for each in given if isinstance(each, Checkpoints)]
        if len(set(team.everyones_objects(len(self._checkpoints)))) > 1:
            raise ValueError("every rank must be given the same Checkpoints")
        for each in self._checkpoints:
            each.prepare()
        writers = [each for each in given if isinstance(each, Table | CsvJournal)]
        if any(isinstance(each, CsvJournal) and each.keeps_vectors for each in writers):
            raise ValueError(
                "with comm, use CsvJournal(folder, vectors=False); result.save() keeps the vectors"
            )
        silent = replace(
            options, verbose=False, progress=False, history_bytes=options.history_bytes // team.size
        )
        own = [each for each in given if not isinstance(each, Table | CsvJournal | Checkpoints)]
        self._own = Desk(own, silent, header, logs=False)
        whole = Header(header.name, _flat("x", part.n), _flat("rows", part.m), None)
        speaks = team.rank == 0
        self._shared = Desk(writers * speaks, options if speaks else silent, whole, logs=speaks)
        self._interrupted, self._deadline = False, np.inf
        self.iteration = 0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._own)
            stack.enter_context(self._shared)
            in_main = threading.current_thread() is threading.main_thread()
            if in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.callback(
                    signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, self._note)
                )
            self._open = stack.pop_all()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._open.close()

    def begin(self) -> None:
        self._deadline = time.monotonic() + self._seconds
        for each in self._checkpoints:
            each.begin()

    @property
    def history(self) -> History:
        return self._own.history

    def see(self, record: Record, is_new: Any, weight: Any) -> np.int64:
        """`RUNNING`, or the status that all ranks stop with."""
        stops, due = self._interrupted, [False] * len(self._checkpoints)
        if is_new:
            self.iteration = int(record.iteration)
            record = jax.tree.map(
                lambda leaf: np.array(leaf)[()], record
            )  # Native code reuses them.
            stops |= self._shared(record._replace(**dict.fromkeys(VECTORS))) | self._own(record)
            due = [each.is_due(record) for each in self._checkpoints]
        votes = np.array([stops, time.monotonic() > self._deadline, *due])
        stops, late, *due = self._team.everyones(votes).max(axis=0)
        for each, is_due in zip(self._checkpoints, due, strict=True):
            if is_due:
                each.write(self._team, self._part, record, float(weight))
        return np.int64(Status.STOPPED if stops else Status.MAX_TIME if late else RUNNING)

    def finish(self, result: Result) -> None:
        for each in self._checkpoints if np.isfinite(result.fun) else ():
            result.share.write(result, each.folder, self._team)
        self._shared.finish(result)
        self._own.finish(result)

    def _note(self, *_signal: Any) -> None:
        self._interrupted = True


def _flat(label: str, size: int) -> Shape:
    return Shape(None, [jax.ShapeDtypeStruct((size,), np.float64)], [label])
