"""What a plot is drawn from: a result, a history or a journal folder."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine.eager import EAGER
from nlpfilter.journal import History, Record, load
from nlpfilter.journal.history import COUNTS, ENUMS, SCALARS, VECTORS
from nlpfilter.model.source import objective_sign, source_of
from nlpfilter.model.standard import Limits
from nlpfilter.model.trees import flat
from nlpfilter.options import Options
from nlpfilter.plot.style import short
from nlpfilter.status import Status


class Run(NamedTuple):
    """One solve. Only a result knows its problem."""

    history: History
    status: Status | None
    limits: Limits | None
    problem: Any = None
    params: Any = None

    def title(self, topic: str) -> str:
        name = self.history.header.name
        ending = "" if self.status is None else f" ({self.status})"
        return f"{topic} of {short(name)}{ending}" if name else topic + ending

    def positions(self) -> np.ndarray:
        """The positions of the records that have x and the multipliers."""
        if not len(kept := self.history.kept):
            raise ValueError(
                "this history holds no x or multipliers; solve with a larger history_bytes, or "
                "save the journal with vectors=True"
            )
        return kept


def as_run(subject: Any) -> Run:
    if isinstance(subject, Run):
        return subject
    if isinstance(subject, str | os.PathLike):
        subject = load(subject, history_bytes=Options().history_bytes)
    if isinstance(subject, History):
        run = Run(subject, subject.status, subject.header.limits)
    elif not hasattr(subject, "history"):
        kind = type(subject).__name__
        raise TypeError(f"a plot needs a Result, a History or a journal's folder, not a {kind}")
    elif np.ndim(subject.violation):
        raise ValueError("this result is a batch; plot one member, such as result.history[0]")
    elif subject.share:
        raise ValueError("this result holds one rank's share of a tree; plot result.gather()")
    elif subject.history is None:
        raise ValueError("this result has no history; use compile(problem, history=True)")
    else:
        status, limits = Status(int(subject.status)), Limits(*map(np.asarray, subject.limits))
        is_whole = hasattr(source_of(subject.problem), "patterns")  # Not so in a pickle.
        problem = subject.problem if is_whole else None
        history = subject.history or History(subject.history.header, [_start_of(subject)])
        run = Run(history, status, limits, problem, subject.params)
    if not len(run.history):
        raise ValueError("this history is empty: the solve ended at its start; see its message")
    return run


def _start_of(result: Any) -> Record:
    """A record for a solve that failed at its start, so that the start can still be drawn."""
    fields: dict[str, Any] = {name: 0 if name in (*ENUMS, *COUNTS) else np.nan for name in SCALARS}
    fields |= {name: flat(getattr(result, name)) for name in VECTORS}
    return Record(**fields | {"mu": Options().mu_init, "filter": np.zeros((0, 2))})


def with_problem(run: Run, problem: Any) -> Run:
    """The run with the given problem, or else its own, or the shipped one that it came from."""
    if problem is not None:
        run = run._replace(problem=problem, params=None)
        if not _fits(run):
            raise ValueError(
                "problem is not the one that this history came from: its sizes, limits or "
                "objective differ. For a solve with other params, build the problem with those"
            )
    elif run.problem is None and run.history.header.name:
        from nlpfilter import problems

        if run.history.header.name in problems.names():
            shipped = run._replace(problem=problems.load(run.history.header.name))
            run = shipped if _fits(shipped) else run
    if run.limits is None and run.problem is not None:
        return run._replace(limits=source_of(run.problem).limits(EAGER, _data(run)))
    return run


def model_options(source: Any) -> Options:
    return source.tune(Options(), frozenset())


def evaluator(run: Run) -> Callable[[np.ndarray], tuple[Any, np.ndarray]]:
    """x -> (f, c), with NaN where a callback's arithmetic fails."""
    source = source_of(run.problem)
    if hasattr(source, "evaluator"):
        return source.evaluator(_data(run))
    values = source.model(EAGER, model_options(source), _data(run)).functions.values

    def evaluate(x: np.ndarray) -> tuple[Any, np.ndarray]:
        try:
            f, c = values(x)
            return objective_sign(run.problem) * f, c
        except (ArithmeticError, ValueError):
            return np.nan, np.full(source.rows.size, np.nan)

    return evaluate


def _data(run: Run) -> tuple[Any, ...]:
    source = source_of(run.problem)
    if run.params is None or source.parameters is None:
        return source.data
    return source.parameters.leaves(run.params, "params")


def _fits(run: Run) -> bool:
    source, header = source_of(run.problem), run.history.header
    if (source.variables.size, source.rows.size) != (header.variables.size, header.rows.size):
        return False
    if run.limits and not all(map(np.array_equal, run.limits, source.limits(EAGER, source.data))):
        return False
    evaluate, kept = evaluator(run), run.history.kept
    return all(
        np.isclose(evaluate(record.x)[0], record.objective, rtol=1e-6, equal_nan=True)
        for record in (run.history[i] for i in (*kept[:1], *kept[-1:]))
    )
