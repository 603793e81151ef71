"""One iteration: choose mu, make each player convex, find Newton's step, and search along it.

The shifts tie each player to where it stands. So the step is Newton's for a nearby game, in which
each has a convex problem, and it always lowers that game's residual. The search tests this.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.games.method import conditions
from nlpfilter.games.method.conditions import Errors
from nlpfilter.games.method.curvature import OwnProblems, shifts_for
from nlpfilter.games.method.start import COLD_MU
from nlpfilter.games.method.state import Model, Point, State, Stride, Units, point_at
from nlpfilter.method.state import BLOCKED

_CENTRING = 0.1
"""After a whole step, mu is at most this share of the mean gap."""
_LAG = 1e-2
"""mu stays above this share of the error, or the iterates would cling to the limits."""
_MOST_TRIALS = 6
_RISE, _FADING = 100.0, 0.9
"""The residual may rise by this factor, but only up to a ceiling that falls with each iteration."""
_SHORT, _LONG = 0.05, 0.3
"""A shorter step raises the damping, and a longer one lowers it."""
_FIRST_DAMPING, _MORE, _LESS = 1e-3, 10.0, 0.2
_OF_ROWS = 1e-2
"""The multipliers' share of the damping."""
_ARMIJO = 1e-4
_FLAT = 1e-9
"""Curvature that is no more negative than this needs no shift."""
_LEAST_DAMPING, _MOST_DAMPING = 1e-20, 1e12


class _Direction(NamedTuple):
    v: Array
    y: Array
    z: Array


class _Found(NamedTuple):
    point: Point
    stride: Stride
    ceiling: Scalar
    accepted: Flag


def step(model: Model, units: Units, state: State, entries: Array, errors: Errors) -> State:
    engine, point = model.engine, state.point
    mu, barrier = _next_mu(model, units, state, errors), _barrier_diagonal(model, point)
    slight = _FLAT * units.costs * (np.arange(len(barrier)) < model.layout.n)
    shifts = shifts_for(model, OwnProblems(entries, barrier + slight, units), state.shifts)
    deferring = engine.xp.where(shifts > 0, shifts, state.deference * shifts.max())

    def attempt(damping: Scalar) -> tuple[Scalar, _Found, Flag]:
        ties = _ties(model, units, deferring, damping)
        direction, singular, path = _newton(model, units, point, entries, barrier, ties, mu)
        found = _search(model, units, state, direction, ties, mu, singular)
        found = found._replace(stride=found.stride._replace(path=path))
        damping = engine.choose(found.accepted, damping, _raised(model, damping))
        return damping, found, found.accepted | (damping > _MOST_DAMPING)

    damping, found = engine.retry(attempt, state.damping)
    length = engine.smaller(found.stride.primal, found.stride.dual)
    damping = engine.first(
        (length < _SHORT, _raised(model, damping)),
        (length < _LONG, damping),
        (damping < _LEAST_DAMPING, 0.0),
        otherwise=damping * _LESS,
    )
    ledger = state.ledger._replace(
        iteration=state.ledger.iteration + 1,
        evaluations=state.ledger.evaluations + found.stride.trials,
    )
    ceiling = _FADING * found.ceiling
    moved = state._replace(
        point=found.point, mu=mu, shifts=shifts, damping=damping, ceiling=ceiling,
        stride=found.stride, ledger=ledger,
    )  # fmt: skip
    return engine.choose(found.accepted, moved, state._replace(outcome=BLOCKED))


def _next_mu(model: Model, units: Units, state: State, errors: Errors) -> Scalar:
    """A share of the mean gap that is smaller after a long step, but never far below the error."""
    engine, options = model.engine, model.options
    mean = engine.total(conditions.gaps(model, units, state.point)) / engine.larger(
        model.box.count, 1.0
    )
    length = engine.smaller(state.stride.primal, state.stride.dual)
    length = engine.choose(state.stride.trials == 0, 1.0, length)
    share = engine.larger((1 - length) ** 2, engine.smaller(_CENTRING, engine.xp.sqrt(mean)))
    lag = engine.smaller(_LAG * engine.larger(errors.dual, errors.primal), COLD_MU)
    floor = 0.1 * engine.smaller(options.tol, errors.total)
    return engine.larger(share * mean, engine.larger(lag, floor))


def _raised(model: Model, damping: Scalar) -> Scalar:
    return model.engine.larger(damping * _MORE, _FIRST_DAMPING)


def _barrier_diagonal(model: Model, point: Point) -> Array:
    """Over x and y, without the rows' sign: what the bounds and slacks leave once eliminated."""
    xp, box, n = model.engine.xp, model.box, model.layout.n
    stiffness = box.diagonal(point.z / box.distance(point.v))
    of_rows = xp.where(box.free[n:], 1 / stiffness[n:], 0.0)
    return xp.where(model.held, 1.0, xp.concatenate([stiffness[:n], of_rows]))


def _ties(model: Model, units: Units, shifts: Array, damping: Scalar) -> Array:
    """Over x and y: how strongly each is tied to its present value. Latent ones follow the rest."""
    n, xp = model.layout.n, model.engine.xp
    of_variables = (model.by_owner(shifts + damping, 0.0) * units.costs)[:n]
    of_rows = _OF_ROWS * damping * (units.lengths * units.lengths / units.costs)[n:]
    return xp.concatenate([of_variables, -of_rows * ~model.layout.roles.is_latent])


def _newton(
    model: Model,
    units: Units,
    point: Point,
    entries: Array,
    barrier: Array,
    ties: Array,
    mu: Scalar,
) -> tuple[_Direction, Flag, Scalar]:
    xp, box, n = model.engine.xp, model.box, model.layout.n
    distance = box.distance(point.v)
    recentring = mu * units.costs * box.present / distance - point.z
    pull = box.net(recentring)
    dual, primal = conditions.residuals(model, point)
    rhs = -model.algebra.paired(dual + model.at_seats(pull), primal + barrier[n:] * pull[n:])
    signs = np.repeat([1.0, -1.0], [n, model.layout.m])
    solution, singular, path = model.algebra.newton(entries, signs * barrier + ties, rhs)
    dv = xp.concatenate([solution[:n], barrier[n:] * (solution - pull)[n:]])
    dz = recentring - point.z / distance * box.along(dv)
    return _Direction(dv, solution[n:], dz), singular, path


def _search(
    model: Model, units: Units, state: State, direction: _Direction, ties: Array, mu: Scalar,
    singular: Flag,
) -> _Found:  # fmt: skip
    """First the longest primal and dual steps, each on its own; then one length, ever shorter."""
    engine, box, point, n = model.engine, model.box, state.point, model.layout.n
    xp, weights = engine.xp, model.algebra.paired(*conditions.weights(model, units))

    def residual(trial: Point) -> Scalar:
        moved = xp.concatenate([(trial.v - point.v)[:n], trial.y - point.y])
        tied = weights * (model.algebra.paired(*conditions.residuals(model, trial)) + ties * moved)
        gaps = conditions.gaps(model, units, trial) - mu * box.present
        return xp.sqrt(engine.dot(tied, tied) + engine.dot(gaps, gaps))

    share = engine.larger(model.options.tau_min, 1 - mu)
    longest = lambda falls: share / engine.larger(engine.largest(falls), share)
    primal = longest(-box.along(direction.v) / box.distance(point.v))
    dual = longest(-direction.z / xp.where(box.present > 0, point.z, 1.0))
    before = residual(point)
    ceiling = engine.larger(before, engine.smaller(state.ceiling, _RISE * before))
    reach = engine.norm(direction.v[:n]) / engine.larger(engine.norm(point.v[:n]), 1.0)

    def try_next(last: _Found) -> _Found:
        _, a, b, trials, _ = last.stride
        shorter = engine.smaller(a, b) * engine.choose(a > 2 * b, 1.0, 0.5)
        a, b = engine.choose(trials == 0, (a, b), (shorter, shorter))
        v = box.held(engine, point.v + a * direction.v)
        trial = point_at(model, v, point.y + b * direction.y, point.z + b * direction.z)
        # Far from the point, a flat residual says nothing: there it has to fall.
        reference = engine.choose(a * reach <= 1, ceiling, before)
        falls = residual(trial) <= (1 - _ARMIJO * engine.smaller(a, b)) * reference
        stride = last.stride._replace(primal=a, dual=b, trials=trials + 1)
        return _Found(trial, stride, ceiling, falls & xp.isfinite(engine.total(trial.costs)))

    done = lambda now: engine.some(now.accepted, singular, now.stride.trials >= _MOST_TRIALS)
    first = _Found(point, Stride(engine.norm(direction.v), primal, dual), ceiling, np.False_)
    return engine.recur(try_next, done, first)
