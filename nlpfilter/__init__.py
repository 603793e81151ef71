"""A filter line-search barrier solver for nonlinear programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nlpfilter.api import compile, solve
from nlpfilter.jaxpr.lazy import jax, when_loaded
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.constraints import Constraint, between, eq, geq, leq
from nlpfilter.options import Options
from nlpfilter.result import Result
from nlpfilter.status import Status

if TYPE_CHECKING:
    from nlpfilter.conic.problem import ConeProblem
    from nlpfilter.export import export_c
    from nlpfilter.games.problem import Game, Player, minmax
    from nlpfilter.games.responses import check_equilibrium
    from nlpfilter.interfaces.files import read
    from nlpfilter.interfaces.qp import quadratic_program
    from nlpfilter.interfaces.scipy import minimize
    from nlpfilter.model.derivative_check import check_derivatives
    from nlpfilter.model.problem import Problem
    from nlpfilter.stages.by_node import ByNode
    from nlpfilter.stages.problem import StageProblem
    from nlpfilter.stages.statement import Expectation
    from nlpfilter.stages.tree import Tree

when_loaded(lambda: jax.config.update("jax_enable_x64", True))

__all__ = [
    "ByNode",
    "CallbackProblem",
    "ConeProblem",
    "Constraint",
    "Expectation",
    "Game",
    "Options",
    "Player",
    "Problem",
    "Result",
    "StageProblem",
    "Status",
    "Tree",
    "between",
    "check_derivatives",
    "check_equilibrium",
    "compile",
    "eq",
    "export_c",
    "geq",
    "leq",
    "minimize",
    "minmax",
    "quadratic_program",
    "read",
    "solve",
]

# Loaded on first use, so that a small solve does not wait for them.
_HOMES = {
    "ByNode": "stages.by_node",
    "ConeProblem": "conic.problem",
    "Expectation": "stages.statement",
    "Game": "games.problem",
    "Player": "games.problem",
    "Problem": "model.problem",
    "StageProblem": "stages.problem",
    "Tree": "stages.tree",
    "check_derivatives": "model.derivative_check",
    "export_c": "export",
    "check_equilibrium": "games.responses",
    "minimize": "interfaces.scipy",
    "minmax": "games.problem",
    "quadratic_program": "interfaces.qp",
    "read": "interfaces.files",
}
_SUBPACKAGES = (
    "batch",
    "compiled",
    "conic",
    "distributed",
    "export",
    "interfaces",
    "learn",
    "plot",
    "problems",
)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"nlpfilter.{name}")
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"nlpfilter.{_HOMES[name]}"), name)
        return globals()[name]
    raise AttributeError(f"module 'nlpfilter' has no attribute {name!r}")
