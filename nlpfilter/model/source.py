"""What the solver asks of each kind of problem."""

from typing import Any, Protocol

import numpy as np

from nlpfilter.derivatives.interface import Fault
from nlpfilter.engine import Array, Engine
from nlpfilter.linalg.interface import Pattern
from nlpfilter.model.standard import Limits, Model, Traits
from nlpfilter.model.trees import Shape
from nlpfilter.options import Options


class Source(Protocol):
    """A checked problem, ready to give flat models. `data` is the tuple of parameter leaves."""

    variables: Shape
    rows: Shape
    """A tuple with one array for each constraint block."""
    parameters: Shape | None
    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    traits: Traits

    def limits(self, engine: Engine, data: tuple[Array, ...]) -> Limits: ...

    def model(self, engine: Engine, options: Options, data: tuple[Array, ...]) -> Model:
        """A model for one solve. On the eager engine the caller adds the memoizer."""

    def tune(self, options: Options, given: frozenset[str]) -> Options:
        """Change the defaults that do not suit this problem, but none that was `given`."""

    def derivatives(self, options: Options) -> str:
        """Where the derivatives come from, in a few words, for `Result.derivatives`."""

    def patterns(self, options: Options) -> tuple[Pattern, Pattern]:
        """The positions of the Jacobian's entries, and of the Hessian's lower triangle."""

    def find_fault(self, options: Options, x: np.ndarray, data: tuple[Any, ...]) -> Fault | None:
        """The first evaluation at x that is not finite."""


def objective_sign(problem: Any) -> float:
    """A model's f is always minimized. It is the user's objective times this."""
    return -1.0 if problem.maximize else 1.0


def is_problem(value: Any) -> bool:
    # The class is asked first, since a problem may build its source only when it is used.
    return hasattr(type(value), "_source") or hasattr(value, "_source")


def source_of(problem: Any) -> Any:
    """The checked form of any kind of problem: all that the rest of the package sees of one."""
    if not is_problem(problem):
        raise TypeError(
            f"problem must be a Problem or an objective function, but is a {type(problem).__name__}"
        )
    return problem._source
