"""Units: the sizes of the variables, the rows and the objective, where they are far from 1.

The paper's constants and tolerances take each of them to be about 1, and its scaling only brings
large gradients down. With these units in place of 1, the user's choice does not matter.
"""

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.method.answer import promised_error
from nlpfilter.method.state import Answer, Method
from nlpfilter.model.conditions import relative_error, residuals_at
from nlpfilter.model.form import Units, box_of_variables
from nlpfilter.model.standard import Model, Sample
from nlpfilter.options import Options

_FAR, _FAR_ON_AVERAGE = 1e4, 30.0
"""Variables keep their own units unless one, or their geometric mean, is this far from 1."""
_MARGIN = 0.03
"""Units are known only roughly, so in them a solution must stay this far below the promise."""
_FOR_STEPS = 1e-2, 1e-2, 10.0
_FOR_ACCURACY = 1.0, 0.1, 100.0
"""The objective and a row are small if they change by less than the first two numbers when each
variable moves by its size. They then get a unit in which they change by the third. Steps suffer
from a small function much later than the accuracy of a solution does."""
_OUT_OF_REACH = 1e3
"""No sensible start is this many units from where a row is met."""
_PROBE = 0.25
"""How many sizes away a second gradient is taken, since the first may be small by chance."""
_LEAST_CHANGE = 1e-100
"""A function that changes by less is constant."""


def sizes_of(engine: Engine, model: Model, x0: Array, x: Array) -> Array:
    """The start tells the variables' sizes, unless they have outgrown it. Zero tells nothing."""
    xp, limits = engine.xp, model.limits
    first, now = (abs(xp.minimum(xp.maximum(at, limits.lower), limits.upper)) for at in (x0, x))
    return xp.where((now > first) & ((first > 0) | (now > 1)), now, first)


def presumed(engine: Engine, options: Options, model: Model, sizes: Array) -> Array:
    """The variables' units, before anything has been evaluated."""
    if options.nlp_scaling_method == "none":
        return engine.xp.ones(len(sizes))
    return _of_variables(engine, model, sizes, sizes)


def measured(
    engine: Engine, options: Options, model: Model, sample: Sample, sizes: Array, exacting: Flag
) -> Units:
    xp, layout, limits = engine.xp, model.layout, model.limits
    variables = presumed(engine, options, model, sizes)
    if options.nlp_scaling_method == "none":
        return Units(np.float64(1.0), xp.ones(layout.m), variables)
    variables = engine.cond(
        engine.norm(1 - variables) > 0,
        lambda: _confirmed(engine, model, sample, sizes),
        lambda: variables,
    )
    moves = xp.maximum(variables, abs(sample.x))

    def changes(gradients: tuple[Array, Array]) -> tuple[Scalar, Array]:
        gradient, jacobian = _magnitudes(engine, model, gradients)
        return engine.dot(gradient, moves), layout.jacobian_times(jacobian, moves)

    def probed() -> tuple[Scalar, Array]:
        box = box_of_variables(engine, model, moves)
        radius = _PROBE * xp.minimum(box.width, 1.0)
        centre = box.held(engine, sample.x, 2 * box.present * radius)
        x = box.held(engine, centre + radius * moves * engine.noise(layout.n))
        far_objective, far_rows = changes(model.functions.gradients(x))
        return xp.fmax(objective, far_objective), xp.fmax(rows, far_rows)

    objective, rows = changes(sample.gradients)
    # A row that is far from its limits is not small, however flat it is here.
    gap = xp.minimum(abs(limits.row_lower - sample.c), abs(sample.c - limits.row_upper))
    rows = xp.maximum(rows, gap)
    small_objective, small_row, aim = engine.choose(exacting, _FOR_ACCURACY, _FOR_STEPS)
    small = engine.some(objective < small_objective, engine.largest(small_row - rows) > 0)
    objective, rows = engine.cond(small, probed, lambda: (objective, rows))

    def unit(change: Array, small: Scalar) -> Array:
        return xp.where((change < small) & (change > _LEAST_CHANGE), change / aim, 1.0)

    return Units(unit(objective, small_objective)[()], unit(rows, small_row), variables)


def were_misjudged(
    method: Method, answer: Answer, gradients: tuple[Array, Array], x0: Array
) -> tuple[Flag, Scalar]:
    """Whether a solution is none in the units that show there, and the objective's new weight."""
    engine, options, model = method.engine, method.options, method.model
    sample = Sample(answer.x, answer.f, answer.c, gradients)
    sizes = sizes_of(engine, model, x0, answer.x)
    units = measured(engine, options, model, sample, sizes, exacting=np.True_)
    residuals = residuals_at(engine, model, sample, answer.y, answer.z)
    error = relative_error(engine, model, residuals, units)
    return error > _MARGIN * promised_error(method), 1 / units.objective


def _of_variables(engine: Engine, model: Model, sizes: Array, reach: Array) -> Array:
    """The number nearest to 1 between each size and its reach, and within its variable's range."""
    xp, width = engine.xp, model.limits.upper - model.limits.lower
    known = (width > 0) & (sizes > 0)
    units = xp.where(known, xp.minimum(xp.maximum(xp.minimum(reach, 1.0), sizes), width), 1.0)
    logs = xp.log(units)
    typical = xp.exp(engine.total(logs) / engine.larger(engine.total(1.0 * known), 1.0))
    others = xp.where(width > 0, xp.minimum(xp.where(reach > 0, reach, typical), width), 1.0)
    narrow = engine.largest(1 / xp.where(width > 0, width, np.inf)) > _FAR
    far = engine.some(
        engine.norm(logs) > np.log(_FAR), narrow, abs(xp.log(typical)) > np.log(_FAR_ON_AVERAGE)
    )
    return engine.choose(far, xp.where(known, units, others), xp.ones(len(units)))


def _confirmed(engine: Engine, model: Model, sample: Sample, sizes: Array) -> Array:
    """A start that only avoids zero shows in a row that is very many such units from its limits."""
    xp, limits = engine.xp, model.limits
    units = _of_variables(engine, model, sizes, _reach(engine, model, sample, sizes))
    change = model.layout.jacobian_times(_magnitudes(engine, model, sample.gradients)[1], units)
    miss = xp.maximum(limits.row_lower - sample.c, sample.c - limits.row_upper)
    refuted = engine.largest(xp.where(change > 0, miss / change, 0.0)) > _OUT_OF_REACH
    large = xp.where(sizes > 1, sizes, 0.0)
    return engine.choose(refuted, _of_variables(engine, model, large, large), units)


def _reach(engine: Engine, model: Model, sample: Sample, sizes: Array) -> Array:
    """How far each variable must move to change the objective, or the rows, by their own terms.

    One that starts near zero is small only if both say so. For one at zero, the nearer counts.
    """
    xp, layout, limits, x = engine.xp, model.layout, model.limits, abs(sample.x)
    gradient, jacobian = _magnitudes(engine, model, sample.gradients)
    limit = xp.minimum(abs(limits.row_lower), abs(limits.row_upper))
    terms = layout.jacobian_times(jacobian, x) + abs(sample.c) + limit
    by_rows = layout.transpose_times(jacobian, xp.where(terms > 0, 1 / terms, 0.0))
    by_objective = gradient / (engine.dot(gradient, x) + abs(sample.f) + _LEAST_CHANGE)
    inverse = lambda share: xp.where(share > 0, 1 / share, 0.0)
    farther = xp.maximum(inverse(by_rows), inverse(by_objective))
    return xp.where(sizes > 0, farther, inverse(by_rows + by_objective))


def _magnitudes(
    engine: Engine, model: Model, gradients: tuple[Array, Array]
) -> tuple[Array, Array]:
    gradient, jacobian = gradients
    if model.traits.may_have_fixed:
        free = model.limits.lower < model.limits.upper
        gradient = engine.xp.where(free, gradient, 0.0)
        jacobian = model.layout.keep_columns(jacobian, free)
    return abs(gradient), abs(jacobian)
