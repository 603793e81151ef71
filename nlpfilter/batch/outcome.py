"""What any solver of a batch reports."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """What a solver reports. The signs of the multipliers are nlpfilter's."""

    status: str
    message: str
    point: tuple[Any, Any, Any]
    """x, the multipliers and the bound multipliers."""
    objective: float
    iterations: int
    evaluations: int
    restoration: dict[str, int]
    certificate: Any = None
    """Of `INFEASIBLE` or `UNBOUNDED`, for a cone program."""


Solve = Callable[[], Callable[[], Outcome]]
"""The timed call. It returns a function that reads the result, so that reading is not timed."""
