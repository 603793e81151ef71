"""What happened in a solve, where, and what to try."""

from typing import Any

import jax
import numpy as np

from nlpfilter.model.source import Fault
from nlpfilter.model.trees import Shape, join
from nlpfilter.options import Options
from nlpfilter.status import Status

_MOST_NAMES = 5


def explain(result: Any, options: Options, data: tuple[np.ndarray, ...]) -> str:
    status, source = Status(int(result.status)), result.problem._source
    x = _flat(result.x)
    if status == Status.SOLVED:
        return "Solved: the point meets the conditions for a local minimum."
    if status == Status.ACCEPTABLE:
        return (
            f"Nearly solved: the point is optimal to about {options.acceptable_tol:g}, but not to "
            f"tol={options.tol:g}. Round-off or a degenerate solution is the usual cause. Use the "
            "point if that is accurate enough, or rescale the variables to be of size 1."
        )
    if status == Status.INFEASIBLE:
        return _infeasible(result)
    if status == Status.UNBOUNDED:
        return (
            f"Unbounded: the objective fell to {float(result.fun):.3g} with no end in sight; the "
            f"largest variable is {source.variables.name(int(abs(x).argmax()))}. Check the "
            "objective's sign, and look for a missing bound or constraint."
        )
    if status == Status.EVALUATION_ERROR:
        return _undefined(source, source.find_fault(options, x, data), x)
    return f"{_why_stopped(status, options)} {_standing(result)}"


def _why_stopped(status: Status, options: Options) -> str:
    go_on = "or pass this result as warm_start to go on."
    if status == Status.MAX_ITER:
        return f"Stopped at the limit of {options.max_iter} iterations. Raise max_iter, {go_on}"
    if status == Status.MAX_TIME:
        return f"Stopped at the limit of {options.max_wall_time:g} s. Raise max_wall_time, {go_on}"
    if status == Status.STOPPED:
        return "Stopped on request. Pass this result as warm_start to go on."
    return (
        "Stalled: no step makes progress, and the point is not optimal. Look for kinks or jumps "
        "(abs, max, where), wrong derivatives, a function that is undefined nearby, or variables "
        "of very different sizes; or try another start."
    )


def _standing(result: Any) -> str:
    missed = _missed_rows(result)
    if not missed:
        return "The result holds the best point found, which is feasible."
    return f"The result holds the best point found, which still violates {missed}."


def _infeasible(result: Any) -> str:
    limits = result.limits
    if not ((limits.lower <= limits.upper).all() and (limits.row_lower <= limits.row_upper).all()):
        return "Infeasible: with these params, a lower limit is above its upper one, or is NaN."
    return (
        f"Infeasible: no point nearby meets {_missed_rows(result)}. The result holds a point of "
        "least violation. Check those rows and the bounds on their variables; if they are "
        "nonlinear, another start may still find a feasible point."
    )


def _missed_rows(result: Any) -> str:
    limits, c = result.limits, _flat(result.constraint_values)
    excess = abs(c - np.clip(c, limits.row_lower, limits.row_upper))
    missed = np.flatnonzero(excess > max(1e-8, 1e-4 * excess.max(initial=0.0)))
    worst = missed[np.argsort(-excess[missed], kind="stable")]
    rows: Shape = result.problem._source.rows
    shown = [f"{rows.name(int(i))} (off by {excess[i]:.3g})" for i in worst[:_MOST_NAMES]]
    return _listed(shown, len(worst))


def _undefined(source: Any, fault: Fault | None, x: np.ndarray) -> str:
    remedy = (
        "Start where every function is smooth, or add bounds that keep the variables there: "
        "log, sqrt, powers and division are the usual causes."
    )
    if fault is None:
        return f"Evaluation error: a function or derivative gave NaN or infinity. {remedy}"
    function = "the objective" if fault.row is None else source.rows.name(fault.row)
    shown = [f"{source.variables.name(i)} = {x[i]:.6g}" for i in fault.variables[:_MOST_NAMES]]
    where = f" at {_listed(shown, len(fault.variables))}" if shown else ""
    return f"Evaluation error: the {fault.what} of {function} is NaN or infinite{where}. {remedy}"


def _listed(shown: list[str], count: int) -> str:
    rest = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return ", ".join(shown) + rest


def _flat(tree: Any) -> np.ndarray:
    return join([np.asarray(leaf, dtype=float) for leaf in jax.tree.leaves(tree)])
