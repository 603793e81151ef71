"""Newton's equations of the embedding, and Mehrotra's step.

A direction is `growth` times the point itself, plus a rest that leaves tau alone. Since the
residuals are homogeneous, c and h then enter only through them. With K = [[P, M'], [M, -W W]],

    K rest + growth (residual - 2 s) = force
    growth gap - residual_x' rest_x + residual_z' rest_z = balance

All the terms vanish at a solution, and so does the harm that the shift of K can do.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nlpfilter.conic.method import kkt
from nlpfilter.conic.method.equilibration import Scaled
from nlpfilter.conic.method.program import Algebra
from nlpfilter.engine import Array, Engine, Flag, Scalar, no
from nlpfilter.linalg.refinement import ROUND_OFF

_BEARABLE = 1e-2
"""The share of a residual by which a direction may miss its equation. Errors are in this unit."""
_CALM, _POOR, _RUINOUS = 0.3, 30.0, 1000.0
"""Above these errors the next shift changes, the matrix is factored again, and pivoting starts."""
_MOST_CORRECTIONS, _FALL = 8, 0.7
_ROOM = 1e-2
"""The share of its depth in a cone by which s may be moved to spare a correction."""
_MARGIN, _LEAST_MARGIN = 0.1, 1e-4
_LEAST_SIZE, _LEAST_RATIO = 1e-3, 1e-8
"""Of x and of z, beside tau and beside each other, where their sizes set a scale."""


class Point(NamedTuple):
    unknowns: Array
    """x, y and z."""
    s: Array
    tau: Scalar
    kappa: Scalar


class Iterate(NamedTuple):
    point: Point
    product: Array
    """Of the matrix with the unknowns."""
    residual: Array
    gap: Scalar
    """s'z + tau kappa."""
    mu: Scalar


class Stride(NamedTuple):
    """The step that led to a point."""

    length: Scalar
    norm: Scalar
    used: kkt.Care
    care: kkt.Care
    """For the next factorization."""
    corrections: Scalar


class _System(NamedTuple):
    factored: kkt.Factored
    column: Array
    row: Array
    """The coefficients of the growth in the first equation, and of the rest in the second."""
    response: Array
    """The rest that goes with a growth of 1."""
    pivot: Scalar
    weights: Array
    """One over the error that each equation can bear."""


class _Solution(NamedTuple):
    rest: Array
    growth: Scalar
    pull: Array
    """W W rest_z."""
    slip: Array
    """For each cone, the multiple of w that s takes up of what the equations miss."""
    miss: Array
    error: Scalar
    corrections: Scalar
    first_error: Scalar
    blames_shift: Flag
    """The error before any correction, and whether the shift explains most of that."""


class _Direction(NamedTuple):
    change: Point
    scaled_s: Array
    scaled_z: Array
    approach: Scalar
    """One over the longest step."""
    solution: _Solution


class _Trials(NamedTuple):
    care: kkt.Care
    """For the next one."""
    count: Scalar
    best: tuple[Point, Stride]
    error: Scalar


def evaluate(algebra: Algebra, program: Scaled, point: Point) -> Iterate:
    engine = algebra.engine
    product = algebra.times(program.matrix, point.unknowns)
    residual = product + point.tau * program.data.costs + algebra.padded(point.s)
    gap = engine.dot(point.s, algebra.in_cones(point.unknowns)) + point.tau * point.kappa
    return Iterate(point, product, residual, gap, gap / (engine.size(algebra.cones.count) + 1))


def step(
    algebra: Algebra,
    program: Scaled,
    now: Iterate,
    last: Stride,
    fraction: Scalar,
    centre: Flag,
    gained: Flag,
) -> tuple[Point, Stride]:
    """Factor until the direction is accurate, and go along the best one that was found.

    While the iterates have `gained`, a poor direction is still better than the cost of pivoting.
    """
    engine = algebra.engine

    def attempt(trials: _Trials) -> tuple[_Trials, None, Flag]:
        care, count = trials.care, trials.count + 1
        system = _linearize(algebra, program, now, care)
        is_wary = engine.some(count > 1, last.corrections > 0)
        direction = _mehrotra(algebra, program, now, system, centre, is_wary)
        solution = direction.solution
        is_best = engine.some(count == 1, solution.error < trials.error)
        best = engine.cond(
            is_best,
            lambda: _moved(engine, now.point, direction, fraction, care),
            lambda: trials.best,
        )
        error = engine.smaller(solution.error, trials.error)
        other = kkt.other_care(algebra, care, count, solution.blames_shift)
        will_do = engine.every(gained, count > 1, care.threshold == 0, error < _RUINOUS)
        finished = engine.some(error < _POOR, will_do, count == kkt.MOST_TRIALS)
        return _Trials(other, count, best, error), None, finished

    return engine.retry(attempt, _Trials(last.care, 0, (now.point, last), np.inf))[0].best


def _moved(
    engine: Engine, point: Point, direction: _Direction, fraction: Scalar, care: kkt.Care
) -> tuple[Point, Stride]:
    """The nearer a whole step comes to fitting, the nearer to the boundary it may end."""
    solution, short = direction.solution, 1 - 1 / engine.larger(1.0, direction.approach)
    fraction = engine.larger(fraction, 1 - engine.larger(_LEAST_MARGIN, _MARGIN * short))
    length = 1 / engine.larger(1.0, direction.approach / fraction)
    following = kkt.next_care(engine, care, solution.first_error < _CALM, solution.blames_shift)
    norm = engine.norm(solution.rest) / point.tau
    return (
        Point(*(old + length * new for old, new in zip(point, direction.change, strict=True))),
        Stride(length, norm, care, following, solution.corrections),
    )


def _mehrotra(
    algebra: Algebra, program: Scaled, now: Iterate, system: _System, centre: Flag, is_wary: Flag
) -> _Direction:
    """Predict how far mu can fall, and aim at that. With `centre`, aim at mu as it is."""
    engine, xp, cones = algebra.engine, algebra.xp, algebra.cones
    aim = partial(engine.shared(partial(_direction, algebra)), program, now, system)
    predictor = aim(np.float64(1), xp.zeros(algebra.m), np.float64(0), is_wary)
    left = 1 - 1 / engine.larger(1.0, predictor.approach)
    sigma, trust = engine.choose(centre, (1.0, 0.0), (left * left * left, 1.0))
    second_order = trust * cones.product(predictor.scaled_s, predictor.scaled_z)
    of_tau, target = trust * predictor.change.tau * predictor.change.kappa, sigma * now.mu
    return aim(1 - sigma, cones.shifted(second_order, -target), of_tau - target, np.True_)


def _linearize(algebra: Algebra, program: Scaled, now: Iterate, care: kkt.Care) -> _System:
    engine, point = algebra.engine, now.point
    x_size, z_size = map(engine.norm, algebra.halves(point.unknowns))
    least = _LEAST_SIZE * point.tau + _LEAST_RATIO * (x_size + z_size)
    x_size, z_size = x_size + least, z_size + least
    scaling = algebra.cones.scaling(point.s, algebra.in_cones(point.unknowns))
    tilt = z_size / x_size
    factored = kkt.factor(algebra, program.data.entries, scaling, care, tilt)
    column = now.residual - algebra.padded(2 * point.s)
    row = algebra.by_half(1.0, -1.0) * now.residual
    response = kkt.solve(algebra, factored, -column)

    def bearable(residual: Array, own: Scalar, other: Scalar) -> Scalar:
        """A small share of the residual, or of one that would matter as much as mu does."""
        return (
            _BEARABLE * engine.larger(engine.norm(residual), now.mu / own) + 10 * ROUND_OFF * other
        )

    dual, primal = algebra.halves(now.residual)
    weights = algebra.by_half(
        1 / bearable(dual, x_size, z_size), 1 / bearable(primal, z_size, x_size)
    )
    pivot = now.gap - engine.dot(row, response)
    return _System(factored, column, row, response, pivot, weights)


def _direction(
    algebra: Algebra,
    program: Scaled,
    now: Iterate,
    system: _System,
    cut: Scalar,
    excess: Array,
    tau_excess: Scalar,
    is_checked: Flag,
) -> _Direction:
    """Remove the share `cut` of the residuals, and bring the products to minus their excess."""
    engine, cones, scaling = algebra.engine, algebra.cones, system.factored.scaling
    unknowns, s, tau, kappa = now.point
    quotient = cones.over_middle(scaling, excess)
    release = s + cones.scaled(scaling, quotient)
    balance = (cut - 1) * now.gap - engine.total(cones.split(excess)[0]) - tau_excess
    force = algebra.padded(release) - cut * now.residual
    solution = _solve(algebra, program, system, force, balance, is_checked)
    growth = solution.growth
    change = Point(
        unknowns=growth * unknowns + solution.rest,
        s=cones.spread(solution.slip) * scaling.w - release - growth * s - solution.pull,
        tau=growth * tau,
        kappa=-(1 + growth) * kappa - tau_excess / tau,
    )
    scaled_z = growth * scaling.middle + cones.scaled(scaling, algebra.in_cones(solution.rest))
    scaled_s = cones.shifted(-scaling.middle - quotient - scaled_z, solution.slip / scaling.eta)
    approach = engine.larger(
        engine.larger(-growth, -change.kappa / kappa),
        engine.larger(cones.approach(scaling, scaled_s), cones.approach(scaling, scaled_z)),
    )
    return _Direction(change, scaled_s, scaled_z, approach, solution)


def _solve(
    algebra: Algebra,
    program: Scaled,
    system: _System,
    force: Array,
    balance: Scalar,
    is_checked: Flag,
) -> _Solution:
    """By the factors of the shifted matrix, and corrections until the error is bearable."""
    engine, cones, factored = algebra.engine, algebra.cones, system.factored
    scaling = factored.scaling

    @engine.shared
    def unchecked(force: Array, balance: Scalar) -> _Solution:
        rest = kkt.solve(algebra, factored, force)
        growth = (balance + engine.dot(system.row, rest)) / system.pivot
        rest = rest + growth * system.response
        pull, no_slip = cones.scaled_twice(scaling, algebra.in_cones(rest)), 0 * scaling.eta
        return _Solution(
            rest, growth, pull, no_slip, force, np.float64(0), 0, np.float64(0), np.False_
        )

    @engine.shared
    def checked(found: _Solution) -> _Solution:
        effect = algebra.times(program.matrix, found.rest) + found.growth * system.column
        miss = found.miss - effect + algebra.padded(found.pull)
        # W W magnifies round-off along w, but there s has room to spare.
        slip = cones.along_w(scaling, algebra.in_cones(miss), _ROOM)
        miss = miss - algebra.padded(cones.spread(slip) * scaling.w)
        return found._replace(slip=slip, miss=miss, error=engine.norm(system.weights * miss))

    def correct(state: tuple[_Solution, Flag]) -> tuple[_Solution, Flag]:
        last = state[0]
        more = checked(unchecked(last.miss, np.float64(0)))
        new = last._replace(
            rest=last.rest + more.rest,
            growth=last.growth + more.growth,
            pull=last.pull + more.pull,
            slip=last.slip + more.slip,
            miss=more.miss,
            error=more.error,
            corrections=last.corrections + 1,
        )
        falls = engine.every(new.error < _FALL * last.error, new.corrections < _MOST_CORRECTIONS)
        return engine.cond(new.error < last.error, lambda: new, lambda: last), falls

    def corrected() -> _Solution:
        found, by_shift = checked(first), engine.norm(system.weights * factored.shifts * first.rest)
        found = found._replace(first_error=found.error, blames_shift=found.error < 2 * by_shift)
        done = lambda state: no(engine.every(state[1], state[0].error > 1))
        return engine.recur(correct, done, (found, np.True_))[0]

    first = unchecked(force, balance)
    return engine.cond(is_checked, corrected, lambda: first)
