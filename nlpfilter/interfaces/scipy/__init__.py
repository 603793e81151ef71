"""`minimize`, with the signature of `scipy.optimize.minimize`. It also serves as its `method`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from nlpfilter.interfaces.scipy.functions import constraint_functions, objective_function
from nlpfilter.interfaces.scipy.solve import Finding, Reporter, solve_plain, solve_traced
from nlpfilter.interfaces.scipy.tracing import Candidate, trace_together
from nlpfilter.model.callback_source import flat_start, inside, nearby
from nlpfilter.model.limits import check_limits, split_scipy_bounds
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
        _warn(f"nlpfilter.minimize has one method, so method={method!r} is ignored")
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

    reporter = Reporter(callback)
    journalists = [reporter, *_listed(settings.pop("journalist", ()))]
    make_options(settings)  # A mistake in them is named before any function is called.
    points = inside(start, lower, upper), nearby(start, lower, upper, _PROBE_RADIUS)
    candidates = [Candidate(function, points, forced=bool(trace)) for function in functions]
    problem = None
    if trace or (trace is None and not all(each.is_complete for each in functions)):
        for each in candidates:
            each.examine()
        problem = trace_together(candidates, start, lower, upper, settings)
        for each in candidates if problem is None else ():
            each.trace_alone()
    if problem is None:
        finding = solve_plain(candidates, start, lower, upper, settings, journalists, reporter)
    else:
        finding = solve_traced(problem, settings, journalists)
    if display:
        print(finding.result)
    return _optimize_result(finding, reporter, has_bounds=bounds is not None)


def _optimize_result(finding: Finding, reporter: Reporter, has_bounds: bool) -> OptimizeResult:
    result, ends = finding.result, np.cumsum([0, *finding.block_sizes])
    by_block = lambda arrays: np.split(np.array(join(arrays)), ends)[1:-1]
    stopped = reporter.stopped and result.status == Status.STOPPED
    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(finding.gradient),
        success=bool(result.success),
        status=_STOPPED_BY_CALLBACK if stopped else int(result.status),
        message=result.message,
        nit=reporter.earlier_iterations + int(result.nit),
        nfev=finding.objective_calls,
        njev=reporter.counts["gradients"],
        nhev=reporter.counts["hessian"],
        maxcv=float(result.violation),
        constr_violation=float(result.violation),
        constr=by_block(result.constraint_values) + [np.array(result.x)] * has_bounds,
        v=by_block(result.multipliers) + [np.array(result.bound_multipliers)] * has_bounds,
        derivatives=finding.derivatives,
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


def _listed(constraints: Any) -> Sequence[Any]:
    return constraints if isinstance(constraints, list | tuple) else [constraints]


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=3)
