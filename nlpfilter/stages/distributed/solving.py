"""`solve` with `comm`: the one method, on an engine whose reductions are collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import jax
import numpy as np

from nlpfilter.caching.shelf import digest
from nlpfilter.engine import Engine, Flag
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.internals import forget_failed_calls
from nlpfilter.journal.record import Record
from nlpfilter.method.attempts.order import minimize
from nlpfilter.method.attempts.start import Setting
from nlpfilter.method.state import Answer
from nlpfilter.model.standard import Functions, Model
from nlpfilter.model.trees import flat
from nlpfilter.native import AVAILABLE
from nlpfilter.native.routine import Routine
from nlpfilter.options import Options, make_options
from nlpfilter.result import Origin, Result, make_result
from nlpfilter.results import messages
from nlpfilter.stages.distributed import faults
from nlpfilter.stages.distributed.messages import in_order
from nlpfilter.stages.distributed.part import Part
from nlpfilter.stages.distributed.results import ResultShare, guess_from
from nlpfilter.stages.distributed.team import Team
from nlpfilter.stages.distributed.watch import Watch
from nlpfilter.stages.problem import StageProblem
from nlpfilter.stages.recipe import start_on
from nlpfilter.status import Status
from nlpfilter.task import Task, read_task

_WORTH_COMPILING = 200_000
"""From this many variables, machine code for the whole solve repays the wait for it."""
_NEEDED = {"linear_solver": "auto", "hessian_approximation": "exact", "method": "auto"}
_OWN_CHOICES: dict[str, Any] = {
    "verbose": False,
    "progress": False,
    "history_bytes": 0,
    "max_wall_time": np.inf,
}
"""Options that only the watch reads, so that they may differ between ranks."""


def solve_together(
    problem: Any,
    x0: Any,
    params: Any,
    warm_start: Any,
    journalist: Any,
    comm: Any,
    given: dict[str, Any],
) -> Result:
    with Team(comm) as team:
        options = _checked_options(problem, given)
        _require_agreement(team, problem, options, params, warm_start)
        part = Part.of(problem, team)
        task = _task(problem, part, x0, params, warm_start)
        origin = Origin(problem, options)
        origin.share = ResultShare(part, comm)
        header = origin.header(part.source.limits(EAGER, task.data))
        with Watch(team, part, journalist, options, header) as watch:
            origin.engine, (status, best, evaluations) = _run(part, options, task, watch)
            counts = Status(int(status)), watch.iteration, int(evaluations)
            result = make_result(origin, best, counts, task.data, None, watch.history)
            vars(result)["message"] = _message(team, part, result, options, task.data)
            origin.share.traffic = team.traffic
            watch.finish(result)
    return result


def _checked_options(problem: Any, given: dict[str, Any]) -> Options:
    if not isinstance(problem, StageProblem):
        raise TypeError(
            f"comm splits the tree of a StageProblem, but the problem is a {type(problem).__name__}"
        )
    options = make_options(given)
    for name, value in _NEEDED.items():
        if getattr(options, name) != value:
            hint = "; StageProblem(hessian='sr1') estimates node by node" * name.startswith(
                "hessian"
            )
            raise ValueError(
                f"{name}={getattr(options, name)!r} needs the whole tree, so not comm{hint}"
            )
    return replace(options, reformulate=False)


def _require_agreement(
    team: Team, problem: StageProblem, options: Options, params: Any, warm_start: Any
) -> None:
    """Ranks that differ in these would take different branches, or solve no problem at all."""
    settings = {k: callable(v) or v for k, v in vars(options).items() if k not in _OWN_CHOICES}
    data = jax.tree.leaves(problem.params if params is None else params)
    own = {
        "problem": (repr(problem), repr(problem.tree), problem.hessian, problem.convexify),
        "options": settings,
        "params": digest([np.asarray(leaf, float) for leaf in data]),
        "warm_start": (float(warm_start.mu).hex(), warm_start.nit)
        if isinstance(warm_start, Result)
        else warm_start is None,
    }
    first = team.everyones_objects(own)[0]
    if differing := [name for name in own if own[name] != first[name]]:
        raise ValueError(
            f"all ranks need the same {differing[0]}, but rank {team.rank} differs from rank 0"
        )


def _task(problem: StageProblem, part: Part, x0: Any, params: Any, warm_start: Any) -> Task:
    start = start_on(problem._recipe, part.alone, x0)
    if isinstance(warm_start, str | PathLike) or (
        isinstance(warm_start, Result) and not warm_start.share
    ):
        return read_task(part.source, start, params)._replace(guess=guess_from(warm_start, part))
    if (
        isinstance(warm_start, Result)
        and (warm_start.share.rank, warm_start.share.ranks) == part.forest.key[:2]
    ):
        origin = Origin(
            problem, Options()
        )  # The same split serves another problem on the same tree.
        warm_start = replace(warm_start, _origin=origin)
    return read_task(part.source, start, params, warm_start)


def _run(part: Part, options: Options, task: Task, watch: Watch) -> tuple[str, Any]:
    wanted = options.engine == "core" or (options.engine == "auto" and part.n >= _WORTH_COMPILING)
    part.observe = watch.see
    try:
        if wanted and AVAILABLE and not part.obstacle:
            return "compiled", _run_compiled(part, replace(options, **_OWN_CHOICES), task, watch)
        watch.begin()
        with np.errstate(all="ignore"):
            status, best, evaluations = _minimize(part, part.forest.eager, options, task)
        return "eager", (status, jax.tree.map(lambda leaf: np.array(leaf)[()], best), evaluations)
    except Exception:
        forget_failed_calls()
        raise
    finally:
        part.observe = None


def _run_compiled(part: Part, options: Options, task: Task, watch: Watch) -> Any:
    if options not in part.programs:
        key = None if callable(options.mu_strategy) else part.source.key("distributed", options)
        function = partial(_minimize, part, part.forest.engine, options)
        part.programs[options] = Routine(function, task, key=key, repeatable=True)
    routine = part.programs[options]
    watch.begin()
    try:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], routine(task))
    finally:
        if routine.program:
            routine.program.release()


def _minimize(part: Part, engine: Engine, options: Options, task: Task) -> Any:
    see = lambda *news: part.observe(*news)
    model = part.source.model(engine, options, task.data)
    if engine.traced:
        see = partial(in_order, see, jax.ShapeDtypeStruct((), np.int64))
    else:
        model = _naming_nodes(part, model, task.data)

    def observe(log: Any, best: Answer, is_new: Flag, record: Callable[[], Record]) -> Any:
        return log, see(record(), is_new, best.objective_weight)

    status, ledger = minimize(Setting(engine, options, model, observe), task.guess, task.x0, ())
    return status, ledger.best, ledger.evaluations


def _naming_nodes(part: Part, model: Model, data: Any) -> Model:
    """Only a callback inside a node function can raise an exception, and values come first."""

    def values(x: np.ndarray) -> Any:
        try:
            return model.functions.values(x)
        except Exception as error:
            if not part.forest.team.has_failed_elsewhere:
                faults.note_the_node(part, error, x, data)
            raise

    return model._replace(functions=Functions(values, *model.functions[1:]))


def _message(team: Team, part: Part, result: Result, options: Options, data: Any) -> str:
    """The same on every rank: that of the one with the most to tell."""
    x, limits, c = flat(result.x), result.limits, flat(result.constraint_values)
    if result.status == Status.EVALUATION_ERROR:
        own = faults.not_finite(part, x, data, 3 if result.problem.hessian == "exact" else 2)
        found = [(fault, rank) for rank, fault in enumerate(team.everyones_objects(own)) if fault]
        if not found:
            return messages.not_finite(None, "", result.nit == 0)
        (_, node, *culprit), rank = min(found)
        return messages.not_finite(
            tuple(culprit), f" at node {node}, on rank {rank}", result.nit == 0
        )
    sizes = (
        x
        if result.status == Status.UNBOUNDED
        else c - np.clip(c, limits.row_lower, limits.row_upper)
    )
    rank = int(team.everyones(abs(sizes).max(initial=0.0)).argmax())
    return team.everyones_objects(rank == team.rank and messages.explain(result, options, data))[
        rank
    ]
