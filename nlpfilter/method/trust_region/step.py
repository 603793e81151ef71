"""A step within the trust region: Newton's own if that fits, and otherwise a composite one."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Engine, Flag, Scalar, no
from nlpfilter.journal.record import Move
from nlpfilter.method import newton
from nlpfilter.method.acceptance import reference_at
from nlpfilter.method.newton import Course
from nlpfilter.method.safeguards import free_mu, tiny_steps
from nlpfilter.method.state import BLOCKED, Method, Region, State, Stride
from nlpfilter.method.step import NO_MOVE, move_to, with_multipliers
from nlpfilter.method.trust_region import merit, proposals
from nlpfilter.method.trust_region.local import Local, local_problem, violation

_RADIUS_BY_RATIO = (0.75, 4.0), (0.3, 2.0)
"""After a step that kept this share of its promise, the radius is at least so many steps long."""
_SHRINK, _SHRINK_FAST = 0.5, 0.25
"""Over a refused step. The second is for a merit that rose by more than it was to fall."""


class _Tried(NamedTuple):
    proposal: proposals.Proposal
    promise: merit.Promise
    verdict: merit.Verdict
    length: Scalar
    whole: Flag
    """Whether it was Newton's step."""
    move: Scalar


class _Plan(NamedTuple):
    radius: Scalar
    whole: Flag
    evaluations: Scalar


def step_within(method: Method, state: State, course: Course) -> State:
    """Shrink the region until a step keeps enough of its promise, and move there."""
    engine, local = method.engine, local_problem(method, state, course.hessian)
    newtons = proposals.newtons(local, course, state.shifts)

    def attempt(plan: _Plan) -> tuple[_Plan, _Tried, Flag]:
        proposal, system = engine.cond(
            plan.whole,
            lambda: (newtons._replace(sound=np.True_), course.system),
            lambda: proposals.composite(local, plan.radius, state.shifts),
        )
        # A step that is not finite must not reach the model.
        step = engine.xp.where(
            proposal.sound & (local.length(proposal.step) < np.inf), proposal.step, 0.0
        )
        promise = merit.promise_of(local, step, state.region.penalty)
        verdict = merit.try_step(local, step, system, promise, state.filter.ceiling)
        negligible = newton.negligible_step(
            method, state.iterate, proposal.direction._replace(v=step)
        )
        tried = _Tried(proposal, promise, verdict, local.length(step), plan.whole, NO_MOVE)
        move = _kind_of_move(method, state, tried, negligible)
        radius = _next_radius(engine, plan.radius, tried.length, verdict.ratio, move)
        done = (move != NO_MOVE) | no(plan.whole | (negligible < 1))
        following = _Plan(radius, np.False_, plan.evaluations + verdict.evaluations)
        return following, tried._replace(move=move), done

    radius = state.region.radius * _breadth(method)
    fits = newtons.sound & (local.length(newtons.step) <= radius)
    whole = fits | tiny_steps.is_tiny(state, course.negligible_step)
    return _conclude(local, state, course, *engine.retry(attempt, _Plan(radius, whole, 0)))


def _breadth(method: Method) -> Scalar:
    """The length of a step of one unit in every variable. The state's radius is in these."""
    engine = method.engine
    return engine.xp.sqrt(engine.larger(engine.total(1.0 * method.form.box.free), 1.0))


def _kind_of_move(method: Method, state: State, tried: _Tried, negligible: Scalar) -> Scalar:
    """Where the merit cannot judge a step, the optimality error does: that is a soft step."""
    engine, proposal, verdict = method.engine, tried.proposal, tried.verdict
    soft = state.streaks.soft < method.options.max_soft_resto_iters
    uncurbed = tried.whole | (proposal.shift == 0)
    return engine.first(
        (no(proposal.sound & verdict.finite), NO_MOVE),
        (uncurbed & tiny_steps.is_tiny(state, negligible), Move.TINY),
        (negligible >= 1, engine.choose(soft, Move.SOFT, NO_MOVE)),
        (verdict.ratio >= merit.ENOUGH, engine.choose(tried.whole, Move.NEWTON, Move.COMPOSITE)),
        (engine.every(tried.whole, tried.promise.blurred, soft), Move.SOFT),
        otherwise=NO_MOVE,
    )


def _next_radius(
    engine: Engine, radius: Scalar, length: Scalar, ratio: Scalar, move: Scalar
) -> Scalar:
    shrunk = engine.choose(ratio > -1, _SHRINK, _SHRINK_FAST) * engine.smaller(length, radius)
    grown = [(ratio >= least, engine.larger(by * length, radius)) for least, by in _RADIUS_BY_RATIO]
    return engine.first((move == NO_MOVE, shrunk), *grown, otherwise=radius)


def _conclude(local: Local, state: State, course: Course, end: _Plan, tried: _Tried) -> State:
    """Bring the multipliers along and move, or else stay, with a smaller region or a fixed mu."""
    method, engine, iterate = local.method, local.method.engine, state.iterate
    proposal, promise, verdict, length, whole, move = tried
    aimed = course._replace(aim=proposal.aim)
    trial, dual_step = with_multipliers(
        method, state, aimed, verdict.point, proposal.direction, proposal.share
    )
    before = violation(method, iterate.point.residual)
    removed = engine.larger(1 - promise.violation / before, 0.0)
    share = engine.choose(whole | (before <= method.options.tol), proposal.share, removed)
    stride = Stride(
        move, engine.norm(proposal.step), share, dual_step, end.evaluations,
        verdict.evaluations - 1, course.path,
    )  # fmt: skip

    def with_radius(state: State, radius: Scalar) -> State:
        return state._replace(region=Region(radius / _breadth(method), promise.penalty))

    def stay(now: State) -> State:
        shorter = (move == Move.COMPOSITE) | (whole & (move != Move.TINY))
        fixed = now._replace(barrier=free_mu.distrusted(method, now), region=state.region)
        return engine.first(
            (shorter, with_radius(now, _SHRINK_FAST * length)),
            (now.barrier.free, fixed),
            otherwise=now._replace(outcome=BLOCKED),
        )

    shifted = state._replace(shifts=state.shifts._replace(hessian=proposal.shift))
    reference = reference_at(method, iterate.point, local.mu, course.slope)
    after = move_to(method, with_radius(shifted, end.radius), trial, stride, reference, stay)
    # Along a flat direction, steps to the region's edge would for ever spoil the last digits.
    worse = after.iterate.errors.total > iterate.errors.total
    adrift = engine.every(move == Move.COMPOSITE, promise.blurred, worse)
    return engine.choose(adrift, with_radius(after, _SHRINK_FAST * length), after)
