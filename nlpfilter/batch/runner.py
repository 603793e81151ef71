"""Running a set of problems through one solver or several."""

import contextlib
import os
import platform
import sys
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
from tqdm import tqdm

from nlpfilter.batch.attempt import Task
from nlpfilter.batch.executors import run_locally, run_on_cluster
from nlpfilter.batch.results import open_results
from nlpfilter.batch.rows import Row
from nlpfilter.batch.selection import select
from nlpfilter.batch.settings import Settings
from nlpfilter.batch.solvers import OURS, check_solver

_PACKAGES = (
    *("nlpfilter", "jax", "numpy", "scipy", "qdldl", "feral-solver"),
    *("pycutest", "optiprofiler", "cyipopt", "cyipopt-wheels", "pounce-solver"),
    *("llvmlite", "clarabel", "ecos", "piqp"),
)


def bench(
    problems: str | Iterable[str],
    *,
    options: Mapping[str, Any] | None = None,
    against: str | Iterable[str] = (),
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float = Settings.time_limit,
    setup_limit: float = Settings.setup_limit,
    memory_limit: float = Settings.memory_limit,
    compiled: bool = False,
    perturb: float = 0.0,
    seed: int = 0,
    repeats: int = 0,
    pin: bool = False,
    progress: bool = False,
) -> list[Row]:
    """Solve each problem in a worker process, check the result, and return the rows in order.

    `problems` is a set such as "hs", or names such as `select` returns. `options` go to nlpfilter;
    each solver in `against` carries its own, as in "ipopt:mu_strategy=adaptive". Rows are appended
    to `out` as they finish, and those that it already holds are not run again. The limits are in
    seconds and GiB, for each solve. `perturb` moves each entry of the start by up to that share of
    max(1, its size). `scheduler` is the address of a Dask cluster to use in place of `jobs` local
    processes. With `repeats`, the first solve counts as set-up, and the time is the median of up to
    that many more. `pin` confines each job to a core of its own, on Linux.
    """
    settings = Settings(
        options=dict(options or {}),
        time_limit=time_limit,
        setup_limit=setup_limit,
        memory_limit=memory_limit,
        compiled=compiled,
        perturb=perturb,
        seed=seed,
        repeats=repeats,
    )
    jobs = _job_count(jobs, scheduler, memory_limit)
    if pin and (scheduler or sys.platform != "linux" or jobs > len(os.sched_getaffinity(0))):
        raise ValueError("pin needs local jobs on Linux, and no more of them than there are cores")
    tasks = _tasks(problems, against, settings)
    with contextlib.ExitStack() as stack:
        file = None
        if out is not None:
            file = stack.enter_context(open_results(Path(out), settings.describe(), _versions()))
        rows = {(row.problem, row.solver): row for row in (file.rows if file else ())}
        left = [task for task in tasks if (task.problem, task.solver) not in rows]
        finished = run_on_cluster(left, scheduler) if scheduler else run_locally(left, jobs, pin)
        stack.enter_context(contextlib.closing(finished))
        bar = stack.enter_context(_bar(len(tasks), len(tasks) - len(left), progress))
        for row in finished:
            rows[row.problem, row.solver] = row
            if file:
                file.append(row)
            bar.set_postfix_str(f"{row.problem} {row.status}", refresh=False)
            bar.update()
    return [rows[task.problem, task.solver] for task in tasks]


def _tasks(
    problems: str | Iterable[str], against: str | Iterable[str], settings: Settings
) -> list[Task]:
    rivals = against.replace(",", " ").split() if isinstance(against, str) else against
    solvers = list(dict.fromkeys([OURS, *rivals]))
    for solver in solvers:
        check_solver(solver)
    names = select(problems)
    if not names:
        raise ValueError("no problem is selected")
    if settings.compiled and any(name.startswith(("cutest:", "s2mpj:")) for name in names):
        raise ValueError("only JAX problems can be compiled, and CUTEst's are callbacks")
    return [Task(name, solver, settings) for name in names for solver in solvers]


def _job_count(jobs: int | None, scheduler: str | None, memory_limit: float) -> int:
    """By default, one job for each core that we may use, as far as the memory goes."""
    if jobs is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        room = psutil.virtual_memory().total / 2**30 / min(memory_limit, Settings.memory_limit)
        return max(1, min(cores or 1, round(room)))
    if scheduler:
        raise ValueError(
            "give jobs or a scheduler, not both: a cluster runs one job in each thread"
        )
    if not isinstance(jobs, int) or jobs < 1:
        raise ValueError(f"jobs must be a whole number from 1, not {jobs!r}")
    return jobs


def _bar(total: int, done: int, shown: bool) -> Any:
    is_log = not sys.stderr.isatty() and "ipykernel" not in sys.modules
    pause = 30 if is_log else 0.1
    return tqdm(
        total=total, initial=done, unit="solve", disable=not shown, mininterval=pause, miniters=1
    )


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
