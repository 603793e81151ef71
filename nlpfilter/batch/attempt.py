"""One solve of a batch, from a name to a checked row. This is what a worker runs."""

import math
import statistics
import time
import traceback
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlpfilter.batch.outcome import Outcome, Solve
from nlpfilter.batch.rows import Row
from nlpfilter.batch.selection import short_name
from nlpfilter.batch.settings import Settings
from nlpfilter.batch.solvers import prepare
from nlpfilter.batch.verify import is_proof, verify
from nlpfilter.interfaces import catalog
from nlpfilter.model.source import source_of

_REPEAT_SECONDS = 0.5
"""Once repeated solves have taken this long, more of them would hardly steady the median."""


class Task(NamedTuple):
    problem: str
    solver: str
    settings: Settings


class Stage(Enum):
    """What an attempt is doing. Each stage has its own time limit."""

    SETUP = "building the problem"
    SOLVE = "solving"
    CHECK = "checking the result"
    DONE = "done"


class _Times(NamedTuple):
    wall: float
    cpu: float


def attempt(task: Task) -> Iterator[tuple[Stage, Row]]:
    """Announce each stage with what is known so far, so that a kill loses none of it."""
    row = Row(task.problem, task.solver, "ERROR")
    try:
        began = time.perf_counter()
        row = replace(row, classification=catalog.classification(task.problem))
        yield Stage.SETUP, row
        problem = catalog.find(task.problem)
        source = source_of(problem)
        row = replace(row, n=source.variables.size, m=source.rows.size)
        x0 = perturbed(source.x0, task.problem, task.settings.perturb, task.settings.seed)
        solve = prepare(task.solver, problem, x0, task.settings)
        set_up = time.perf_counter() - began
        row = replace(row, setup_time=set_up)

        yield Stage.SOLVE, row
        read, first = _timed(solve)
        later: list[_Times] = []
        while len(later) < task.settings.repeats and sum(t.wall for t in later) < _REPEAT_SECONDS:
            yield Stage.SOLVE, row  # Each solve has the whole time limit.
            read, times = _timed(solve)
            later.append(times)
        wall, cpu = map(statistics.median, zip(*(later or [first]), strict=True))
        row = replace(row, time=wall, cpu_time=cpu, setup_time=set_up + first.wall * bool(later))

        yield Stage.CHECK, row
        outcome = read()
        errors = verify(problem, *outcome.point)
        row = replace(
            row,
            status=outcome.status,
            verified=errors.verified and outcome.status in ("SOLVED", "ACCEPTABLE"),
            certified=is_proof(problem, outcome.status, outcome.certificate),
            objective=_finite(outcome.objective),
            iterations=outcome.iterations,
            evaluations=outcome.evaluations,
            violation=_finite(errors.violation),
            stationarity=_finite(errors.stationarity),
            complementarity=_finite(errors.complementarity),
            restoration=outcome.restoration,
            message=outcome.message,
        )
    except Exception as error:
        status = "OUT_OF_MEMORY" if isinstance(error, MemoryError) else "ERROR"
        origin = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(origin.filename).name}, line {origin.lineno}"
        row = replace(row, status=status, message=f"{type(error).__name__}: {error} ({where})")
    yield Stage.DONE, row


def _timed(solve: Solve) -> tuple[Callable[[], Outcome], _Times]:
    began, cpu_began = time.perf_counter(), time.process_time()
    read = solve()
    return read, _Times(time.perf_counter() - began, time.process_time() - cpu_began)


def perturbed(x0: np.ndarray, problem: str, size: float, seed: int) -> np.ndarray:
    """The perturbation depends on the seed and the name alone, so all solvers get the same one."""
    name = zlib.crc32(short_name(problem).encode())
    noise = np.random.default_rng([seed, name]).uniform(-1, 1, x0.size)
    return x0 + size * np.maximum(1, np.abs(x0)) * noise


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
