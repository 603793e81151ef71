"""What a failed solve says of the kinks that it met."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import outside_tracing
from nlpfilter.model.kinks import lifted_of, plan_with_kinks
from nlpfilter.options import Options

if TYPE_CHECKING:
    from nlpfilter.jaxpr.lifting.kinks import Kink

_NEAR = 1e-4
_MOST_NAMES = 3
_JUMPS = "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"

_SMOOTH = (
    "round it off, as sqrt(r**2 + eps**2) does for abs(r) and eps * logsumexp(v / eps) for max(v)"
)
_REMEDIES = {
    "interp": (
        "A table is replaced exactly if it is convex where it is minimized, and bounds on x keep "
        "its argument inside it. Otherwise interpolate smoothly, or solve for one piece at a time."
    ),
    **dict.fromkeys(
        ("eigh", "eig", "svd"),
        "Such values have kinks where two meet, and singular values also at 0. Use a smooth "
        "function of all of them, such as eps * logsumexp(values / eps) for the largest.",
    ),
    **dict.fromkeys(
        ("sort", "top_k"),
        "Of sorted values, only the sum or mean of the k largest is replaced exactly, where it is "
        f"minimized, as in sort(v)[-k:].sum() (or the mirror image). Otherwise {_SMOOTH}.",
    ),
    **dict.fromkeys(
        _JUMPS, "It jumps. Solve for each of its values in turn, or use a smooth step such as tanh."
    ),
    **dict.fromkeys(
        ("scan", "while", "cond", "remat2"),
        "It is in a branch, or in the recurrence of a loop. Make the loop's states variables and "
        f"the kink a constraint on them, or {_SMOOTH}.",
    ),
}
_ELSEWHERE = (
    "A kink is replaced exactly only where it is convex and the objective, or a row with just an "
    "upper limit, can only rise with it (or the mirror image). Otherwise solve for each side of it "
    f"in turn, with bounds or constraints, or {_SMOOTH}."
)


def kinks_met(source: Any, options: Options, x: np.ndarray, data: Any, anywhere: bool) -> str:
    """The kinks at x with a remedy, or nothing. With `anywhere`, failing those the nearest."""
    if not (plan := plan_with_kinks(source, options)):
        return ""
    kinks = plan.kinks
    with outside_tracing():
        switches = [abs(each[0]) for each in plan.switches(kinks, x[None], data)]
    distances = [np.nanmin(s / np.fmax(np.median(s), 1.0)) if s.size else np.inf for s in switches]
    order = np.argsort(distances, kind="stable")
    near = [kinks[i] for i in order if distances[i] <= _NEAR]
    if not (found := near or [kinks[i] for i in order] * anywhere):
        return ""
    names = [*dict.fromkeys(f"{kink.name} ({kink.place})" for kink in found)][:_MOST_NAMES]
    opening = "The point is on a kink of" if near else "The likely cause is a kink of"
    remedy = _remedy(found[0], source, options)
    return f"{opening} {', '.join(names)}, where the method's derivatives mislead it. {remedy}"


def forbidding_params(source: Any, options: Options, x: np.ndarray, data: Any) -> str:
    """Why a compiled solver did not start, if it was for its replacements."""
    lifted = lifted_of(source, options)
    if lifted is None or lifted.read(EAGER, x, data).exact:
        return ""
    return (
        f"Not started: the solver was compiled with {lifted.replaced[0]} replaced, and with these "
        "params that is not exact: a weight has changed its sign, a table is no longer convex, or "
        "a row has a new limit. Use solve(), or compile with reformulate=False."
    )


def _remedy(kink: "Kink", source: Any, options: Options) -> str:
    if kink.replacement and not options.reformulate:
        return f"It is not replaced, because of reformulate=False or these params. {_ELSEWHERE}"
    if kink.replacement and not source.may_be_lifted(options):
        if hasattr(source, "shift"):
            return f"In stages, norms are replaced only with linear_solver='sparse'. {_ELSEWHERE}"
        return f"No kink is replaced in a problem that is given its sparsity. {_ELSEWHERE}"
    return _REMEDIES.get(kink.node.operation, _ELSEWHERE)
