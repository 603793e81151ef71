"""The form that the method iterates on: scaled, with slacks, and with equality rows alone.

    minimize    objective_weight * f(x) + penalty(v)
    subject to  row_weights * c(x) + sum of sign * v[block] = target,   v within a box

The vector v holds x and then blocks of m auxiliary variables: slacks, and in a restoration phase
elastic variables too. A fixed variable stays in v, and is masked.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.model.box import Box, make_box
from nlpfilter.model.standard import Model
from nlpfilter.options import Options


class Penalty(NamedTuple):
    """linear . v + quadratic . v^2 / 2, and mu * proximity . (v - anchor)^2 / 2."""

    linear: Array
    quadratic: Array
    proximity: Array
    anchor: Array


class Units(NamedTuple):
    """What counts as 1."""

    objective: Scalar
    rows: Array
    variables: Array


class Form(NamedTuple):
    objective_weight: Scalar
    row_weights: Array
    target: Array
    blocks: tuple[tuple[float, slice], ...]
    """The sign and place of each block."""
    box: Box
    penalty: Penalty | None
    has_bounds: bool
    has_fixed: bool


def auxiliary_blocks(model: Model, *signs: float) -> tuple[tuple[float, slice], ...]:
    n, m = model.layout.n, model.layout.m
    return tuple((sign, slice(n + i * m, n + (i + 1) * m)) for i, sign in enumerate(signs))


def gradient_scaling(
    engine: Engine, options: Options, model: Model, gradients: tuple[Array, Array], units: Units
) -> tuple[Scalar, Array]:
    """Weights for f and the rows that bring each to its unit, and a steep one further down."""
    xp, layout = engine.xp, model.layout
    if options.nlp_scaling_method == "none":
        return np.float64(1.0), xp.ones(layout.m)
    gradient, jacobian = gradients
    if model.traits.may_have_fixed:
        free = model.limits.lower < model.limits.upper
        gradient, jacobian = xp.where(free, gradient, 0.0), layout.keep_columns(jacobian, free)

    def weight(size: Array, unit: Array) -> Array:
        most = options.nlp_scaling_max_gradient
        return xp.maximum(most / xp.fmax(size / unit, most), options.nlp_scaling_min_value) / unit

    # The mean unit of a row's variables, weighted by its entries.
    sums = lambda vector: layout.jacobian_times(abs(jacobian), vector)
    slopes = layout.row_norms(jacobian) * (sums(units.variables) / sums(xp.ones(layout.n)))
    slope = engine.norm(gradient * units.variables)
    return weight(slope, units.objective), weight(slopes, units.rows)


def slack_limits(
    engine: Engine, model: Model, row_weights: Array, widening: Scalar
) -> tuple[Array, Array]:
    """An inequality's slack has the row's limits. An equality's is fixed at zero."""
    low, high = model.limits.row_lower, model.limits.row_upper
    ranged = low < high
    return (
        engine.xp.where(ranged, row_weights * (low - widening), 0.0),
        engine.xp.where(ranged, row_weights * (high + widening), 0.0),
    )


def box_of_variables(engine: Engine, model: Model, unit: Array) -> Box:
    weights = None if model.weights is None else model.weights[: model.layout.n]
    return make_box(engine, model.limits.lower, model.limits.upper, unit, weights)


def main_form(
    engine: Engine,
    model: Model,
    objective_weight: Scalar,
    row_weights: Array,
    widening: Scalar,
    unit: Array,
) -> Form:
    xp, traits = engine.xp, model.traits
    lower, upper, row_lower, row_upper = model.limits
    if not traits.may_have_inequalities:
        box = box_of_variables(engine, model, unit)
        return Form(
            objective_weight, row_weights, row_weights * row_lower, (), box, None,
            traits.may_have_bounds, traits.may_have_fixed,
        )  # fmt: skip
    low, high = slack_limits(engine, model, row_weights, widening)
    return Form(
        objective_weight=objective_weight,
        row_weights=xp.where((low == -np.inf) & (high == np.inf), 0.0, row_weights),
        target=xp.where(row_lower == row_upper, row_weights * row_lower, 0.0),
        blocks=auxiliary_blocks(model, -1.0),
        box=make_box(
            engine,
            xp.concatenate([lower, low]),
            xp.concatenate([upper, high]),
            xp.concatenate([unit, xp.ones(model.layout.m)]),
            model.weights,
        ),
        penalty=None,
        has_bounds=True,
        has_fixed=True,
    )
