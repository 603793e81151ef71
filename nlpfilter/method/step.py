"""One iteration, of any phase."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.journal.record import Move
from nlpfilter.method import barrier
from nlpfilter.method.acceptance import Reference
from nlpfilter.method.barrier_update import update_barrier
from nlpfilter.method.direction import newton_direction
from nlpfilter.method.filter import augment
from nlpfilter.method.linesearch import Search, line_search
from nlpfilter.method.newton import Course, Direction
from nlpfilter.method.optimality import iterate_at
from nlpfilter.method.safeguards import (
    chord,
    crawling,
    futility,
    soft_restoration,
    tiny_steps,
    watchdog,
)
from nlpfilter.method.safeguards.retreat import retreat
from nlpfilter.method.state import BLOCKED, Iterate, Method, Point, State, Streaks, Stride, Trial
from nlpfilter.status import Status

NO_MOVE = -1

Follow = Callable[[Method, State, Course], State]
"""A way to get from a direction to the next iterate."""


def step(method: Method, state: State, follow: Follow) -> State:
    """Take one iteration: lower the barrier, find a direction, follow it."""
    state = update_barrier(method, state)
    state, course = newton_direction(method, state)
    return method.engine.cond(
        course.sound,
        lambda: follow(method, state, course),
        lambda: state._replace(outcome=_why_unsound(method, course)),
    )


def search_along(method: Method, state: State, course: Course) -> State:
    return chord.with_chords(method, state, course, partial(_search, method))


def _search(method: Method, state: State, course: Course, optional: Flag) -> State:
    """Search for an acceptable point, bring the multipliers along, and move there.

    An optional step gets one trial, and nothing comes of its failure.
    """
    engine = method.engine
    guard, trusting, reference = watchdog.before_search(method, state, course.slope)
    tiny = tiny_steps.is_tiny(state, course.negligible_step)
    search = line_search(method, state, course, reference, engine.some(trusting, tiny, optional))
    found = search.candidate
    trial, dual = with_multipliers(method, state, course, found.point, found.direction, found.step)
    guard, trial = watchdog.after_search(method, guard, trial, found.judgement, search.shortened)

    soft = engine.every(
        found.judgement.finite, soft_restoration.is_allowed(method, state), no(optional)
    )
    move = kind_of_move(method, search, tiny & no(trusting), trusting, soft)
    stride = stride_of(method, course, search, move, dual)
    retreating = lambda state: engine.cond(
        optional,
        lambda: state,
        lambda: retreat(method, state, found.step, found.judgement.accepted),
    )
    return move_to(method, state._replace(watchdog=guard), trial, stride, reference, retreating)


def kind_of_move(method: Method, search: Search, tiny: Flag, trusting: Flag, soft: Flag) -> Scalar:
    judgement = search.candidate.judgement
    return method.engine.first(
        (tiny & judgement.finite, Move.TINY),
        (judgement.accepted & judgement.by_objective, Move.OBJECTIVE),
        (judgement.accepted, Move.FILTER),
        (trusting, Move.WATCHDOG),
        (soft, Move.SOFT),
        otherwise=NO_MOVE,
    )


def stride_of(method: Method, course: Course, search: Search, move: Scalar, dual: Scalar) -> Stride:
    found = search.candidate
    norm = method.engine.norm(found.direction.v)
    return Stride(move, norm, found.step, dual, search.trials, found.corrections, course.path)


def move_to(
    method: Method,
    state: State,
    trial: Trial,
    stride: Stride,
    reference: Reference,
    or_else: Callable[[State], State],
) -> State:
    """Make the trial the next iterate, if there is a move and the derivatives there are finite."""
    engine, moving = method.engine, stride.move != NO_MOVE
    ledger = state.ledger._replace(evaluations=state.ledger.evaluations + stride.trials)
    state = state._replace(ledger=ledger)
    gradients = engine.cond(
        moving,
        lambda: method.model.functions.gradients(trial.point.v[: method.model.layout.n]),
        lambda: state.iterate.gradients,
    )
    reached = iterate_at(method, trial.point, gradients, trial.y, trial.z)
    useful = engine.cond(
        stride.move == Move.SOFT,
        lambda: soft_restoration.lowers_error(method, state, reached),
        lambda: moving,
    )
    return engine.cond(
        engine.every(useful, reached.errors.total < np.inf),
        lambda: _advance(method, state, reached, stride, reference),
        lambda: or_else(state),
    )


def _advance(
    method: Method, state: State, reached: Iterate, stride: Stride, reference: Reference
) -> State:
    engine, move, streaks = method.engine, stride.move, state.streaks
    filter = engine.cond(
        move == Move.FILTER,
        lambda: augment(method, state.filter, reference.point, reference.mu),
        lambda: state.filter,
    )
    return state._replace(
        iterate=reached,
        filter=filter,
        streaks=Streaks(
            acceptable=streaks.acceptable,
            soft=engine.choose(move == Move.SOFT, streaks.soft + 1, 0),
            tiny=engine.choose(move == Move.TINY, streaks.tiny + 1, 0),
            crawling=crawling.counted(method, streaks.crawling, reached.point, stride),
            futility=futility.counted(method, streaks.futility, reached, stride),
        ),
        longest_step=1.0,
        last_error=state.iterate.errors.total,
        stride=stride,
        ledger=state.ledger._replace(iteration=state.ledger.iteration + 1),
    )


def with_multipliers(
    method: Method, state: State, course: Course, point: Point, direction: Direction, step: Scalar
) -> tuple[Trial, Scalar]:
    """y takes the primal step, and z the longest that keeps it positive."""
    iterate, mu, share = state.iterate, state.barrier.mu, method.engine.smaller(step, 1.0)
    y = iterate.y + share * direction.y
    if not method.form.has_bounds:
        return Trial(point, y, iterate.z), share
    pull = course.aim * method.form.box.present / iterate.point.distance - iterate.z
    change = pull - course.stiffness * method.form.box.along(direction.v)
    fraction = barrier.boundary_fraction(method, mu)
    dual_step = barrier.longest_dual_step(method, iterate.z, change, fraction)
    z = _safeguarded(method, iterate.z + dual_step * change, point.distance, mu)
    return Trial(point, y, z), method.engine.choose(method.form.box.count > 0, dual_step, share)


def _safeguarded(method: Method, z: Array, distance: Array, mu: Scalar) -> Array:
    """Keep z within a wide factor of its value on the central path."""
    xp, factor = method.engine.xp, method.options.kappa_sigma
    central = method.form.box.present / distance
    return xp.minimum(
        xp.maximum(z, mu / factor * central), method.engine.larger(mu, 1.0) * factor * central
    )


def _why_unsound(method: Method, course: Course) -> Scalar:
    engine, layout = method.engine, method.model.layout
    size = engine.norm(layout.hessian_times(course.hessian, engine.xp.ones(layout.n)))
    return engine.choose(size < np.inf, BLOCKED, Status.EVALUATION_ERROR)
