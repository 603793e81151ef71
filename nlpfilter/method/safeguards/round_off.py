"""Round-off: an error that rounding x alone would cause is no reason to go on."""

from nlpfilter.engine import Array, Scalar
from nlpfilter.method.acceptance import ROUND_OFF
from nlpfilter.method.state import Iterate, Method, Point


def distance_above(method: Method, point: Point) -> Array:
    return point.distance - ROUND_OFF * abs(point.v) / method.form.box.unit


def error_above(method: Method, iterate: Iterate) -> Scalar:
    """The optimality error, without such residuals and distances."""
    engine, layout = method.engine, method.model.layout
    point, errors = iterate.point, iterate.errors
    terms = layout.jacobian_times(abs(iterate.gradients[1]), abs(point.v[: layout.n]))
    noise = ROUND_OFF * method.form.row_weights * (terms + abs(point.c))
    primal = engine.largest(engine.xp.where(abs(point.residual) <= noise, 0.0, abs(point.residual)))
    gap = engine.largest(iterate.z * distance_above(method, point))
    return engine.larger(engine.larger(primal, gap / errors.complementarity_scale), errors.dual)
