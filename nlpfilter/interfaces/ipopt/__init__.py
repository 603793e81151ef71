"""cyipopt's interface: `import nlpfilter.interfaces.ipopt as cyipopt`, or call `install()`."""

import logging
import sys
from importlib import import_module

from nlpfilter.interfaces.ipopt.minimize import minimize_ipopt
from nlpfilter.interfaces.ipopt.options import IPOPT_VERSION
from nlpfilter.interfaces.ipopt.problem import CyIpoptEvaluationError, Problem

__all__ = [
    "IPOPT_VERSION",
    "CyIpoptEvaluationError",
    "Problem",
    "install",
    "minimize_ipopt",
    "set_logging_level",
]

_SUBMODULES = ("exceptions", "ipopt_wrapper", "scipy_interface", "version")


def set_logging_level(level: int | None = None) -> None:
    """Set the level of the `nlpfilter` logger."""
    logging.getLogger("nlpfilter").setLevel(level or logging.NOTSET)


def install() -> None:
    """From now on, `import cyipopt` in this process gives ours.

    Call it before importing the library that uses cyipopt: one that has the real module keeps it.
    """
    ours = import_module("nlpfilter.interfaces.ipopt.stand_in")
    sys.modules["cyipopt"] = ours
    for name in _SUBMODULES:
        sys.modules[f"cyipopt.{name}"] = vars(ours)[name] = ours
