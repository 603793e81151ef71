"""`solve` and `compile`: the one method, on the eager engine and on the traced one."""

import os
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from nlpfilter.core.choice import run_method
from nlpfilter.core.pinned import run_with_pins
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import outside_tracing
from nlpfilter.journal.desk import Desk
from nlpfilter.method.answer import no_answer
from nlpfilter.model.source import source_of
from nlpfilter.model.trees import is_traced
from nlpfilter.result import Origin, Outline, Result, make_result
from nlpfilter.sibling import Sibling
from nlpfilter.task import model_for, options_for, read_task, restated

if TYPE_CHECKING:  # They import JAX, which a problem of callbacks does without.
    from nlpfilter.compiled import Solver
    from nlpfilter.model.problem import Problem

_PROBLEM_KEYWORDS = ("constraints", "lower", "upper", "bounds", "name", "sparsity", "maximize")


def solve(
    problem: Any,
    x0: Any = None,
    *,
    params: Any = None,
    warm_start: Result | str | os.PathLike[str] | None = None,
    journalist: Any = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Find a local minimum of a `Problem`, or of an objective given with `Problem`'s keywords.

    `x0` and `params` replace the problem's own. `warm_start` is an earlier result to go on from.
    `journalist` is called with a record of each iteration, and returns True to stop. With an mpi4py
    communicator as `comm`, its ranks share the tree of a `StageProblem`. The other keywords are the
    fields of `Options`.
    """
    keywords = {name: options.pop(name) for name in _PROBLEM_KEYWORDS if name in options}
    if isinstance(x0, Result):
        raise TypeError("x0 is a Result; pass result.x, or pass the result as warm_start")
    if callable(problem):
        from nlpfilter.model.problem import Problem

        if x0 is None and isinstance(warm_start, Result):
            x0 = warm_start.x
        problem, x0, params = Problem(problem, x0, params=params, **keywords), None, None
    elif keywords:
        raise TypeError(f"{next(iter(keywords))} belongs to the Problem; give it when building one")
    # A solve with actual numbers is a constant, even to a caller that JAX is tracing.
    with outside_tracing():
        if comm is not None:
            from nlpfilter.stages.distributed.solving import solve_together

            return solve_together(problem, x0, params, warm_start, journalist, comm, options)
        return _solve(problem, x0, params, warm_start, journalist, options)


def _solve(
    problem: Any, x0: Any, params: Any, warm_start: Any, journalist: Any, options: dict[str, Any]
) -> Result:
    origin = _origin_of(problem, options)
    if is_traced((x0, params, warm_start)):
        raise TypeError("solve() cannot run inside jit, vmap or grad; use a solver from compile()")
    task = read_task(origin.source, x0, params, warm_start)
    origin.sibling = sibling_of(origin, task.data)
    origin, task = restated(origin, task, warm_start)
    settings, data, sibling = origin.options, task.data, origin.sibling
    model: Any = None if sibling else model_for(origin.working, EAGER, settings, data)
    limits = origin.source.limits(EAGER, data) if sibling else model.limits

    with Desk(journalist, settings, origin.header(limits)) as desk:
        watch = lambda record: desk(origin.shown(EAGER, record, data))
        if sibling:
            ending = sibling.run(settings, task, watch)
        else:
            run = partial(run_with_pins, origin.source) if model.pins else run_method
            ending = run(model, settings, task.guess, task.x0, watch, desk.on_evaluation)
        status, best, nit, nfev, origin.engine, proofs = ending
        if best is None:
            x = task.guess.x if task.guess.warm else task.x0
            best = no_answer(EAGER, model, np.clip(x, limits.lower, limits.upper))
        else:
            status, best = origin.settled(EAGER, status, best, data)
        result = make_result(origin, best, (status, nit, nfev), data, None, desk.history, proofs)
        desk.finish(result)
    return result


def compile(problem: "Problem", **options: Any) -> "Solver":
    """Compile a whole solve once, for fast re-solves and for use in `jit`, `vmap` and `grad`."""
    from nlpfilter.compiled import Solver

    if callable(problem):
        raise TypeError("compile takes a Problem; build one with Problem(objective, x0, ...)")
    origin = _origin_of(problem, options, compiled=True)
    return Solver(origin.problem, origin.options, sibling_of(origin, origin.source.data))


def _origin_of(problem: Any, options: dict[str, Any], compiled: bool = False) -> Origin:
    if isinstance(problem, Outline):
        raise TypeError("a pickled result does not keep its problem; build the Problem again")
    return Origin(problem, options_for(source_of(problem), options, compiled))


def sibling_of(origin: Origin, data: tuple[np.ndarray, ...]) -> Sibling | None:
    """The method, unless it is the barrier method."""
    own = getattr(origin.source, "sibling", None)
    if own or origin.options.method != "conic":
        return own
    from nlpfilter.conic.convex import ConvexForm
    from nlpfilter.conic.sibling import ConicMethod

    with outside_tracing():
        return ConicMethod(ConvexForm(origin.source, origin.options, data))
