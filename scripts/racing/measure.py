"""Measure one solver on one case, in a process of its own."""

import multiprocessing
import os
import pkgutil
import resource
import statistics
import sys
from collections.abc import Collection
from multiprocessing.connection import Connection

from timing import timed

from .cases import CASES
from .entrants import ENTRANTS, Runner
from .results import Failure, Measurement

SAMPLING_SECONDS = 0.3
SLOW_SECONDS = 1.0
# Not cyipopt: its Ipopt would be loaded in place of CasADi's, which has the same name.
IMPORTED_ONCE = [
    *(f"nlpfilter.{name}" for name in ("problems", "native.program", "stages.problem")),
    *("nlpfilter.linalg.sparse.solver", "casadi"),
]


def prepare_processes(threads: int) -> None:
    """Runs are forked from a server that has imported the libraries, and run nothing."""
    from nlpfilter.batch.worker import THREAD_VARIABLES

    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    multiprocessing.set_forkserver_preload(IMPORTED_ONCE)


def measure_apart(
    case: str, solver: str, repeats: int, time_limit: float, cores: Collection[int]
) -> Measurement | Failure:
    """In a process of its own, so that no thread, memory peak or cache in memory carries over."""
    context = multiprocessing.get_context("forkserver")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, cores, case, solver, repeats))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(time_limit) else Failure(f"over {time_limit:g} s")
    except EOFError:
        process.join()
        return Failure(f"exit code {process.exitcode}")
    finally:
        process.kill()
        process.join()
        receiver.close()


def _serve(
    sender: Connection, cores: Collection[int], case: str, solver: str, repeats: int
) -> None:
    if sys.platform == "linux":
        os.sched_setaffinity(0, cores)
    sender.send(measure(case, solver, repeats))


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
