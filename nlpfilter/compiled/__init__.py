"""The whole solve as one XLA computation."""

from nlpfilter.compiled.solver import Solver

__all__ = ["Solver"]
