"""The optimality conditions, from the model's own values, with no slack and no scale factor."""

from typing import NamedTuple

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.model.form import Units
from nlpfilter.model.standard import Model, Sample

USERS_UNITS = Units(1.0, 1.0, 1.0)
_LAST_PLACES = 2e-15
"""A barrier cannot bring a value nearer to a limit than this share of it."""


class Residuals(NamedTuple):
    """How far a point and its multipliers are from the conditions."""

    sample: Sample
    stationarity: Array
    terms: Array
    """The size of what each entry of the stationarity adds up."""
    multipliers: Array
    room: Array
    """From each variable and then each row to the limit that its multiplier points at."""


def row_excess(engine: Engine, model: Model, c: Array, unit: Array) -> tuple[Array, Scalar]:
    """By how much each row misses its limits, and the worst miss relative to its limit."""
    xp = engine.xp
    nearest = xp.minimum(xp.maximum(c, model.limits.row_lower), model.limits.row_upper)
    excess = abs(c - nearest)
    return excess, engine.largest(excess / xp.maximum(abs(nearest), unit))


def residuals_at(engine: Engine, model: Model, sample: Sample, y: Array, z: Array) -> Residuals:
    xp, layout, limits = engine.xp, model.layout, model.limits
    gradient, jacobian = sample.gradients
    free = limits.lower < limits.upper
    stationarity = gradient + layout.transpose_times(jacobian, y) + z
    terms = xp.maximum(abs(gradient), layout.transpose_times(abs(jacobian), abs(y)))

    values, multipliers = xp.concatenate([sample.x, sample.c]), xp.concatenate([z, y])
    lower = xp.concatenate([limits.lower, limits.row_lower])
    upper = xp.concatenate([limits.upper, limits.row_upper])
    return Residuals(
        sample=sample,
        stationarity=xp.where(free, stationarity, 0.0),
        terms=xp.where(free, terms, 0.0),
        multipliers=xp.where(lower < upper, abs(multipliers), 0.0),
        room=xp.where(multipliers > 0, upper - values, values - lower),
    )


def relative_error(engine: Engine, model: Model, residuals: Residuals, units: Units) -> Scalar:
    """The worst of violation, stationarity and complementarity, over its terms or its unit."""
    xp, layout = engine.xp, model.layout
    scale = engine.larger(units.objective, engine.largest(residuals.terms * units.variables))
    dual = engine.norm(residuals.stationarity * units.variables)
    far = xp.concatenate([xp.zeros(layout.n) + units.variables, xp.zeros(layout.m) + units.rows])
    slackness = engine.largest(residuals.multipliers * xp.minimum(abs(residuals.room), far))
    _, violation = row_excess(engine, model, residuals.sample.c, units.rows)
    return engine.larger(violation, engine.larger(slackness, dual) / scale)


def complementarity(engine: Engine, residuals: Residuals) -> Scalar:
    xp, sample = engine.xp, residuals.sample
    room = residuals.room - _LAST_PLACES * abs(xp.concatenate([sample.x, sample.c]))
    return engine.largest(residuals.multipliers * xp.minimum(room, 1.0))
