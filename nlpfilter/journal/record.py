"""What the method reports about each iteration."""

from enum import IntEnum
from typing import NamedTuple

from nlpfilter.engine import Array, Scalar


class Phase(IntEnum):
    """The problem that an iteration worked on. All but `MAIN` are restoration phases."""

    MAIN = 0
    INEQUALITY = 1
    EQUALITY = 2
    LEAST_SQUARES = 3


class Move(IntEnum):
    """How an iterate was reached."""

    START = 0
    """The given start, or a restart."""
    OBJECTIVE = 1
    """A step that passed the Armijo test on the barrier objective."""
    FILTER = 2
    """A step that improved on the violation or the objective, and grew the filter."""
    WATCHDOG = 3
    """A full step taken on trust, or the return from such steps."""
    SOFT = 4
    """A step that the filter refused but that lowered the optimality error."""
    TINY = 5
    """A step too short to test."""
    NEWTON = 6
    """Newton's step, which lay inside the trust region."""
    COMPOSITE = 7
    """A trust-region step: one part towards the rows, and one along them."""


class Record(NamedTuple):
    """One iteration: the point reached, and the step that led to it.

    The objective, violation, x and multipliers are in the user's units. The rest describes the
    scaled problem of the phase.
    """

    iteration: Scalar
    phase: Scalar
    move: Scalar
    mu: Scalar
    objective: Scalar
    violation: Scalar
    """The largest amount by which a row misses its limits."""
    error: Scalar
    """The optimality error, which the solver drives below `tol`."""
    dual_error: Scalar
    theta: Scalar
    """The l1 norm of the residuals: the filter's first coordinate."""
    phi: Scalar
    """The barrier objective: the filter's second coordinate."""
    step_norm: Scalar
    primal_step: Scalar
    dual_step: Scalar
    hessian_regularization: Scalar
    constraint_regularization: Scalar
    trials: Scalar
    corrections: Scalar
    linear_solver: Scalar
    """A `linalg.interface.Path`."""
    filter: Array
    """One (theta, phi) row for each entry."""
    x: Array
    """Flat, as are the multipliers. All three are None where a long history has thinned them."""
    multipliers: Array
    bound_multipliers: Array
