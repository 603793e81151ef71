"""A filter line-search barrier solver for nonlinear programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import jax

from nlpfilter.api import compile, solve
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.constraints import Constraint, between, eq, geq, leq
from nlpfilter.model.problem import Problem
from nlpfilter.options import Options
from nlpfilter.result import Result
from nlpfilter.status import Status

if TYPE_CHECKING:
    from nlpfilter.interfaces.qp import quadratic_program
    from nlpfilter.interfaces.scipy import minimize
    from nlpfilter.model.derivative_check import check_derivatives
    from nlpfilter.stages.problem import StageProblem
    from nlpfilter.stages.statement import Expectation
    from nlpfilter.stages.tree import Tree

jax.config.update("jax_enable_x64", True)

__all__ = [
    "CallbackProblem",
    "Constraint",
    "Expectation",
    "Options",
    "Problem",
    "Result",
    "StageProblem",
    "Status",
    "Tree",
    "between",
    "check_derivatives",
    "compile",
    "eq",
    "geq",
    "leq",
    "minimize",
    "quadratic_program",
    "solve",
]

# Loaded on first use, so that a small solve does not wait for them.
_HOMES = {
    "Expectation": "stages.statement",
    "StageProblem": "stages.problem",
    "Tree": "stages.tree",
    "check_derivatives": "model.derivative_check",
    "minimize": "interfaces.scipy",
    "quadratic_program": "interfaces.qp",
}
_SUBPACKAGES = ("batch", "interfaces", "plot", "problems")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"nlpfilter.{name}")
    if name in _HOMES:
        return getattr(import_module(f"nlpfilter.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'nlpfilter' has no attribute {name!r}")
