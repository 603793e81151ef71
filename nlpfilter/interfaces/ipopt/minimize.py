"""cyipopt's `minimize_ipopt`: SciPy's call, with Ipopt's options and status numbers."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from nlpfilter.interfaces.ipopt.options import Settings
from nlpfilter.interfaces.ipopt.output import Printer, info_dict
from nlpfilter.interfaces.ipopt.scaling import Scaling

_RENAMED = {"disp": "print_level", "maxiter": "max_iter", "eps": "findiff_perturbation"}
_ONLY_FOR_PROBLEM = (
    "obj_scaling_factor",
    "derivative_test",
    "gradient_approximation",
    "jacobian_approximation",
    "nlp_lower_bound_inf",
    "nlp_upper_bound_inf",
)


def minimize_ipopt(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[Any, Any] | None = None,
) -> Any:
    """`nlpfilter.minimize`, with cyipopt's `info` in the result. A `method` goes to SciPy."""
    from scipy import optimize  # It is slow to import, and `Problem` has no need of it.

    from nlpfilter.interfaces.scipy import minimize

    fun, jac, hess, hessp = (_with_keywords(each, kwargs) for each in (fun, jac, hess, hessp))
    blocks = constraints if isinstance(constraints, list | tuple) else [constraints]
    blocks = [_with_own_keywords(block) for block in blocks if block is not None]
    call = fun, x0, args, method, jac, hess, hessp, bounds, blocks, tol, callback
    if method is not None:
        return optimize.minimize(*call, options)
    settings = _settings(options or {})
    deadline = time.process_time() + settings["max_cpu_time"]
    is_late = lambda record=None: time.process_time() > deadline
    with Printer(settings) as printer:
        found = minimize(*call, settings.for_solver(), journalist=[*printer.journalists, is_late])
    info = info_dict(found.result, Scaling(1.0, np.ones(1), np.ones(1)), is_late())
    found.update(status=info["status"], message=info["status_msg"], info=info)
    return found


def _settings(options: Mapping[Any, Any]) -> Settings:
    settings = Settings()
    settings.add("print_level", 0)
    for name, value in options.items():
        name = name.decode() if isinstance(name, bytes) else name
        settings.add(_RENAMED.get(name, name), value)
    for name in _ONLY_FOR_PROBLEM:
        if settings[name] != Settings()[name]:
            raise TypeError(f"option {name} works with Problem, but not with minimize_ipopt")
    return settings.with_file()


def _with_keywords(function: Any, keywords: Mapping[str, Any] | None) -> Any:
    return partial(function, **keywords) if keywords and callable(function) else function


def _with_own_keywords(block: Any) -> Any:
    if not isinstance(block, Mapping):
        return block
    bound = {key: _with_keywords(value, block.get("kwargs")) for key, value in block.items()}
    if bound.get("jac") is True:
        both = bound["fun"]
        bound |= {"fun": lambda *given: both(*given)[0], "jac": lambda *given: both(*given)[1]}
    return bound
