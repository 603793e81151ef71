"""Problems whose functions are opaque callbacks: NumPy, Fortran or anything else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlpfilter.model.callback_source import CallbackSource


@dataclass(frozen=True, eq=False)
class CallbackProblem:
    """Minimize objective(x) with row_lower <= constraints(x) <= row_upper, lower <= x <= upper.

    `jacobian(x)` returns the values at `jacobian_pattern` (rows, columns), and
    `hessian(x, multipliers, objective_weight)` those of the Lagrangian's Hessian at
    `hessian_pattern`, one triangle of it. Repeated positions add up. Without a pattern they return
    whole dense matrices. A missing gradient or Jacobian comes from finite differences, and a
    missing Hessian from limited-memory BFGS. With `maximize`, the objective is maximized: the
    callbacks still describe it as it is, and `objective_weight` is negative. Messages use
    `variable_names` and `row_names`.
    """

    objective: Callable[[np.ndarray], Any]
    x0: ArrayLike
    gradient: Callable[[np.ndarray], Any] | None = None
    constraints: Callable[[np.ndarray], Any] | None = None
    jacobian: Callable[[np.ndarray], Any] | None = None
    hessian: Callable[[np.ndarray, np.ndarray, float], Any] | None = None
    jacobian_pattern: tuple[ArrayLike, ArrayLike] | None = None
    hessian_pattern: tuple[ArrayLike, ArrayLike] | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    row_lower: ArrayLike | None = None
    row_upper: ArrayLike | None = None
    name: str | None = None
    maximize: bool = False
    variable_names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None

    @cached_property
    def _source(self) -> CallbackSource:
        return CallbackSource(self)


class FileProblem(CallbackProblem):
    """A model from a file. Its callbacks are ours, and known to have no side effects."""

    @cached_property
    def _source(self) -> CallbackSource:
        return CallbackSource(self, repeatable=True)
