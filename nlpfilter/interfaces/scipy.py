"""`minimize`, with the signature of `scipy.optimize.minimize`. It also serves as its `method`."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from nlpfilter.api import solve
from nlpfilter.engine.eager import EAGER
from nlpfilter.interfaces.scipy_assembly import Assembly, PatternOutgrownError
from nlpfilter.interfaces.scipy_functions import (
    Function,
    completed,
    constraint_functions,
    objective_function,
)
from nlpfilter.interfaces.scipy_tracing import Candidate, trace_together
from nlpfilter.journal import Record
from nlpfilter.model.callback_source import flat_start, inside, nearby
from nlpfilter.model.differences import REACHABLE_TOLERANCES
from nlpfilter.model.limits import broadcast_limit, check_limits, split_scipy_bounds
from nlpfilter.model.standard import Limits
from nlpfilter.model.trees import Shape, join
from nlpfilter.options import make_options
from nlpfilter.status import Status

__all__ = ["minimize"]

_RENAMED = {"maxiter": "max_iter", "gtol": "tol", "initial_barrier_parameter": "mu_init"}
_WITHOUT_MEANING = {
    *("ftol", "xtol", "xatol", "fatol", "xrtol", "catol", "barrier_tol", "norm", "c1", "c2"),
    *("eps", "finite_diff_rel_step", "iprint", "maxfun", "maxfev", "maxls", "maxcor", "rhobeg"),
    *("initial_barrier_tolerance", "initial_constr_penalty", "initial_tr_radius", "return_all"),
    *("factorization_method", "sparse_jacobian", "workers"),
}
_STOPPED_BY_CALLBACK = 99
_PROBE_RADIUS = 1e-3


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> OptimizeResult:
    """Minimize fun(x, *args). The arguments mean what they do in SciPy.

    A function uses the derivatives that come with it if they include the Hessian; else JAX's, if it
    can be traced and has no side effects; else the given first derivative, or finite differences.
    The result's `derivatives` says which. The option `trace` is False to keep JAX out, or True to
    insist on it. Other options are `maxiter`, `disp`, `gtol` and those of `nlpfilter.Options`.
    """
    if method not in (None, minimize):
        _warn(f"nlpfilter has one method, so method={method!r} is ignored")
    settings, trace, display = _settings({**(options or {}), **keywords}, tol)
    start = flat_start(x0)
    n = start.size
    lower, upper = split_scipy_bounds([(None, None)] if bounds is None else bounds, n)
    variables = Shape.of(start, "x")
    check_limits(Limits(lower, upper, start[:0], start[:0]), variables, variables)
    if hasattr(constraints, "__next__"):
        constraints = list(constraints)
    args = args if isinstance(args, tuple) else (args,)
    functions = [objective_function(fun, args, jac, hess, hessp, n)]
    functions += constraint_functions(constraints, n)
    if any(np.any(getattr(each, "keep_feasible", False)) for each in _listed(constraints)):
        _warn("keep_feasible is ignored for constraints; only bounds hold at every evaluation")

    run = _Run(settings, callback)
    checked = make_options(settings)
    points = inside(start, lower, upper), nearby(start, lower, upper, _PROBE_RADIUS)
    candidates = [Candidate(function, points) for function in functions]
    if trace or (trace is None and not all(each.is_complete for each in functions)):
        if not trace:
            for each in candidates:
                each.examine()
        problem = trace_together(candidates, start, lower, upper, points, checked)
        if problem is not None:
            return run.traced(problem).summary(bounds is not None, display)
        for each in candidates:
            each.trace_alone(forced=bool(trace))
    return run.plain(candidates, start, lower, upper, points[1]).summary(
        bounds is not None, display
    )


class _Run:
    """One call's solve. It is also the journalist that calls the user's callback."""

    def __init__(self, settings: dict[str, Any], callback: Callable[..., Any] | None) -> None:
        self._settings, self._tell = settings, _adapted(callback)
        self._journalists = [self, *_listed(self._settings.pop("journalist", ()))]
        self._counts: Counter[str] = Counter()
        self._latest: Any = None
        self._earlier_iterations, self._stopped = 0, False

    def __call__(self, record: Record) -> bool:
        self._latest = record
        if self._tell is None or not record.iteration:
            return False
        count, violation = self._earlier_iterations + int(record.iteration), float(record.violation)
        state = OptimizeResult(
            x=np.array(record.x), fun=float(record.objective), nit=count, niter=count,
            maxcv=violation, constr_violation=violation, optimality=float(record.error),
            barrier_parameter=float(record.mu),
        )  # fmt: skip
        try:
            self._stopped = self._tell(state)
        except StopIteration:
            self._stopped = True
        return self._stopped

    def evaluation(self, kind: str, inputs: Any, outputs: Any) -> None:
        self._counts[kind] += 1

    def traced(self, problem: Any) -> "_Run":
        self._result = result = solve(problem, journalist=self._journalists, **self._settings)
        source = problem._source
        model = source.model(EAGER, make_options(self._settings), source.data)
        self._gradient, self._derivatives = (
            model.functions.gradients(result.x)[0],
            result.derivatives,
        )
        self._sizes = [part.stop - part.start for part in source.rows.slices]
        self._calls = int(result.nfev)
        return self

    def plain(
        self,
        candidates: Sequence[Candidate],
        start: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        probe: np.ndarray,
    ) -> "_Run":
        _, *self._sizes = sizes = [each.size() for each in candidates]
        if sizes[0] != 1:
            raise ValueError(f"fun must return one number (a scalar), but returns {sizes[0]}")
        self._calls = len(candidates[0].values)
        stated = [self._counted(candidates[0].function), *(c.function for c in candidates[1:])]
        functions = [completed(f, m, lower, upper) for f, m in zip(stated, sizes, strict=True)]
        limits = Limits(lower, upper, *_row_limits(functions[1:], self._sizes))
        settings = self._settings
        if any(each.jacobian is None for each in stated):
            settings = REACHABLE_TOLERANCES | settings
        options = make_options(settings)
        assembly = Assembly(functions, sizes, limits, options.hessian_approximation == "exact")
        assembly.probe(probe)
        while True:
            problem = assembly.problem(start)
            left = {"max_iter": max(options.max_iter - self._earlier_iterations, 0)}
            try:
                self._result = solve(problem, journalist=self._journalists, **settings | left)
                break
            except PatternOutgrownError:
                if self._latest is not None:
                    start = np.array(self._latest.x)
                    self._earlier_iterations += int(self._latest.iteration)
                    self._latest = None
        self._gradient = problem._source.gradient(self._result.x)
        self._derivatives = _describe(functions, candidates, problem.hessian is not None)
        return self

    def _counted(self, function: Function) -> Function:
        def value(x: np.ndarray) -> Any:
            self._calls += 1
            return function.value(x)

        return replace(function, value=value)

    def summary(self, has_bounds: bool, display: bool) -> OptimizeResult:
        result = self._result
        ends = np.cumsum([0, *self._sizes])
        by_block = lambda arrays: np.split(np.array(join(arrays)), ends)[1:-1]
        stopped = self._stopped and result.status == Status.STOPPED
        if display:
            print(result)
        return OptimizeResult(
            x=np.array(result.x),
            fun=float(result.fun),
            jac=np.array(self._gradient),
            success=bool(result.success),
            status=_STOPPED_BY_CALLBACK if stopped else int(result.status),
            message=result.message,
            nit=self._earlier_iterations + int(result.nit),
            nfev=self._calls,
            njev=self._counts["gradients"],
            nhev=self._counts["hessian"],
            maxcv=float(result.violation),
            constr_violation=float(result.violation),
            constr=by_block(result.constraint_values) + [np.array(result.x)] * has_bounds,
            v=by_block(result.multipliers) + [np.array(result.bound_multipliers)] * has_bounds,
            derivatives=self._derivatives,
            result=result,
        )


def _settings(given: dict[str, Any], tol: float | None) -> tuple[dict[str, Any], Any, bool]:
    """The keywords of `solve`, the option `trace`, and whether to print a summary."""
    trace, level = given.pop("trace", None), given.pop("verbose", 0)
    if trace not in (None, True, False):
        raise ValueError(f"option trace must be True, False or None, but is {trace!r}")
    display = bool(given.pop("disp", False) or level)
    if ignored := sorted(given.keys() & _WITHOUT_MEANING):
        _warn(f"these options have no meaning in nlpfilter, and are ignored: {', '.join(ignored)}")
    settings: dict[str, Any] = {} if tol is None else {"tol": tol}
    for name, value in given.items():
        if name not in _WITHOUT_MEANING and value is not None:
            settings[_RENAMED.get(name, name)] = value
    if level is True or level > 1:
        settings["verbose"] = True
    return settings, trace, display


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


def _listed(constraints: Any) -> Sequence[Any]:
    return constraints if isinstance(constraints, list | tuple) else [constraints]


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=3)
