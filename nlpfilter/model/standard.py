"""The flat standard form that every kind of problem becomes, in the user's units."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from nlpfilter.engine import Array, Scalar
from nlpfilter.linalg.interface import Layout, LinearSolver


class Limits(NamedTuple):
    """Bounds on x and on c(x). A missing one is infinite."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


class Functions(NamedTuple):
    """A model's evaluations. Matrices are stored as its `Layout` says."""

    values: Callable[[Array], tuple[Scalar, Array]]
    """x -> (f, c)"""
    gradients: Callable[[Array], tuple[Array, Array]]
    """x -> (gradient of f, Jacobian of c)"""
    hessian: Callable[[Array, Scalar, Array], Any] | None
    """(x, weight, multipliers) -> Hessian of weight * f + multipliers . c"""


class Curvature(Protocol):
    """The Lagrangian's Hessian, or an estimate that is built up along the iterates."""

    def start(self, x: Array, gradients: tuple[Array, Array]) -> Any:
        """The memory to begin a phase with: a pytree of fixed shapes."""

    def hessian(
        self, memory: Any, x: Array, gradients: tuple[Array, Array], weight: Scalar, y: Array
    ) -> tuple[Any, Any]:
        """The Hessian of weight * f + y . c at x, and the new memory. x may repeat."""


class ExactCurvature(NamedTuple):
    """Second derivatives from the model itself."""

    evaluate: Callable[[Array, Scalar, Array], Any]

    def start(self, x: Array, gradients: tuple[Array, Array]) -> tuple[()]:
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


class Model(NamedTuple):
    """Minimize f(x) with x and c(x) within their limits."""

    functions: Functions
    curvature: Curvature
    limits: Limits
    traits: Traits
    layout: Layout
    solver: LinearSolver
