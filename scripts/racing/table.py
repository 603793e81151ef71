"""The race's results as Markdown."""

from collections.abc import Callable

from timing import digits, duration

from . import targets
from .entrants import ENTRANTS
from .results import Failure, Measurement, Results


def markdown(results: Results, figure_link: str) -> str:
    def solve_time(case: str, solver: str, run: Measurement) -> str:
        if not run.solved:
            return f"failed: {run.status}"
        if solver == "ipopt" or not results.solved(case, "ipopt"):
            return duration(run.seconds)
        speedup = results.speedup(case, solver)
        note = f"other objective: {run.objective:.8g}" if speedup is None else f"{digits(speedup)}x"
        return f"{duration(run.seconds)} ({note})"

    machines = sorted({name for runs in results.machines.values() for name in runs.values()})
    sections = [
        "# Race results",
        f"Written by `python scripts/race.py` on: {'; '.join(machines)}.\n"
        "[Models and benchmarks](models.md) gives the rules.",
        f"![Solve speed relative to Ipopt, and set-up time]({figure_link})",
        "## Solve time",
        "The median, and the speed relative to Ipopt: below 1x is slower.",
        _table(results, solve_time),
        "## Targets",
        "```text\n" + "\n".join(targets.report(results)) + "\n```",
        "## Set-up time",
        "Building the model and the solver, and what the first solve takes beyond the median.",
        _table(results, lambda case, solver, run: duration(run.set_up_seconds)),
        "## Iterations",
        _table(results, lambda case, solver, run: str(run.iterations)),
        "## Time for each iteration",
        _table(results, lambda case, solver, run: duration(run.iteration_seconds)),
        "## Peak memory",
        "Megabytes for the whole process, and in brackets the part that set-up and solving add.\n"
        "The peers' processes load JAX too, to read the models' data: compare the brackets.",
        _table(
            results,
            lambda case, solver, run: f"{run.peak_megabytes:.0f} ({run.added_megabytes:.0f})",
        ),
    ]
    return "\n\n".join(sections) + "\n"


def _table(results: Results, cell: Callable[[str, str, Measurement], str]) -> str:
    solvers = results.solvers()
    rows = [["model", "variables", *(ENTRANTS[solver].label for solver in solvers)]]
    rows.append(["---", *["--:"] * (1 + len(solvers))])
    for case in results.cases():
        runs = results.runs[case]
        cells = {
            solver: run.reason if isinstance(run, Failure) else cell(case, solver, run)
            for solver, run in runs.items()
        }
        sizes = (f"{run.variables:,}" for run in runs.values() if isinstance(run, Measurement))
        rows.append([case, next(sizes, ""), *(cells.get(solver, "") for solver in solvers)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
