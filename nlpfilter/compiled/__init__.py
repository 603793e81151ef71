"""The whole solve as one compiled program."""

from nlpfilter.compiled.solver import Solver

__all__ = ["Solver"]
