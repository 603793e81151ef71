"""What a conic solve has proved, and which constraints carry the proof."""

from collections.abc import Callable

import numpy as np

from nlpfilter.conic.form import Form
from nlpfilter.model.trees import flat
from nlpfilter.options import Options
from nlpfilter.result import Result
from nlpfilter.results.messages import why_stopped
from nlpfilter.status import Status

_MOST_NAMES = 8
_NOTABLE, _NEGLIGIBLE = 0.02, 1e-6
"""Of the largest weight. An interior method gives some to every row that can bear it."""


def explain(form: Form, result: Result, options: Options) -> str | None:
    """None where the usual message will do."""
    status = Status(int(result.status))
    if status == Status.SOLVED:
        extremum = "maximum" if result.problem.maximize else "minimum"
        return f"Solved: the point is a global {extremum}, and the multipliers prove it."
    if status == Status.INFEASIBLE:
        return (
            f"Infeasible: no point meets {_heaviest(*form.carriers(result.certificate))} together, "
            "as result.certificate proves. Check those for a wrong sign, unit or limit."
        )
    if status == Status.UNBOUNDED:
        moved = _heaviest(form.source.variables.name, abs(flat(result.certificate)))
        return (
            f"Unbounded: from the feasible point x, the objective "
            f"{'rises' if result.problem.maximize else 'falls'} without end along the ray "
            f"result.certificate, which moves {moved}. Look for a missing bound or constraint."
        )
    if status == Status.EVALUATION_ERROR:
        return (
            "Evaluation error: these params hold NaN or infinity, make the problem not convex, or "
            "put an entry where the problem was built without one."
        )
    if status == Status.ACCEPTABLE:
        return None
    why = why_stopped(status, options)
    if status == Status.STALLED:
        why = (
            "Stalled: round-off keeps the method from a solution, and from a proof that there is "
            "none. The optimum may not be attained, or the constraints may only just conflict. "
            "Bound the variables, choose units that bring them near 1, or raise tol."
        )
    return (
        f"{why} The result holds the best point found, with a violation of {result.violation:.3g}."
    )


def _heaviest(name: Callable[[int], str], weights: np.ndarray) -> str:
    found = np.flatnonzero(weights > _NEGLIGIBLE * weights.max(initial=0.0))
    notable = np.flatnonzero(weights > _NOTABLE * weights.max(initial=0.0))
    shown = np.sort(notable[np.argsort(-weights[notable], kind="stable")][:_MOST_NAMES])
    names = [name(int(at)) for at in shown]
    if len(found) > len(shown):
        names.append(f"{len(found) - len(shown):,} of less weight")
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
