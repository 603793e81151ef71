"""The race's results as Markdown."""

from collections.abc import Callable
from statistics import geometric_mean

from timing import digits, duration

from .cases import CASES, CHAINS, HESPANHA, TREES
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
        "The geometric means of those speeds, over the cases that a solver and Ipopt both solve:",
        _means(results),
        "## Set-up time",
        "Building the model and the solver, and what the first solve takes beyond the median.",
        _table(results, lambda case, solver, run: duration(run.set_up_seconds)),
        "## Iterations",
        _table(results, lambda case, solver, run: str(run.iterations)),
        "## Peak memory",
        "Megabytes for the whole process, and in brackets the part that set-up and solving add.\n"
        "The peers' processes load JAX too, to read the models' data: compare the brackets.",
        _table(
            results,
            lambda case, solver, run: f"{run.peak_megabytes:.0f} ({run.added_megabytes:.0f})",
        ),
    ]
    return "\n\n".join(sections) + "\n"


def _means(results: Results) -> str:
    def mean(models: tuple[str, ...], solver: str) -> str:
        cases = [case for case in results.cases() if CASES[case].model in models]
        speedups = list(filter(None, (results.speedup(case, solver) for case in cases)))
        return f"{digits(geometric_mean(speedups))}x of {len(speedups)}" if speedups else ""

    solvers = [solver for solver in results.solvers() if solver != "ipopt"]
    rows = [["models", *(ENTRANTS[solver].label for solver in solvers)]]
    rows.append(["---", *["--:"] * len(solvers)])
    for label, models in (("chains", CHAINS), ("trees", TREES), ("Hespanha's", HESPANHA)):
        rows.append([label, *(mean(models, solver) for solver in solvers)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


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
