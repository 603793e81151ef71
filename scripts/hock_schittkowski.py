"""Solve the Hock-Schittkowski set on both engines and with Ipopt.

Ipopt runs through cyipopt (the extra `peers`) on jitted JAX derivatives. Every solver gets a fresh
process for every problem, so each first solve is cold. Every answer is verified independently.
"""

import argparse
import csv
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hs_bench import summary
from hs_bench.measure import SIDES, Run, measure_apart
from timing import duration

from nlpfilter import problems
from nlpfilter.batch.verify import verify
from nlpfilter.model.as_callbacks import as_callbacks

COLUMNS = ("status", "verified", "objective", "iterations", "first_seconds", "seconds")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", type=str.upper, help="problems such as HS71; all by default")
    add("--every", type=int, default=1, metavar="N", help="take every Nth problem")
    add("--compile-every", type=int, default=1, metavar="N", help="compile every Nth of those")
    add("--jobs", type=int, default=1, help="problems at once: for counts, not for times")
    add("--solvers", nargs="+", choices=SIDES, default=list(SIDES))
    add("--limited-memory", action="store_true", help="BFGS in place of the Hessian, on all sides")
    add("--time-limit", type=float, default=120, help="seconds for one solver on one problem")
    add("--csv", type=Path, help="write the rows here too, after each problem")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.names if name not in problems.names("hs")]:
        parser.error(f"not in the Hock-Schittkowski set: {', '.join(unknown)}")
    if min(arguments.every, arguments.compile_every, arguments.jobs) < 1:
        parser.error("--every, --compile-every and --jobs must be at least 1")
    return arguments


def describe(run: Run) -> str:
    if not run.point:
        return run.status
    return (
        f"{run.status:<11}{'verified' if run.verified else 'NOT VERIFIED':<13}"
        f"f = {run.objective:<16.9g}{run.iterations:4} iterations"
        f"  first {duration(run.first_seconds):>8}  again {duration(run.seconds):>8}"
    )


def write_csv(runs: dict[str, summary.Runs], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["problem", "solver", *COLUMNS])
        for side, own in runs.items():
            for name, run in own.items():
                writer.writerow([name, side, *(getattr(run, column) for column in COLUMNS)])


def solve_and_verify(name: str, sides: list[str], arguments: argparse.Namespace) -> dict[str, Run]:
    options: dict[str, object] = (
        {"hessian_approximation": "limited-memory"} if arguments.limited_memory else {}
    )
    callbacks, runs = as_callbacks(problems.load(name)), {}
    for side in sides:
        run = measure_apart(name, side, options, arguments.time_limit)
        claimed = run.status in ("SOLVED", "ACCEPTABLE")
        runs[side] = run._replace(verified=claimed and verify(callbacks, *run.point).verified)
    return runs


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    names = (arguments.names or problems.names("hs"))[:: arguments.every]
    compiled = names[:: arguments.compile_every]
    runs: dict[str, summary.Runs] = {side: {} for side in arguments.solvers}

    def measure(name: str) -> dict[str, Run]:
        sides = [side for side in runs if side != "traced" or name in compiled]
        return solve_and_verify(name, sides, arguments)

    # The threads only wait for processes.
    with ThreadPoolExecutor(arguments.jobs) as threads:
        for name, measured in zip(names, threads.map(measure, names), strict=True):
            for side, run in measured.items():
                print(f"{name:<7}{side:<8}{describe(run)}", flush=True)
                runs[side][name] = run
            if arguments.csv:
                write_csv(runs, arguments.csv)
    print(*summary.report(runs, arguments.limited_memory), sep="\n")
    if arguments.jobs > 1:
        print("The jobs competed for the machine: take times from a run without --jobs.")


if __name__ == "__main__":
    main()
