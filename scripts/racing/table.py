"""The race's results as Markdown."""

from collections.abc import Callable, Iterator, Sequence
from statistics import geometric_mean

import pages
from timing import digits, duration

from .cases import GROUPS
from .entrants import ENTRANTS
from .results import Failure, Measurement, Results

Cell = Callable[[str, str, Measurement], str]


def page(results: Results, figure_link: str) -> str:
    sections = [
        "# Race results",
        "Written by `python scripts/race.py`. [Models and benchmarks](models.md#measuring-speed) "
        "gives the rules.\nA time is a median. In brackets is the speed relative to Ipopt, or "
        "to the faster of\ntwo Ipopts: below 1x is slower.",
        f"![Solve speed relative to Ipopt, and set-up time]({figure_link})",
        tables(results, results.cases()),
    ]
    return "\n\n".join(sections) + "\n"


def tables(results: Results, cases: Sequence[str]) -> str:
    memory = lambda case, solver, run: f"{run.peak_megabytes:.0f} ({run.added_megabytes:.0f})"
    sections = [
        *_solve_times(results, cases),
        "## Set-up time",
        "Building the model and the solver, and what the first solve takes beyond the median.",
        _table(results, cases, lambda case, solver, run: duration(run.set_up_seconds)),
        "## Iterations",
        _table(results, cases, lambda case, solver, run: str(run.iterations)),
        "## Peak memory",
        "Megabytes for the whole process, and in brackets the part that set-up and solving add.\n"
        "The peers' processes load JAX too, to read the models' data: compare the brackets.",
        _table(results, cases, memory),
    ]
    return "\n\n".join(sections)


def _solve_times(results: Results, shown: Sequence[str]) -> Iterator[str]:
    def cell(case: str, solver: str, run: Measurement) -> str:
        if not run.solved:
            return f"failed: {run.status}"
        if results.baseline(case) in (solver, None):
            return duration(run.seconds)
        speedup = results.speedup(case, solver)
        note = f"other objective: {run.objective:.8g}" if speedup is None else f"{digits(speedup)}x"
        return f"{duration(run.seconds)} ({note})"

    def mean(cases: Sequence[str], solver: str) -> str:
        speedups = list(filter(None, (results.speedup(case, solver) for case in cases)))
        if not speedups or ENTRANTS[solver].baseline:
            return ""
        lacking = f", of {len(speedups)}" if len(speedups) < len(cases) else ""
        return f"**{digits(geometric_mean(speedups))}x**{lacking}"

    for group in GROUPS.values():
        if cases := [case.name for case in group.cases if case.name in shown]:
            machines = sorted({name for case in cases for name in results.machines[case].values()})
            means = [mean(cases, solver) for solver in results.solvers(cases)]
            last = [["geometric mean", "", *means]] if any(means) else []
            yield f"## {group.title}"
            yield f"On {'; '.join(machines)}."
            yield _table(results, cases, cell, last)


def _table(
    results: Results, cases: Sequence[str], cell: Cell, last: Sequence[Sequence[str]] = ()
) -> str:
    solvers, rows = results.solvers(cases), []
    for case in cases:
        runs = results.runs[case]
        cells = {
            solver: run.reason if isinstance(run, Failure) else cell(case, solver, run)
            for solver, run in runs.items()
        }
        sizes = (f"{run.variables:,}" for run in runs.values() if isinstance(run, Measurement))
        rows.append([case, next(sizes, ""), *(cells.get(solver, "") for solver in solvers)])
    headings = ["model", "variables", *(ENTRANTS[solver].label for solver in solvers)]
    return pages.table(headings, [*rows, *last])
