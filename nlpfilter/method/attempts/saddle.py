"""Leaving a point that meets the first-order conditions but is no minimum."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar, no
from nlpfilter.method import newton
from nlpfilter.method.answer import PROMISED_ERROR
from nlpfilter.method.inertia import NO_SHIFTS, factor_with_correct_inertia
from nlpfilter.method.newton import Direction
from nlpfilter.method.optimality import iterate_at, only_free
from nlpfilter.method.state import Answer, Grade, Iterate, Method, State

_UNMOVED = 1e-8
"""A variable that ends within this many units of its start may be held there by a symmetry."""
_CLEAR_FALL = 1e-7
"""The objectives of two solves of one point differ by a smaller share than this."""
_SLOW = 1e-2
"""Where the curvature is positive, Newton's last step leaves a smaller share of the error."""
_FLAT = 1e-3
"""Curvature below this share of the Hessian's size may be outweighed by higher derivatives."""
_FEW_ROUNDS = 2
"""Without a shift, zero curvature stands out at once."""
_DIRECTIONS = 4
"""Of the directions in which a product of variables is flat, only every second leads down."""
_LENGTHS = np.array([1.0, -1.0, 10.0, -10.0])
"""Over `saddle_step`. A high power shows only further away."""


class Exit(NamedTuple):
    """A point a short way downhill from a solution, if one was found."""

    x: Array
    found: Flag
    evaluations: Scalar


def is_suspected(method: Method, first: State, last: State, warm: Flag) -> Flag:
    """A shifted matrix hints at negative curvature, and slow convergence at none.

    Nor need there be a sign of either in a variable that never moved.
    """
    engine, n, box = method.engine, method.model.layout.n, method.form.box
    start, end = first.iterate, last.iterate
    moves = abs(end.point.v - start.point.v) / box.unit
    unmoved = engine.largest(engine.xp.where(box.free, _UNMOVED - moves, 0.0)[:n]) > 0
    slow = engine.every(
        no(method.model.traits.quadratic), end.errors.total > _SLOW * last.last_error
    )
    # Where x has changed and f has not, the problem is one of feasibility alone.
    has_objective = (end.point.f != start.point.f) | (engine.norm(moves[:n]) < _UNMOVED)
    return has_objective & engine.some(last.shifts.hessian > 0, no(warm) & (unmoved | slow))


def escape(method: Method, state: State) -> Exit:
    """Look for a way down from a solution.

    The matrix is barely positive along the constraints, so inverse iteration with it finds the
    direction of least curvature. Where that is about zero, only the values can tell.
    """
    engine, options, layout = method.engine, method.options, method.model.layout
    iterate, mu, unit = _as_answered(method, state), method.mu_floor, method.form.box.unit
    n, still, noise = layout.n, 0 * iterate.y, engine.noise(len(unit))
    x, diagonal = iterate.point.v[:n], newton.barrier_diagonal(method, iterate, mu)
    hessian, _ = newton.lagrangian_hessian(method, iterate, state.memory)
    force = lambda w: Direction(only_free(method, w / (engine.norm(w) * unit)), still)
    before = NO_SHIFTS._replace(last_hessian=state.shifts.last_hessian)
    found = factor_with_correct_inertia(method, iterate, hessian, mu, before, force(noise))
    rounds = engine.choose(found.shifts.hessian > 0, options.saddle_iter, _FEW_ROUNDS)
    # Errors in the multipliers show as curvature, in proportion to the Hessian's size.
    bend = layout.hessian_times(hessian, (noise * unit)[:n]) * unit[:n]
    size = engine.larger(engine.norm(bend), 1.0)

    def refine(now: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        return now[0] + 1, newton.solve(method, found.system, force(now[1])).v / unit

    def look(now: tuple[Scalar, Scalar]) -> tuple[tuple[Scalar, Scalar], Exit, Flag]:
        turn, spent = now
        seed = engine.scrambled(len(unit), turn)
        _, w = engine.recur(refine, lambda now: now[0] >= rounds, (0, seed))
        w = w / engine.norm(w[:n])
        v = w * unit
        bent = engine.dot(v[:n], layout.hessian_times(hessian, v[:n])) + engine.dot(diagonal, v * v)
        curvature = bent / (size * engine.dot(w[:n], w[:n]))
        negative = curvature < -options.saddle_curvature_tol
        flat = engine.every(no(method.model.traits.quadratic), no(negative), curvature < _FLAT)

        length = options.saddle_step * engine.larger(engine.norm(w[:n] * x / unit[:n]), 1.0)
        step = engine.choose(engine.dot(iterate.gradient, v) > 0, -length, length) * v[:n]
        exit = engine.cond(
            flat, lambda: _lower_along(method, iterate, step), lambda: Exit(x + step, negative, 0)
        )
        exit = exit._replace(evaluations=spent + exit.evaluations)
        finished = engine.some(exit.found, no(flat), turn + 1 == _DIRECTIONS)
        return (turn + 1, exit.evaluations), exit, finished

    return engine.cond(
        found.sound, lambda: engine.retry(look, (0, 0))[1], lambda: Exit(x, np.False_, 0)
    )


def set_aside(saddle: Answer) -> Answer:
    """The saddle as the best point so far, which gives way to any that is clearly lower."""
    return saddle._replace(grade=Grade.FEASIBLE, merit=_clearly_below(saddle))


def is_outdone(engine: Engine, saddle: Answer, best: Answer) -> Flag:
    """A point may be lower just by what its violation is worth."""
    worth = engine.norm1(saddle.y) * best.violation
    return best.f + worth < _clearly_below(saddle)


def _clearly_below(saddle: Answer) -> Scalar:
    return saddle.f - _CLEAR_FALL * (abs(saddle.f) + 1 / saddle.objective_weight)


def _as_answered(method: Method, state: State) -> Iterate:
    """Where f has no slope the answer has no multipliers, and the iterate's would hide a fall."""
    engine, old = method.engine, state.iterate
    least = method.mu_floor * method.form.box.present / old.point.distance
    y, z = engine.choose(engine.norm(old.gradient) == 0, (0 * old.y, least), (old.y, old.z))
    return iterate_at(method, old.point, old.gradients, y, z)


def _lower_along(method: Method, iterate: Iterate, step: Array) -> Exit:
    """Look for a lower Lagrangian on the line."""
    engine, form, point, n = method.engine, method.form, iterate.point, len(step)
    y = form.row_weights * iterate.y
    least_fall = PROMISED_ERROR * engine.larger(abs(point.objective), 1.0)

    def attempt(index: Scalar) -> tuple[Scalar, Exit, Flag]:
        x = point.v[:n] + engine.xp.asarray(_LENGTHS)[index] * step
        x = form.box.held(engine, engine.xp.concatenate([x, point.v[n:]]))[:n]
        f, c = method.model.functions.values(x)
        fall = form.objective_weight * (point.f - f) + engine.dot(y, point.c - c)
        lower = (fall > least_fall) & (fall < np.inf)
        return index + 1, Exit(x, lower, index + 1), lower | (index + 1 == len(_LENGTHS))

    return engine.retry(attempt, 0)[1]
