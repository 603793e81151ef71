"""Iterates, and how far they are from the optimality conditions of the scaled problem."""

from nlpfilter.engine import Array, Scalar
from nlpfilter.method.state import Errors, Iterate, Method, Point


def iterate_at(
    method: Method, point: Point, gradients: tuple[Array, Array], y: Array, z: Array
) -> Iterate:
    xp, form, layout = method.engine.xp, method.form, method.model.layout
    gradient = form.objective_weight * gradients[0]
    stationarity = gradient
    if layout.m:
        stationarity = gradient + layout.transpose_times(gradients[1], form.row_weights * y)
    if form.blocks:
        gradient = xp.concatenate([gradient, xp.zeros(len(form.blocks) * layout.m)])
        stationarity = xp.concatenate([stationarity, *(sign * y for sign, _ in form.blocks)])
    if form.penalty is not None:
        slope = form.penalty.linear + form.penalty.quadratic * point.v
        gradient, stationarity = gradient + slope, stationarity + slope
    errors = _errors(method, point, stationarity, y, z)
    return Iterate(point, y, z, gradients, only_free(method, gradient), stationarity, errors)


def only_free(method: Method, vector: Array) -> Array:
    form = method.form
    return method.engine.xp.where(form.box.free, vector, 0.0) if form.has_fixed else vector


def dual_residual(method: Method, stationarity: Array, z: Array) -> Array:
    if method.form.has_bounds:
        stationarity = stationarity + method.form.box.net(z)
    return only_free(method, stationarity)


def _errors(method: Method, point: Point, stationarity: Array, y: Array, z: Array) -> Errors:
    """Large multipliers make the dual and complementarity errors relative."""
    engine, s_max, form = method.engine, method.options.s_max, method.form
    larger, count = engine.larger, form.box.count
    z_sum, gap = 0.0, 0.0
    if form.has_bounds:
        z_sum, gap = engine.total(form.box.weighted(z)), engine.largest(z * point.distance)
    multipliers = larger(count + engine.size(len(y)), 1.0)
    dual_scale = larger((engine.norm1(y) + z_sum) / (s_max * multipliers), 1.0)
    gap_scale = larger(z_sum / (s_max * larger(count, 1.0)), 1.0)
    dual = engine.norm(dual_residual(method, stationarity, z) * form.box.unit) / dual_scale
    primal = engine.norm(point.residual)
    # `larger` passes on a NaN in its second place.
    return Errors(
        dual, primal, gap_scale, dual_scale, larger(larger(primal, gap / gap_scale), dual)
    )


def barrier_error(method: Method, iterate: Iterate, mu: Scalar) -> Scalar:
    """The optimality error of the barrier problem at this mu."""
    engine, form, errors, point = method.engine, method.form, iterate.errors, iterate.point
    dual = errors.dual
    if (penalty := form.penalty) is not None:
        pulled = iterate.stationarity + mu * penalty.proximity * (point.v - penalty.anchor)
        dual = (
            engine.norm(dual_residual(method, pulled, iterate.z) * form.box.unit)
            / errors.dual_scale
        )
    error = engine.larger(errors.primal, dual)
    if not form.has_bounds:
        return error
    gap = engine.norm(iterate.z * point.distance - mu * form.box.present)
    return engine.larger(gap / errors.complementarity_scale, error)
