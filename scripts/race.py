"""Race nlpfilter against Ipopt, Fatrop and POUNCE, and write the table and figure of the docs.

Each run is saved as it ends. It replaces its own entry in the results file and leaves the others,
so a race may be made in parts. The peers need the extra `peers`.
"""

import argparse
import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from pathlib import Path

import pages
from racing import table
from racing.cases import CASES, GROUPS, Case
from racing.entrants import ENTRANTS
from racing.measure import measure_apart, prepare_processes
from racing.results import Failure, Measurement, Results, typical
from timing import duration

ROOT = Path(__file__).resolve().parents[1]
SIDES = {
    "ours": [name for name, entrant in ENTRANTS.items() if not entrant.peer],
    "peers": [name for name, entrant in ENTRANTS.items() if entrant.peer],
}


def parse_arguments(argv: Sequence[str] | None = None) -> argparse.Namespace:
    names = f"groups: {', '.join(GROUPS)}; cases: {', '.join(CASES)}"
    parser = argparse.ArgumentParser(description=__doc__, epilog=names)
    add = parser.add_argument
    models = dict.fromkeys([*GROUPS, *(case.model for case in CASES.values()), *CASES])
    add(
        "--models", nargs="+", choices=models, metavar="NAME", help="groups, models or single cases"
    )
    add("--solvers", nargs="+", choices=[*ENTRANTS, *SIDES], default=list(ENTRANTS))
    add("--jobs", type=int, default=1, help="cases at once, each with its share of the cores")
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
    solvers = {solver for name in arguments.solvers for solver in SIDES.get(name, [name])}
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
    return is_named(case, models) and (case.only is None or solver in case.only)


def is_named(case: Case, models: list[str] | None) -> bool:
    groups = [name for name, group in GROUPS.items() if case in group.cases]
    return not models or not {case.name, case.model, *groups}.isdisjoint(models)


def describe(run: Measurement | Failure) -> str:
    if isinstance(run, Failure):
        return run.reason
    return (
        f"{duration(run.seconds):>8}  set-up {duration(run.set_up_seconds):>8}"
        f"  {run.iterations:4} iterations  {run.peak_megabytes:5.0f} MB"
        f"  f = {run.objective:<14.9g}{'' if run.solved else run.status}"
    )


def shares_of_cores(jobs: int) -> list[list[int]]:
    cores = sorted(os.sched_getaffinity(0) if sys.platform == "linux" else range(os.cpu_count()))
    if not 1 <= jobs <= len(cores):
        raise SystemExit(f"--jobs must be from 1 to {len(cores)}, the number of cores")
    each = len(cores) // jobs
    return [cores[job * each : (job + 1) * each] for job in range(jobs)]


def race(arguments: argparse.Namespace, results: Results) -> None:
    shares, deadline = shares_of_cores(arguments.jobs), time.monotonic() + 60 * arguments.minutes
    machine, saving = pages.this_machine(len(shares[0])), threading.Lock()
    prepare_processes(threads=len(shares[0]))
    pairs = groupby(schedule(arguments, results), key=lambda pair: pair[0])
    waiting = deque((case, [solver for _, solver in group]) for case, group in pairs)

    def take_turns(case: str, solvers: list[str], cores: list[int]) -> None:
        rounds: dict[str, list[Measurement | Failure]] = {solver: [] for solver in solvers}
        for solver in solvers * arguments.rounds:
            if any(isinstance(run, Failure) for run in rounds[solver]):
                continue
            limit = arguments.peer_time_limit if ENTRANTS[solver].peer else arguments.time_limit
            run = measure_apart(case, solver, arguments.repeats, limit, cores)
            if interrupted.wait(0.1 if isinstance(run, Failure) else 0):
                return  # Ctrl-C reached the solver too, so this is no result.
            rounds[solver].append(run)
            with saving:
                print(f"{case:<20}{solver:<9}{describe(run)}", flush=True)
                results.record(case, solver, typical(rounds[solver]), machine)
                results.save(arguments.results)

    def work(cores: list[int]) -> None:
        while time.monotonic() < deadline and not interrupted.is_set():
            with saving:
                if not waiting:
                    return
                case, solvers = waiting.popleft()
            take_turns(case, solvers, cores)

    interrupted = threading.Event()
    with ThreadPoolExecutor(arguments.jobs) as threads:  # They only wait for processes.
        try:
            list(threads.map(work, shares))
        finally:
            interrupted.set()
    if waiting:
        print(f"Out of time before {waiting[0][0]}; --resume makes the runs that are left.")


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
    from racing import figure  # Here, since each run's process imports this file again.

    link = Path(os.path.relpath(arguments.figure, arguments.table.parent)).as_posix()
    arguments.table.parent.mkdir(parents=True, exist_ok=True)
    arguments.table.write_text(table.page(results, link))
    figure.draw(results, arguments.figure)
    shown = [case for case in results.cases() if is_named(CASES[case], arguments.models)]
    print(f"\n{table.tables(results, shown)}\n\nWrote {arguments.table} and {arguments.figure}")


if __name__ == "__main__":
    main()
