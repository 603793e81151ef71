"""Second-order correction: bend a refused step back towards the constraints."""

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method import newton
from nlpfilter.method.newton import Direction, System
from nlpfilter.method.state import Method, Point


def deserves_correction(
    method: Method, refused: Point, theta_before: Scalar, trials: Scalar, corrections: Scalar
) -> Flag:
    """The first trial, if it raised the violation; a correction, if it lowered it enough."""
    options = method.options
    promising = method.engine.choose(
        corrections == 0,
        (refused.theta >= theta_before) & (refused.theta > 0),
        refused.theta <= options.kappa_soc * theta_before,
    )
    return method.engine.every(promising, trials == corrections, corrections < options.max_soc)


def corrected_residual(residual: Array, step: Scalar, refused: Point) -> Array:
    """What the linear model must cancel, now that the trial has shown the rows' curvature."""
    return step * residual + refused.residual


def corrected_direction(method: Method, system: System, rhs: Array, residual: Array) -> Direction:
    return newton.solve(method, system, Direction(rhs, -residual))
