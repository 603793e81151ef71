"""The barrier problem: minimize objective + mu * barrier, subject to a zero residual."""

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.method.state import Iterate, Method, Point

_ZERO = np.float64(0.0)
TINY = 1e-300
"""Added to a divisor that is zero where a bound is missing."""


def evaluate(method: Method, v: Array) -> Point:
    """Round-off may carry a step onto a bound, so v is first held strictly inside."""
    if method.form.has_bounds:
        v = method.form.box.held(method.engine, v)
    return point_at(method, v, *method.model.functions.values(v[: method.model.layout.n]))


def point_at(method: Method, v: Array, f: Scalar, c: Array) -> Point:
    engine, form = method.engine, method.form
    xp, box = engine.xp, form.box
    residual = form.row_weights * c - form.target
    for sign, block in form.blocks:
        residual = residual + v[block] if sign > 0 else residual - v[block]

    objective, distance, barrier = form.objective_weight * f, 1.0 - box.present, _ZERO
    if form.has_bounds:
        distance = box.distance(v)
        damping = method.options.kappa_d * engine.dot(box.weighted(box.lone), distance)
        barrier = damping - engine.total(box.weighted(xp.log(distance)))
    if (penalty := form.penalty) is not None:
        objective = objective + engine.dot(penalty.linear + 0.5 * penalty.quadratic * v, v)
        barrier = barrier + 0.5 * engine.dot(penalty.proximity, (v - penalty.anchor) ** 2)
    return Point(v, f, c, residual, distance, objective, barrier, engine.norm1(residual))


def barrier_objective(point: Point, mu: Scalar) -> Scalar:
    return point.objective + mu * point.barrier


def barrier_force(method: Method, point: Point, mu: Scalar, aim: Array) -> Array:
    """The gradient of mu * barrier, if each product z * distance aims at mu."""
    box, penalty = method.form.box, method.form.penalty
    force = box.gradient(mu * method.options.kappa_d * box.lone - aim / point.distance)
    if penalty is not None:
        force = force + mu * penalty.proximity * (point.v - penalty.anchor)
    return force


def barrier_slope(method: Method, iterate: Iterate, mu: Scalar, step: Array) -> Scalar:
    """The barrier objective's derivative along a step."""
    gradient = iterate.gradient
    if method.form.has_bounds:
        gradient = gradient + barrier_force(method, iterate.point, mu, mu)
    return method.engine.dot(gradient, step)


def mean_complementarity(method: Method, distance: Array, z: Array) -> Scalar:
    engine, box = method.engine, method.form.box
    return engine.dot(distance, box.weighted(z)) / engine.larger(box.count, 1.0)


def boundary_fraction(method: Method, mu: Scalar) -> Scalar:
    return method.engine.larger(method.options.tau_min, 1.0 - mu)


def primal_reach(method: Method, point: Point, step: Array, fraction: Scalar) -> Scalar:
    """The multiple of a step that covers this fraction of the way to the nearest bound."""
    if not method.form.has_bounds:
        return np.inf
    return _reach(method, method.form.box.along(step) / point.distance, fraction)


def longest_primal_step(method: Method, point: Point, step: Array, fraction: Scalar) -> Scalar:
    return method.engine.smaller(primal_reach(method, point, step, fraction), 1.0)


def longest_dual_step(method: Method, z: Array, step: Array, fraction: Scalar) -> Scalar:
    return method.engine.smaller(_reach(method, step / (z + TINY), fraction), 1.0)


def _reach(method: Method, relative_change: Array, fraction: Scalar) -> Scalar:
    return fraction / (method.engine.largest(-relative_change) + TINY)
