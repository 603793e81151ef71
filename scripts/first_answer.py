"""Time the first answer of a new process beside CasADi's, and write the table in docs/results.md.

A warm cache is the user's own, after one unmeasured run of the same model: fill it beforehand with
`nlpfilter cache fill`. An empty cache is a new folder for each process.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from statistics import median
from typing import NamedTuple

import pages
from racing.cases import CASES, Case
from racing.entrants import TOLERANCE
from timing import digits, duration, timed

USUAL_CASE = "van_der_pol-100"
# Empty caches come last, so that what they start in the background disturbs nothing else.
ROWS = {
    "Ipopt through CasADi": ("casadi", "warm"),
    "`solve()`, warm cache": ("solve", "warm"),
    "`compile()`, warm cache": ("compile", "warm"),
    "`solve()`, empty cache": ("solve", "empty"),
    "`compile()`, empty cache": ("compile", "empty"),
}


class Run(NamedTuple):
    import_seconds: float
    seconds: float
    """From the formulas to the first result."""
    objective: float
    cores: int


def ours(solver: str, case: Case) -> tuple[float, Callable[[], float]]:
    began = time.perf_counter()
    import nlpfilter as nf
    from nlpfilter import problems

    def answer() -> float:
        problem = problems.load(case.model, **case.sizes)
        if solver == "solve":
            return float(nf.solve(problem, tol=TOLERANCE).fun)
        return float(nf.compile(problem, tol=TOLERANCE)().fun)

    return time.perf_counter() - began, answer


def casadi(case: Case) -> tuple[float, Callable[[], float]]:
    import_seconds, _ = timed(lambda: __import__("casadi").has_nlpsol("ipopt"))
    from racing.peer_runners import Ipopt

    runner = Ipopt(case)  # Reads the model's data through JAX, which is not CasADi's cost.

    def answer() -> float:
        runner.set_up()
        return float(runner.solve()["f"])

    return import_seconds, answer


def measure_here(solver: str, case: Case) -> Run:
    import_seconds, answer = casadi(case) if solver == "casadi" else ours(solver, case)
    seconds, objective = timed(answer)
    import psutil

    for helper in psutil.Process().children(recursive=True):  # One may be filling the cache.
        with contextlib.suppress(psutil.Error):
            helper.kill()
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return Run(import_seconds, seconds, objective, cores)


def measure_apart(solver: str, cache: str, case: str) -> Run:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as empty:
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        if cache == "empty":
            environment["NLPFILTER_CACHE"] = empty
        command = [sys.executable, __file__, "--case", case, "--here", solver]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return Run(*json.loads(done.stdout.splitlines()[-1]))


def report(runs: dict[str, list[Run]]) -> str:
    peer = next(iter(runs.values()))
    peer_seconds, objective = median(run.seconds for run in peer), peer[0].objective

    def line(label: str, own: list[Run]) -> list[str]:
        imports = median(run.import_seconds for run in own)
        seconds = median(run.seconds for run in own)
        same = all(abs(run.objective - objective) <= 1e-5 * max(1, abs(objective)) for run in own)
        ratio = digits(seconds / peer_seconds) if same else "other objective"
        return [label, duration(imports), duration(seconds), ratio]

    headings = ["", "imports", "set-up and first solve", "over CasADi's"]
    lines = [line(label, own) for label, own in runs.items()]
    return f"On {pages.this_machine(peer[0].cores)}.\n\n{pages.table(headings, lines)}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--case", choices=CASES, default=USUAL_CASE, metavar="NAME", help="a case of the race")
    add("--rounds", type=int, default=3, help="processes for each row")
    add("--here", choices=("casadi", "solve", "compile"), help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv)
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.here:
        return print(json.dumps(measure_here(arguments.here, CASES[arguments.case])))

    for solver in ("solve", "compile"):
        measure_apart(solver, "warm", arguments.case)
    runs: dict[str, list[Run]] = {label: [] for label in ROWS}
    for label in sorted([*ROWS] * arguments.rounds, key=lambda label: ROWS[label][1] == "empty"):
        runs[label].append(measure_apart(*ROWS[label], arguments.case))
    print(text := report(runs))
    if arguments.case == USUAL_CASE:
        pages.replace_section("first-answer", text)


if __name__ == "__main__":
    main()
