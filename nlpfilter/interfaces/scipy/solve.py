"""The solve behind a SciPy call: of one traced problem, or of functions from several origins."""

import inspect
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from nlpfilter.api import solve
from nlpfilter.derivatives.differences import REACHABLE_TOLERANCES
from nlpfilter.interfaces.scipy.assembly import Assembly, PatternOutgrownError
from nlpfilter.interfaces.scipy.functions import Function, completed
from nlpfilter.interfaces.scipy.tracing import Candidate, gradient_at
from nlpfilter.journal import Record
from nlpfilter.model.limits import broadcast_limit
from nlpfilter.model.problem import Problem
from nlpfilter.model.source import source_of
from nlpfilter.model.standard import Limits
from nlpfilter.model.trees import join
from nlpfilter.options import make_options
from nlpfilter.result import Result


class Finding(NamedTuple):
    """A result, and what SciPy's has besides."""

    result: Result
    gradient: np.ndarray
    block_sizes: list[int]
    objective_calls: int
    derivatives: str


class Reporter:
    """The journalist that calls the user's callback, and counts the evaluations."""

    def __init__(self, callback: Callable[..., Any] | None) -> None:
        self._tell = _adapted(callback)
        self._latest: Record | None = None
        self.counts: Counter[str] = Counter()
        self.earlier_iterations, self.stopped = 0, False

    def __call__(self, record: Record) -> bool:
        self._latest = record
        if self._tell is None or not record.iteration:
            return False
        count, violation = self.earlier_iterations + int(record.iteration), float(record.violation)
        state = OptimizeResult(
            x=np.array(record.x), fun=float(record.objective), nit=count, niter=count,
            maxcv=violation, constr_violation=violation, optimality=float(record.error),
            barrier_parameter=float(record.mu),
        )  # fmt: skip
        try:
            self.stopped = self._tell(state)
        except StopIteration:
            self.stopped = True
        return self.stopped

    def evaluation(self, kind: str, inputs: Any, outputs: Any) -> None:
        self.counts[kind] += 1

    def resume(self, start: np.ndarray) -> np.ndarray:
        """Where to go on from, after a solve from `start` was cut short."""
        latest, self._latest = self._latest, None
        if latest is None:
            return start
        self.earlier_iterations += int(latest.iteration)
        return np.array(latest.x)


def solve_traced(problem: Problem, settings: dict[str, Any], journalists: list[Any]) -> Finding:
    result = solve(problem, journalist=journalists, **settings)
    gradient = gradient_at(problem, settings, result.x)
    sizes = [np.size(values) for values in result.constraint_values]
    return Finding(result, gradient, sizes, int(result.nfev), result.derivatives)


def solve_plain(
    candidates: Sequence[Candidate],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    settings: dict[str, Any],
    journalists: list[Any],
    reporter: Reporter,
) -> Finding:
    sizes = [each.size() for each in candidates]
    if sizes[0] != 1:
        raise ValueError(f"fun must return one number (a scalar), but returns {sizes[0]}")
    objective, *blocks = (each.function for each in candidates)
    calls = len(candidates[0].values)

    def counted(x: np.ndarray) -> Any:
        nonlocal calls
        calls += 1
        return objective.value(x)

    stated = [replace(objective, value=counted), *blocks]
    if any(each.jacobian is None for each in stated):
        settings = REACHABLE_TOLERANCES | settings
    options = make_options(settings)
    functions = [completed(f, m, lower, upper) for f, m in zip(stated, sizes, strict=True)]
    limits = Limits(lower, upper, *_row_limits(blocks, sizes[1:]))
    assembly = Assembly(functions, sizes, limits, options.hessian_approximation == "exact")
    assembly.probe(candidates[0].points[-1])
    while True:
        problem = assembly.problem(start)
        left: dict[str, Any] = {"max_iter": max(options.max_iter - reporter.earlier_iterations, 0)}
        try:
            result = solve(problem, journalist=journalists, **settings | left)
            break
        except PatternOutgrownError:
            start = reporter.resume(start)
    gradient = source_of(problem).gradient(result.x)
    derivatives = _describe(functions, candidates, problem.hessian is not None)
    return Finding(result, gradient, sizes[1:], calls, derivatives)


def _adapted(callback: Any) -> Callable[[OptimizeResult], bool] | None:
    """Any of SciPy's callbacks as a function of the state that returns True to stop."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function, but is a {type(callback).__name__}")
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:
        parameters = inspect.Signature().parameters
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]

    def tell(state: OptimizeResult) -> bool:
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=state)
        elif len(required) == 2:  # trust-constr's form
            return bool(callback(state.x.copy(), state))
        else:
            callback(state.x)
        return False

    return tell


def _row_limits(blocks: Sequence[Function], sizes: Sequence[int]) -> list[np.ndarray]:
    def flat(function: Function, size: int, side: str, missing: float) -> np.ndarray:
        limit = getattr(function.block, side)
        limit = np.ravel(limit) if np.ndim(limit) > 1 else limit
        return broadcast_limit(limit, (size,), missing, f"the {side} limit of {function.label}")

    return [
        join([flat(*pair, side, missing) for pair in zip(blocks, sizes, strict=True)])
        for side, missing in (("lower", -np.inf), ("upper", np.inf))
    ]


def _describe(functions: Sequence[Function], candidates: Sequence[Candidate], exact: bool) -> str:
    """Such as 'JAX for the objective; finite differences for constraints[0] (cannot be traced)'."""
    labels: dict[tuple[str, str], list[str]] = {}
    for function, candidate in zip(functions, candidates, strict=True):
        if not function.is_linear:
            why = f" ({candidate.obstacle})" if candidate.obstacle else ""
            labels.setdefault((function.origin, why), []).append(function.label)
    few = lambda names: ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
    parts = [
        f"{origin}{f' for {few(names)}' if len(labels) > 1 else ''}{why}"
        for (origin, why), names in labels.items()
    ]
    return "; ".join(parts + ["limited-memory BFGS"] * (not exact))
