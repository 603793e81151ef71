"""Ipopt through cyipopt, on the jitted JAX derivatives of a small problem."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import cyipopt
import numpy as np

from nlpfilter.model.callbacks import CallbackProblem

STATUS_NAMES = {0: "SOLVED", 1: "ACCEPTABLE"}


class Answer(NamedTuple):
    """The fields of a `Result` that the scripts read, with its signs."""

    status: str
    fun: float
    nit: int
    x: Any
    multipliers: Any
    bound_multipliers: Any


class JittedIpopt:
    """Takes the dense callbacks of `as_callbacks`, which compile when they are first called."""

    def __init__(self, problem: CallbackProblem, **options: Any) -> None:
        n, m = np.size(problem.x0), np.size(problem.row_lower)
        triangle = np.tril_indices(n)
        callbacks = SimpleNamespace(
            objective=lambda x: np.asarray(problem.objective(x)),
            gradient=lambda x: np.asarray(problem.gradient(x)),
            constraints=lambda x: np.asarray(problem.constraints(x)),
            jacobian=lambda x: np.asarray(problem.jacobian(x)),
            hessian=lambda x, y, weight: np.asarray(problem.hessian(x, y, weight))[triangle],
            hessianstructure=lambda: triangle,
            intermediate=self._count,
        )
        limits = problem.lower, problem.upper, problem.row_lower, problem.row_upper
        self._solver = cyipopt.Problem(n, m, callbacks, *limits)
        for name, value in {"print_level": 0, "sb": "yes", **options}.items():
            self._solver.add_option(name, value)
        self._iterations = 0

    def _count(self, _phase: int, iteration: int, *_progress: float) -> None:
        self._iterations = iteration

    def __call__(self, x0: np.ndarray) -> Answer:
        x, info = self._solver.solve(x0)
        status = STATUS_NAMES.get(info["status"], f"code {info['status']}")
        bound_multipliers = info["mult_x_U"] - info["mult_x_L"]
        return Answer(
            status, info["obj_val"], self._iterations, x, info["mult_g"], bound_multipliers
        )
