"""Chord steps: where Newton's method contracts, its factors are good for another step.

Such a step costs first derivatives and a solve, but no Hessian and no factorization, and it raises
the order of convergence by one (Shamanskii's method). In a curved valley, it regains the floor.
"""

from collections.abc import Callable

import numpy as np

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.journal.record import Move
from nlpfilter.method import barrier, newton
from nlpfilter.method.newton import Course, Direction, negligible_step
from nlpfilter.method.safeguards import free_mu
from nlpfilter.method.state import Iterate, Method, State

_NEARLY_FULL = 0.9
"""After a shorter step, the matrix is a poor guide."""
_SHORTER = 0.5
"""A chord step is tried only if it is below this share of the step before it."""
_FAST = 0.1
"""A chord step earns another if it leaves less than this share of the error."""
_SPARE_DIGITS = 1e-3
"""Of `tol`. They cost little, and keep a solution one in other units too."""
_DONE = -1

_Leg = tuple[State, Course, Scalar]
"""Where a step starts, its course, and its number among the chord steps, or `_DONE`."""


def with_chords(
    method: Method, state: State, course: Course, search: Callable[[State, Course, Flag], State]
) -> State:
    """Search along Newton's course, and then along chords for as long as they contract."""
    engine, origin = method.engine, state.iterate
    # An estimate of the Hessian learns from each step, and needs no evaluation.
    if method.restoring or method.model.functions.hessian is None:
        return search(state, course, np.False_)

    def advance(leg: _Leg) -> _Leg:
        before, followed, count = leg
        after = search(before, followed, count > 0)
        promising = _deserves_another(method, before, after, count)
        after = engine.cond(count > 0, lambda: _as_one_iteration(before, after), lambda: after)
        return engine.cond(
            promising,
            lambda: _next_leg(method, origin, after, followed, count),
            lambda: (after, followed, _DONE),
        )

    return engine.recur(advance, lambda leg: leg[2] == _DONE, (state, course, 0))[0]


def _deserves_another(method: Method, before: State, after: State, count: Scalar) -> Flag:
    engine, options, stride = method.engine, method.options, after.stride
    error = after.iterate.errors.total
    return engine.every(
        no(method.plain),
        count < options.max_chord_steps,
        after.ledger.iteration > before.ledger.iteration,
        engine.some(stride.move == Move.OBJECTIVE, stride.move == Move.FILTER),
        engine.smaller(stride.primal, stride.dual) >= _NEARLY_FULL,
        after.shifts.hessian == 0,
        error < engine.choose(count > 0, _FAST, 1.0) * before.iterate.errors.total,
        error > _SPARE_DIGITS * options.tol,
    )


def _as_one_iteration(before: State, after: State) -> State:
    """The record describes Newton's step, and counts the chords among its trials."""
    trials = before.stride.trials + after.ledger.evaluations - before.ledger.evaluations
    return after._replace(
        stride=before.stride._replace(trials=trials),
        last_error=before.last_error,
        ledger=after.ledger._replace(iteration=before.ledger.iteration),
    )


def _next_leg(method: Method, origin: Iterate, state: State, last: Course, count: Scalar) -> _Leg:
    engine, iterate, mu = method.engine, state.iterate, _chord_mu(method, origin, state)
    distance, z = iterate.point.distance, iterate.z
    # The matrix holds the origin's distances, so the change in z must go by those too.
    aim = distance * (z + (mu * method.form.box.present - z * distance) / origin.point.distance)
    rhs = newton.descent_rhs(method, iterate, mu, aim)
    direction = newton.solve(method, last.system, Direction(rhs, -iterate.point.residual))
    negligible = negligible_step(method, iterate, direction)
    slope = barrier.barrier_slope(method, iterate, mu, direction.v)
    contracts = (last.negligible_step < _SHORTER * negligible) & (negligible < 1)
    return (
        free_mu.with_mu(method, state, engine.choose(contracts, mu, state.barrier.mu)),
        last._replace(
            direction=direction, rhs=rhs, aim=aim, slope=slope, negligible_step=negligible
        ),
        engine.choose(contracts, count + 1, _DONE),
    )


def _chord_mu(method: Method, origin: Iterate, state: State) -> Scalar:
    """A free mu follows Mehrotra's rule, with the step that was taken as its predictor."""
    engine, mu = method.engine, state.barrier.mu
    if not free_mu.is_offered(method):
        return mu
    before, mean = (free_mu.mean_product(method, each) for each in (origin, state.iterate))
    lower = engine.smaller(mu, mean * (mean / (before + barrier.TINY)) ** 2)
    return engine.choose(state.barrier.free, engine.larger(lower, method.mu_floor), mu)
