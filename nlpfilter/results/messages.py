"""What happened in a solve, where, and what to try."""

from typing import Any

import numpy as np

from nlpfilter.model.source import Fault
from nlpfilter.model.trees import Shape, flat
from nlpfilter.options import Options
from nlpfilter.results.kinks import forbidding_params, kinks_met
from nlpfilter.status import Status

_MOST_NAMES = 5
_LONG_SOLVE = 300
"""A failure after so many iterations is blamed on a kink even if the point is not on one."""


def explain(result: Any, options: Options, data: tuple[np.ndarray, ...]) -> str:
    status, source = Status(int(result.status)), result._origin.source
    x = flat(result.x)
    if status == Status.SOLVED:
        extremum = "maximum" if result.problem.maximize else "minimum"
        return f"Solved: the point meets the conditions for a local {extremum}."
    if status == Status.EVALUATION_ERROR and (why := forbidding_params(source, options, x, data)):
        return why
    stalled, kinks = status == Status.STALLED, ""
    if status not in (Status.STOPPED, Status.UNBOUNDED):
        kinks = kinks_met(source, options, x, data, anywhere=stalled or result.nit >= _LONG_SOLVE)
    if kinks and stalled:
        return f"Stalled: no step makes progress. {kinks} {_standing(result)}"
    return f"{_failure(result, status, options, data)} {kinks}".rstrip()


def _failure(result: Any, status: Status, options: Options, data: tuple[np.ndarray, ...]) -> str:
    source, x = result._origin.source, flat(result.x)
    if status == Status.ACCEPTABLE:
        return (
            f"Nearly solved: the point is optimal to about {options.acceptable_tol:g}, but not to "
            f"tol={options.tol:g}. Round-off or redundant constraints are the usual causes. Use "
            "the point if that is accurate enough, or choose units that bring the variables near 1."
        )
    if status == Status.INFEASIBLE:
        return _infeasible(result)
    if status == Status.UNBOUNDED:
        moving, sense = "falling", " The solver minimizes: to maximize, pass maximize=True."
        if result.problem.maximize:
            moving, sense = "rising", ""
        return (
            f"Unbounded: the objective reached {float(result.fun):.3g} and was still {moving}; the "
            f"largest variable is {_valued(source, x, int(abs(x).argmax()))}. Look for a missing "
            f"bound or constraint.{sense}"
        )
    if status == Status.EVALUATION_ERROR:
        return undefined(source, source.find_fault(options, x, data), x, result.nit == 0)
    return f"{why_stopped(status, options)} {_standing(result)}"


def why_stopped(status: Status, options: Options) -> str:
    go_on = "or pass this result as warm_start to go on."
    if status == Status.MAX_ITER:
        return f"Not solved within max_iter={options.max_iter} iterations. Raise it, {go_on}"
    if status == Status.MAX_TIME:
        return f"Not solved within max_wall_time={options.max_wall_time:g} s. Raise it, {go_on}"
    if status == Status.STOPPED:
        return "Stopped by Ctrl-C or a callback. Pass this result as warm_start to go on."
    return (
        "Stalled: no step makes progress, and the point is not optimal. Look for kinks or jumps "
        "(abs, max, where), wrong derivatives, a function that is undefined nearby, or variables "
        "of very different sizes; or try another x0."
    )


def _standing(result: Any) -> str:
    if np.isnan(result.fun):
        return "Nothing was evaluated yet, so the result holds the start."
    missed = missed_rows(result)
    if not missed:
        return "The result holds the best point found, which is feasible."
    return f"The result holds the best point found, which still violates {missed}."


def _infeasible(result: Any) -> str:
    limits = result.limits
    if not ((limits.lower <= limits.upper).all() and (limits.row_lower <= limits.row_upper).all()):
        return "Infeasible: with these params, a lower limit is above its upper one, or is NaN."
    return (
        "Infeasible: no point nearby meets all the constraints. The result holds the one that "
        f"comes closest, which violates {missed_rows(result)}. Check those for a wrong sign, unit "
        "or limit, and for a conflict with other constraints or the bounds. If the constraints "
        "are nonlinear, another x0 may still lead to a feasible point."
    )


def missed_rows(result: Any) -> str:
    limits, c = result.limits, flat(result.constraint_values)
    excess = abs(c - np.clip(c, limits.row_lower, limits.row_upper))
    missed = np.flatnonzero(excess > max(1e-8, 1e-4 * excess.max(initial=0.0)))
    worst = missed[np.argsort(-excess[missed], kind="stable")]
    rows: Shape = result._origin.source.rows
    shown = [f"{rows.name(int(i))} (off by {excess[i]:.3g})" for i in worst[:_MOST_NAMES]]
    return listed(shown, len(worst))


def undefined(source: Any, fault: Fault | None, x: np.ndarray, at_start: bool) -> str:
    if fault is None:
        return not_finite(None, "", at_start)
    function = "the objective" if fault.row is None else source.rows.name(fault.row)
    shown = [_valued(source, x, i) for i in fault.variables[:_MOST_NAMES]]
    where = f" at {listed(shown, len(fault.variables))}" if shown else ""
    return not_finite((fault.what, function), where, at_start)


def not_finite(culprit: tuple[str, str] | None, where: str, at_start: bool) -> str:
    """The culprit is a `Fault`'s `what`, and the function's name."""
    opening = "Evaluation error at the start" if at_start else "Evaluation error"
    causes = "a log, root or power of a negative number, a division by zero or an overflow"
    if culprit is not None and culprit[0] != "value":
        causes = "a sqrt, norm or fractional power at zero, or a NaN in jnp.where's unused branch"
    remedy = (
        f"Look for {causes}. Choose an x0 away from such points, and add bounds that exclude "
        "them: functions are never evaluated outside the bounds."
    )
    if culprit is None:
        return f"{opening}: a function or derivative gave NaN or infinity. {remedy}"
    return f"{opening}: the {culprit[0]} of {culprit[1]} is NaN or infinite{where}. {remedy}"


def _valued(source: Any, x: np.ndarray, index: int) -> str:
    return f"{source.variables.name(index)} = {x[index]:.6g}"


def listed(shown: list[str], count: int) -> str:
    rest = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return ", ".join(shown) + rest
