"""The backtracking filter line search."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import barrier, correction
from nlpfilter.method.acceptance import Judgement, Reference, judge, shortest_step
from nlpfilter.method.newton import Course, Direction
from nlpfilter.method.safeguards import extrapolation, interpolation, leash
from nlpfilter.method.state import Method, Point, State

_WORTH_A_CORRECTION = 0.5
"""A step that a bound cuts shorter than this is not one that the rows' curvature spoils."""


class Candidate(NamedTuple):
    point: Point
    direction: Direction
    step: Scalar
    judgement: Judgement
    corrections: Scalar


class _Plan(NamedTuple):
    """What to try next."""

    step: Scalar
    correct: Flag
    residual: Array
    last_theta: Scalar
    trials: Scalar
    corrections: Scalar
    kept: Candidate
    samples: interpolation.Samples = interpolation.NO_SAMPLES


class Search(NamedTuple):
    candidate: Candidate
    """The accepted trial, or else the first."""
    trials: Scalar
    shortened: Flag


def line_search(
    method: Method, state: State, course: Course, reference: Reference, one_trial: Flag
) -> Search:
    engine, options = method.engine, method.options
    start, filter = state.iterate.point, state.filter
    fraction = barrier.boundary_fraction(method, reference.mu)
    reach = barrier.primal_reach(method, start, course.direction.v, fraction)
    reach = engine.smaller(reach, leash.longest_step(method, start, course.direction.v))
    longest = engine.smaller(reach, state.longest_step)
    shortest = engine.larger(shortest_step(method, filter, reference), course.negligible_step)
    # Restoration gains nothing from corrections, since elastic variables absorb the curvature.
    curved = engine.every(method.rows > 0, no(method.model.traits.quadratic))
    may_correct = engine.every(curved, options.max_soc > 0, not method.restoring)

    def correct(plan: _Plan) -> tuple[Direction, Scalar]:
        direction = correction.corrected_direction(method, course.system, course.rhs, plan.residual)
        return direction, barrier.longest_primal_step(method, start, direction.v, fraction)

    def attempt(plan: _Plan) -> tuple[_Plan, None, Flag]:
        direction, step = engine.cond(
            engine.every(may_correct, plan.correct),
            lambda: correct(plan),
            lambda: (course.direction, plan.step),
        )
        point = barrier.evaluate(method, start.v + step * direction.v)
        judgement = judge(method, filter, reference, point, plan.step)
        candidate = Candidate(point, direction, step, judgement, plan.corrections)
        extending = plan.kept.judgement.accepted
        outdoes = extrapolation.outdoes(reference, point, plan.kept.point)
        better = judgement.accepted & (no(extending) | outdoes)
        kept = engine.choose(engine.some(better, plan.trials == 0), candidate, plan.kept)
        longer, promising = extrapolation.longer_step(
            method, reference, point, plan.step, reach, plan.trials, extending
        )
        extend = engine.every(better, promising, no(plan.correct | one_trial))
        settled = judgement.accepted | extending | (one_trial & judgement.finite)
        following = engine.cond(
            settled,
            lambda: plan._replace(step=engine.choose(extend, longer, plan.step)),
            lambda: _after_refusal(method, state, reference, plan, candidate, may_correct),
        )
        done = engine.choose(settled, no(extend), no(following.step >= shortest))
        return following._replace(trials=plan.trials + 1, kept=kept), None, done

    nothing = Candidate(start, course.direction, longest, Judgement(*[np.False_] * 3), 0)
    first = _Plan(longest, np.False_, start.residual, start.theta, 0, 0, nothing)
    end, _ = engine.retry(attempt, first)
    return Search(end.kept, end.trials, end.step < longest)


def _after_refusal(
    method: Method, state: State, origin: Reference, plan: _Plan, trial: Candidate, may_bend: Flag
) -> _Plan:
    engine, point = method.engine, trial.point
    correct = engine.every(
        may_bend,
        trial.judgement.finite,
        state.longest_step == 1,
        plan.step > _WORTH_A_CORRECTION,
        correction.deserves_correction(
            method, point, plan.last_theta, plan.trials, plan.corrections
        ),
    )
    shorter, samples = interpolation.shortened(
        method, state, origin, plan.samples, plan.step, point, plan.correct
    )
    return plan._replace(
        step=engine.choose(correct, plan.step, shorter),
        correct=correct,
        residual=correction.corrected_residual(plan.residual, trial.step, point),
        last_theta=point.theta,
        corrections=engine.choose(correct, plan.corrections + 1, 0),
        samples=samples,
    )
