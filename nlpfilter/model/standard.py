"""The flat standard form that every kind of problem becomes, in the user's units."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from nlpfilter.derivatives.interface import Functions
from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.linalg.interface import Layout, LinearSolver


class Limits(NamedTuple):
    """Bounds on x and on c(x). A missing one is infinite."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


class Guess(NamedTuple):
    """Where to start, in the user's units. A cold start uses x alone."""

    x: Array
    y: Array
    z: Array
    mu: Scalar
    objective_weight: Scalar
    warm: Flag


class Sample(NamedTuple):
    """The model's own values and derivatives at x."""

    x: Array
    f: Scalar
    c: Array
    gradients: tuple[Array, Array]


class Curvature(Protocol):
    """The Lagrangian's Hessian, or an estimate that is built up along the iterates."""

    def start(self, x: Array, gradients: tuple[Array, Array], units: Array) -> Any:
        """The memory to begin a phase with: a pytree of fixed shapes. `units` are those of x."""

    def hessian(
        self, memory: Any, x: Array, gradients: tuple[Array, Array], weight: Scalar, y: Array
    ) -> tuple[Any, Any]:
        """The Hessian of weight * f + y . c at x, and the new memory. x may repeat."""


class ExactCurvature(NamedTuple):
    """Second derivatives from the model itself."""

    evaluate: Callable[[Array, Scalar, Array], Any]

    def start(self, x: Array, gradients: tuple[Array, Array], units: Array) -> tuple[()]:
        return ()

    def hessian(
        self, memory: Any, x: Array, gradients: tuple[Array, Array], weight: Scalar, y: Array
    ) -> tuple[Any, Any]:
        return self.evaluate(x, weight, y), memory


class Traits(NamedTuple):
    """What is known before a solve starts. Each false flag spares the method some work."""

    may_have_inequalities: bool
    may_have_fixed: bool
    may_have_bounds: bool
    """Finite bounds on x."""
    limits_move: bool = False
    """Whether a limit depends on the parameters."""
    quadratic: bool = False
    """Whether the rows are known to be linear, and the objective at most quadratic."""
    repeatable: bool = False
    """Whether evaluations are known to have no side effects, so that a solve may begin again."""


class Model(NamedTuple):
    """Minimize f(x) with x and c(x) within their limits."""

    functions: Functions
    curvature: Curvature
    limits: Limits
    traits: Traits
    layout: Layout
    solver: LinearSolver
    pins: Any = None
    """Its `Pins`, if any are known."""
    weights: Array | None = None
    """How much the limits of each variable, and then of each row, count in the barrier."""
