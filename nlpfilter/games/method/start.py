"""The first iterate of an attempt."""

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.games.method import conditions
from nlpfilter.games.method.state import Model, Point, Units, point_at
from nlpfilter.model.standard import Guess

COLD_MU = 1.0
_SPREAD = 10.0


def first_point(model: Model, guess: Guess, turn: Scalar) -> tuple[Point, Units, Scalar]:
    """A point on which every gap is at least mu, the units that suit it, and that mu."""
    engine, options, box, layout = model.engine, model.options, model.box, model.layout
    xp, n, warm = engine.xp, layout.n, guess.warm
    widest = options.bound_frac * box.width
    within = lambda room, most: xp.minimum(room, most) * box.present
    v = xp.concatenate([guess.x, xp.zeros(layout.m)])
    push = options.bound_push * xp.maximum(abs(box.offset), 1.0)
    x = box.held(engine, v, within(push, widest) * ~warm)[:n]

    y = _consistent(model, xp.where(warm & ~model.held[n:], guess.y, 0.0))
    costs, c, gradients = model.functions.values(x, y)
    entries = model.algebra.without(model.functions.entries(x, y), model.held)
    units = conditions.units_for(model, conditions.sizes(model, gradients, entries, y), entries)
    # One mu gives equal rows of two players equal multipliers, which no equilibrium may have.
    spread = _SPREAD ** (scatter(model, layout.m, turn) - 1)
    units = units._replace(costs=units.costs * xp.concatenate([np.ones(n), spread]))
    v = box.held(engine, xp.concatenate([x, xp.where(model.held[n:], 0.0, c)]))
    z = xp.maximum(box.split(xp.concatenate([xp.where(warm, guess.z, 0.0), y])), 0.0)

    error = conditions.scaled_errors(model, units, Point(v, y, z, costs, c, gradients), entries)
    warm_mu = xp.clip(options.warm_start_mu_factor * error.total, 1e-2 * options.tol, COLD_MU)
    mu = engine.choose(warm, warm_mu, COLD_MU)
    # A limit that pulls keeps its multiplier, and gives way. Any other keeps its distance.
    room = mu * units.costs / xp.maximum(z, xp.sqrt(mu) * units.costs / units.lengths)
    is_slack = np.arange(len(v)) >= n
    room = within(room, xp.where(is_slack, widest * 0.25 / options.bound_frac, widest))
    v = box.held(engine, v, room * (warm | is_slack))
    z = xp.maximum(z, mu * units.costs / box.distance(v)) * box.present
    return point_at(model, v, y, z), units, mu


def scatter(model: Model, size: int, turn: Scalar) -> Array:
    """Numbers from -1 to 1 that differ at each turn. At turn 0 all are 1."""
    return model.engine.xp.cos(np.pi * turn * (0.6 + 0.4 * model.engine.noise(size)))


def _consistent(model: Model, y: Array) -> Array:
    """Where one Lagrangian serves both players, their latent multipliers must be opposite."""
    layout, roles = model.layout, model.layout.roles
    if not layout.is_symmetric:
        return y
    copies = roles.is_latent & (roles.row_owners == 1)
    return model.engine.xp.where(copies, -y[layout.first_rows[roles.stacked - roles.count]], y)
