"""Time one side on one problem, in a process that has never seen that problem."""

import multiprocessing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import finished, median_seconds, timed

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.model.as_callbacks import as_callbacks, flatten

REPEATS = {"eager": 5, "traced": 25, "ipopt": 5}
SLOW_SECONDS = 0.2


class Run(NamedTuple):
    status: str
    objective: float = np.nan
    iterations: int = 0
    first_seconds: float = np.nan
    """From the formulas to the first result: tracing, compiling and solving."""
    seconds: float = np.nan
    """The median of the solves after that."""
    point: tuple[np.ndarray, ...] = ()
    """x, the multipliers and the bound multipliers."""
    verified: bool = False


def measure_apart(name: str, side: str, options: dict[str, Any], time_limit: float) -> Run:
    """Fork from a server that has imported the libraries and run nothing, so no cache is warm."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["nlpfilter.problems", "nlpfilter.batch.verify", "cyipopt"])
    with context.Pool(1) as pool:
        try:
            return pool.apply_async(measure, (name, side, options)).get(time_limit)
        except multiprocessing.TimeoutError:
            return Run("TIMEOUT")
        except Exception as error:
            return Run(f"ERROR {type(error).__name__}: {error}")


def measure(name: str, side: str, options: dict[str, Any]) -> Run:
    set_up = SIDES[side](name, options)
    jax.config.update("jax_enable_compilation_cache", False)
    # Starting JAX's compiler is a cost of the process and not of a problem. What it has seen goes.
    jax.jit(jax.grad(lambda x: jnp.sin(x) @ x))(np.ones(2)).block_until_ready()
    jax.clear_caches()

    set_up_seconds, solve = timed(set_up)
    solve_seconds, result = timed(solve)
    seconds = timed(solve)[0]
    if seconds < SLOW_SECONDS:
        seconds = median_seconds(solve, REPEATS[side])
    return Run(
        result.status if side == "ipopt" else nf.Status(int(result.status)).name,
        float(result.fun),
        int(result.nit),
        set_up_seconds + solve_seconds,
        seconds,
        tuple(map(flatten, (result.x, result.multipliers, result.bound_multipliers))),
    )


SetUp = Callable[[], Callable[[], Any]]
"""Does all that is timed before the first solve, and returns the solve."""


def eager(name: str, options: dict[str, Any]) -> SetUp:
    def set_up() -> Callable[[], Any]:
        problem = problems.load(name)
        return lambda: nf.solve(problem, **options)

    return set_up


def traced(name: str, options: dict[str, Any]) -> SetUp:
    def set_up() -> Callable[[], Any]:
        solver = nf.compile(problems.load(name), **options)
        return lambda: finished(solver())

    return set_up


def ipopt(name: str, options: dict[str, Any]) -> SetUp:
    from jitted_ipopt import JittedIpopt

    # Ipopt does not pay for building our Problem, only for tracing and compiling its callbacks.
    callbacks = as_callbacks(problems.load(name))

    def set_up() -> Callable[[], Any]:
        solver = JittedIpopt(callbacks, **options)
        return lambda: solver(callbacks.x0)

    return set_up


SIDES = {"ipopt": ipopt, "eager": eager, "traced": traced}
