"""Race nlpfilter against Ipopt, Fatrop and POUNCE, and write the table and figure of the docs.

Each run is saved as it ends. It replaces its own entry in the results file and leaves the others,
so a race may be made in parts. The peers need the extra `peers`.
"""

import argparse
import math
import os
import time
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from racing import figure, table
from racing.cases import CASES, Case
from racing.entrants import ENTRANTS
from racing.measure import measure_apart
from racing.results import Failure, Measurement, Results, this_machine, typical
from timing import duration

ROOT = Path(__file__).resolve().parents[1]
GROUPS = {
    "ours": [name for name, entrant in ENTRANTS.items() if not entrant.peer],
    "peers": [name for name, entrant in ENTRANTS.items() if entrant.peer],
}


def parse_arguments(argv: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {', '.join(CASES)}")
    add = parser.add_argument
    models = dict.fromkeys([*(case.model for case in CASES.values()), *CASES])
    add("--models", nargs="+", choices=models, metavar="NAME", help="models, or single cases")
    add("--solvers", nargs="+", choices=[*ENTRANTS, *GROUPS], default=list(ENTRANTS))
    add("--repeats", type=int, default=1, help="the fewest timed solves, however slow")
    add("--rounds", type=int, default=1, help="how often the solvers take turns on each case")
    add("--time-limit", type=float, default=240, help="seconds for nlpfilter on one case")
    add("--peer-time-limit", type=float, default=60, help="seconds for a peer on one case")
    add("--minutes", type=float, default=math.inf, help="start no case after this long")
    add("--resume", action="store_true", help="skip the runs that the results file holds")
    add("--fresh", action="store_true", help="drop what the results file holds")
    add("--report-only", action="store_true", help="run nothing; report the stored results")
    add("--results", type=Path, default=ROOT / "plots" / "race.json")
    add("--table", type=Path, default=ROOT / "docs" / "race.md")
    add("--figure", type=Path, default=ROOT / "plots" / "race.png")
    return parser.parse_args(argv)


def schedule(arguments: argparse.Namespace, results: Results) -> list[tuple[str, str]]:
    """List the (case, solver) pairs to run, in order."""
    solvers = {solver for name in arguments.solvers for solver in GROUPS.get(name, [name])}
    pairs = [
        (case.name, solver)
        for case in CASES.values()
        for solver in ENTRANTS
        if solver in solvers and is_selected(case, solver, arguments.models)
        if not (arguments.resume and solver in results.runs.get(case.name, {}))
    ]
    # No ratio rests on POUNCE, so a race that is cut short should lose its rows first.
    return [] if arguments.report_only else sorted(pairs, key=lambda pair: pair[1] == "pounce")


def is_selected(case: Case, solver: str, models: list[str] | None) -> bool:
    if not ENTRANTS[solver].accepts(case):
        return False
    if models and case.name in models:
        return True
    return (not models or case.model in models) and (case.only is None or solver in case.only)


def describe(run: Measurement | Failure) -> str:
    if isinstance(run, Failure):
        return run.reason
    return (
        f"{duration(run.seconds):>8}  set-up {duration(run.set_up_seconds):>8}"
        f"  {run.iterations:4} x {duration(run.iteration_seconds):>8}  {run.peak_megabytes:5.0f} MB"
        f"  f = {run.objective:<14.9g}{'' if run.solved else run.status}"
    )


def race(arguments: argparse.Namespace, results: Results) -> None:
    machine, deadline = this_machine(), time.monotonic() + 60 * arguments.minutes
    pairs = schedule(arguments, results)
    for case, group in groupby(pairs, key=lambda pair: pair[0]):
        if time.monotonic() > deadline:
            print(f"Out of time before {case}; --resume makes the runs that are left.")
            return
        rounds: dict[str, list[Measurement | Failure]] = {solver: [] for _, solver in group}
        for solver in [*rounds] * arguments.rounds:
            if any(isinstance(run, Failure) for run in rounds[solver]):
                continue
            limit = arguments.peer_time_limit if ENTRANTS[solver].peer else arguments.time_limit
            rounds[solver].append(measure_apart(case, solver, arguments.repeats, limit))
            print(f"{case:<20}{solver:<9}{describe(rounds[solver][-1])}", flush=True)
            results.record(case, solver, typical(rounds[solver]), machine)
            results.save(arguments.results)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    stored = arguments.results.exists() and not arguments.fresh
    try:
        results = Results.load(arguments.results) if stored else Results()
    except ValueError as error:
        raise SystemExit(f"{error}; name another file, or replace it with --fresh") from None
    race(arguments, results)

    if not any(results.solved(case, solver) for case in CASES for solver in ENTRANTS):
        raise SystemExit(f"Nothing to report: {arguments.results} holds no solved run.")
    link = Path(os.path.relpath(arguments.figure, arguments.table.parent)).as_posix()
    arguments.table.parent.mkdir(parents=True, exist_ok=True)
    arguments.table.write_text(table.markdown(results, link))
    figure.draw(results, arguments.figure)
    print(f"Wrote {arguments.table} and {arguments.figure}")


if __name__ == "__main__":
    main()
