"""The answers that the self-test compares with. They come from `solve`, and not from the C."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.api import solve
from nlpfilter.model.trees import flat
from nlpfilter.result import Origin
from nlpfilter.status import Status

_NUDGE, _MARGIN, _CLOSE = 1e-7, 100.0, 1e-5
_VERDICTS = Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED


class Expected(NamedTuple):
    status: int
    """-1 if the solve reaches no verdict that round-off leaves alone."""
    values: np.ndarray
    """The objective, and then x. Without a solution, zeros."""
    allowed: float
    """The largest difference, relative to 1 + the value."""


def expected_answer(origin: Origin) -> Expected:
    """A second solve from a nudged start shows how well the answer is determined."""
    source, options = origin.source, origin.options
    nudge = _NUDGE * (1 + abs(source.x0)) * np.cos(np.arange(source.x0.size))
    first, second = (
        solve(origin.problem, x0, options=options)
        for x0 in (None, source.variables.unflatten(source.x0 + nudge))
    )
    status = int(first.status) if first.status == second.status in _VERDICTS else -1
    if status != Status.SOLVED:
        return Expected(status, np.zeros(1 + source.x0.size), np.inf)
    values, others = map(_values, (first, second))
    spread = np.max(abs(values - others) / (1 + abs(values)))
    return Expected(status, values, max(_CLOSE, _MARGIN * spread, _MARGIN * options.tol))


def _values(result: Any) -> np.ndarray:
    return np.append(flat(result.fun)[0], flat(result.x))
