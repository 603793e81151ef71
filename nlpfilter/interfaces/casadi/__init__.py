"""CasADi's `nlpsol` and `Opti`, solved by nlpfilter with CasADi's own derivatives."""

from importlib.util import find_spec

if find_spec("casadi") is None:
    raise ImportError("CasADi is not installed: install nlpfilter with its `casadi` extra")

from nlpfilter.interfaces.casadi.opti import Solution, solve
from nlpfilter.interfaces.casadi.solver import Solver, nlpsol

__all__ = ["Solution", "Solver", "nlpsol", "solve"]
