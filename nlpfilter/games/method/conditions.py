"""How far a point is from an equilibrium: for the method, and for the check behind a success."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.games.method.curvature import OwnProblems, shifts_for
from nlpfilter.games.method.state import Model, Point, Units
from nlpfilter.linalg.sparse.products import take
from nlpfilter.method.state import Answer
from nlpfilter.model.conditions import row_excess

_SMALLEST_UNIT = 1e-4
_ROUND_OFF = 1e-14
"""Of a sum, relative to its terms."""
_MOST_BLUR = 1e-8
"""Of a variable. Without this cap, a point that runs away would seem to converge."""
_FLAT = 1e-10
"""Curvature below this share of a player's largest derivative is lost in the factorization."""
_WEAK = 1e-6
"""A limit with a smaller multiplier does not hold a player, who may leave it at no cost."""
_FIRM = 1e4
"""Nor does one whose multiplier is not this far above its distance: both may tend to zero."""
_CERTAIN = 1e-7
"""Multipliers prove a conflict if their pulls cancel to this share of the violation they weigh."""


def residuals(model: Model, point: Point) -> tuple[Array, Array]:
    """Of each seat's stationarity, and of each row."""
    xp, n = model.engine.xp, model.layout.n
    dual = point.gradients + model.at_seats(model.box.net(point.z))
    primal = point.c - point.v[n:]
    return xp.where(model.at_seats(model.held), 0.0, dual), xp.where(model.held[n:], 0.0, primal)


def weights(model: Model, units: Units) -> tuple[Array, Array]:
    """What makes those residuals comparable."""
    return 1 / take(units.players, model.layout.seat_owners), 1 / units.lengths[model.layout.n :]


def gaps(model: Model, units: Units, point: Point) -> Array:
    """Each limit's distance times its multiplier, which the barrier holds at mu."""
    return model.box.distance(point.v) * point.z / units.costs


class Errors(NamedTuple):
    dual: Scalar
    primal: Scalar
    total: Scalar


def scaled_errors(model: Model, units: Units, point: Point, entries: Array) -> Errors:
    engine, (dual, primal) = model.engine, residuals(model, point)
    of_seats, of_rows = weights(model, units)
    blur = _ROUND_OFF * _pulls(model, entries, point.y, model.box.net(point.z))
    dual = engine.largest((abs(dual) - blur) * of_seats)
    primal = engine.largest((abs(primal) - _ROUND_OFF * abs(point.c)) * of_rows)
    gap = gaps(model, units, point) - _ROUND_OFF * abs(point.v) * point.z / units.costs
    gap = engine.largest(gap)
    return Errors(dual, primal, engine.xp.maximum(engine.xp.maximum(dual, primal), gap))


def sizes(model: Model, gradients: Array, entries: Array, y: Array) -> Array:
    """Each player's largest first or second derivative."""
    xp, algebra = model.engine.xp, model.algebra
    slopes = xp.where(model.at_seats(model.held), 0.0, abs(gradients))
    slopes = slopes + algebra.times(model.layout.pulls, abs(entries), abs(y))
    return algebra.by_player(xp.maximum(slopes, algebra.row_norms(model.layout.hessian, entries)))


def units_for(model: Model, sizes: Array, entries: Array) -> Units:
    """They bring each player's derivatives, and each row's, to a moderate size."""
    xp, options, layout = model.engine.xp, model.options, model.layout
    most, largest = options.nlp_scaling_max_gradient, 1 / options.nlp_scaling_min_value
    players = xp.where(sizes > 0, sizes / xp.clip(sizes, 1.0, max(most, 1.0)), 1.0)
    players = xp.clip(players, _SMALLEST_UNIT, largest)
    rows = xp.fmin(xp.fmax(model.algebra.row_norms(layout.jacobian, entries) / most, 1.0), largest)
    if options.nlp_scaling_method == "none":
        players, rows = xp.ones(len(players)), xp.ones(layout.m)
    lengths = xp.concatenate([np.ones(layout.n), rows])
    return Units(players, model.by_owner(players, players.min()), lengths)


def answer_at(model: Model, point: Point, mu: Scalar) -> Answer:
    xp, n = model.engine.xp, model.layout.n
    reaction = -take(point.gradients, model.layout.first_seats)
    z = xp.where(model.held[:n] & xp.isfinite(reaction), reaction, model.box.net(point.z)[:n])
    violation = model.engine.largest(row_excess(model.engine, model, point.c, 1.0)[0])  # type: ignore[arg-type]
    return Answer(point.v[:n], point.costs, point.c, point.y, z, mu, 1.0, violation, 0, np.inf)


def relative_violation(model: Model, answer: Answer) -> Scalar:
    return row_excess(model.engine, model, answer.c, 1.0)[1]  # type: ignore[arg-type]


def first_order_errors(model: Model, answer: Answer, gradients: Array, entries: Array) -> Array:
    """Each player's stationarity and complementarity, with no slack or unit, over its terms."""
    xp, layout, algebra = model.engine.xp, model.layout, model.algebra
    z = xp.where(model.held[: layout.n], 0.0, answer.z)
    dual = xp.where(model.at_seats(model.held), 0.0, abs(gradients + model.at_seats(z)))
    blur = xp.minimum(_ROUND_OFF * abs(answer.x), _MOST_BLUR)
    dual = dual - algebra.times(layout.hessian, abs(entries), blur)
    multipliers, room = _limits_met(model, answer)
    slackness = multipliers * xp.minimum(abs(room), 1.0)
    of_rows = xp.where(_binds(model), slackness[layout.n :], 0.0).max(axis=1, initial=0.0)
    errors = xp.maximum(algebra.by_player(xp.maximum(dual, model.at_seats(slackness))), of_rows)
    return errors / xp.maximum(algebra.by_player(_pulls(model, entries, answer.y, z)), 1.0)


def active_limits(
    model: Model, answer: Answer, gradients: Array, entries: Array, margin: float = 1.0
) -> Array:
    """Over x and y: the equalities, and the limits whose multiplier exceeds their distance."""
    xp, layout = model.engine.xp, model.layout
    units = units_for(model, sizes(model, gradients, entries, answer.y), entries).costs
    norms = xp.concatenate([np.ones(layout.n), model.algebra.row_norms(layout.jacobian, entries)])
    multipliers, room = _limits_met(model, answer)
    pull = multipliers * norms
    holds = (pull * norms > margin * units * room) & (pull > _WEAK * xp.minimum(units, 1.0))
    return ~model.box.free | holds


def would_move(model: Model, answer: Answer, gradients: Array, entries: Array) -> Array:
    """For each player, whether its cost curves down along the limits that hold it."""
    xp, n = model.engine.xp, model.layout.n
    active = active_limits(model, answer, gradients, entries, _FIRM)
    idle = xp.concatenate([active[:n], ~active[n:]])
    size = sizes(model, gradients, entries, answer.y)
    units = units_for(model, size, entries)
    slight = model.options.saddle_curvature_tol * xp.minimum(units.players, 1.0) + _FLAT * size
    diagonal = xp.where(idle, 1.0, model.by_owner(slight, 0.0) * (np.arange(len(idle)) < n))
    own = OwnProblems(model.algebra.without(entries, idle), diagonal, units)
    return shifts_for(model, own, xp.zeros(len(size))) > 0


def proves_conflict(model: Model, answer: Answer, entries: Array) -> Flag:
    """Whether the multipliers are Farkas's proof that the linearized rows cannot all be met."""
    engine, layout = model.engine, model.layout
    xp, (lower, upper, row_lower, row_upper), x = engine.xp, model.limits, answer.x
    # Each player's copy of a latent row counts, so that its pull cancels that of its own rows.
    pull = model.algebra.transpose_times(layout.jacobian, entries, answer.y)
    missed = xp.where(answer.y == 0, 0.0, answer.c - xp.where(answer.y > 0, row_upper, row_lower))
    reach = xp.minimum(xp.where(pull > 0, x - lower, upper - x), xp.maximum(abs(x), 1.0) / _CERTAIN)
    return engine.dot(answer.y, missed) > 2 * engine.dot(abs(pull), reach)


def _limits_met(model: Model, answer: Answer) -> tuple[Array, Array]:
    """Over x and c: the size of each inequality's multiplier, and the distance to its limit."""
    xp, (lower, upper, row_lower, row_upper) = model.engine.xp, model.limits
    values, multipliers = xp.concatenate([answer.x, answer.c]), xp.concatenate([answer.z, answer.y])
    lower, upper = xp.concatenate([lower, row_lower]), xp.concatenate([upper, row_upper])
    room = xp.where(multipliers > 0, upper - values, values - lower)
    return xp.where(model.box.free, abs(multipliers), 0.0), room


def _pulls(model: Model, entries: Array, y: Array, z: Array) -> Array:
    """The size of the multipliers' terms in each seat's stationarity."""
    return model.algebra.times(model.layout.pulls, abs(entries), abs(y)) + abs(model.at_seats(z))


def _binds(model: Model) -> np.ndarray:
    roles = model.layout.roles
    return (roles.row_owners == np.arange(roles.count)[:, None]) | (roles.row_owners == roles.count)
