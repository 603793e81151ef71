"""Measure one solver on one case, in a process of its own."""

import json
import os
import pkgutil
import resource
import statistics
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from timing import timed

from .cases import CASES
from .entrants import ENTRANTS, Runner
from .results import Failure, Measurement

SAMPLING_SECONDS = 0.3
SLOW_SECONDS = 1.0


def measure_apart(case: str, solver: str, repeats: int, time_limit: float) -> Measurement | Failure:
    """Start a fresh process, so that no cache, thread or memory peak carries over."""
    command = [sys.executable, "-m", "racing.measure", case, solver, str(repeats)]
    try:
        process = subprocess.run(
            command,
            cwd=Path(__file__).parents[1],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            capture_output=True,
            text=True,
            timeout=time_limit,
        )
    except subprocess.TimeoutExpired:
        return Failure(f"over {time_limit:g} s")
    if process.returncode != 0:
        print(process.stderr[-2000:], file=sys.stderr)
        return Failure(f"exit code {process.returncode}")
    return Measurement(**json.loads(process.stdout.splitlines()[-1]))


def measure(case: str, solver: str, repeats: int) -> Measurement:
    entrant = ENTRANTS[solver]
    runner: Runner = pkgutil.resolve_name(entrant.runner)(CASES[case])
    idle_megabytes = peak_megabytes()
    set_up_seconds, _ = timed(runner.set_up)
    first_seconds, result = timed(runner.solve)
    outcome = runner.outcome(result)
    del result

    # A peer leaves no set-up to its first solve, so a slow one need not be run again.
    samples = [first_seconds] if entrant.peer and first_seconds > SLOW_SECONDS else []
    while len(samples) < repeats or not enough(samples):
        samples.append(timed(runner.solve)[0])
    seconds = statistics.median(samples)
    return Measurement(
        **outcome._asdict(),
        variables=runner.variables,
        seconds=seconds,
        samples=len(samples),
        set_up_seconds=set_up_seconds + max(0.0, first_seconds - seconds),
        peak_megabytes=peak_megabytes(),
        idle_megabytes=idle_megabytes,
    )


def enough(samples: list[float]) -> bool:
    return sum(samples) > SAMPLING_SECONDS and (len(samples) >= 3 or min(samples) > SLOW_SECONDS)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


if __name__ == "__main__":
    print("\n" + json.dumps(asdict(measure(sys.argv[1], sys.argv[2], int(sys.argv[3])))))
