"""Interpolation: the refused trials outline the function that refused them, and its minimum."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Engine, Flag, Scalar
from nlpfilter.method.acceptance import ROUND_OFF, Reference
from nlpfilter.method.barrier import barrier_objective
from nlpfilter.method.state import Method, Point, State

_LEAST_SHARE = 0.25
"""Of the refused step. A polynomial says little of a function that grows much faster."""


class Sample(NamedTuple):
    """How far phi and theta lie above their tangents at a step, over that step squared."""

    step: Scalar
    phi: Scalar
    theta: Scalar


Samples = tuple[Sample, Sample]
"""The latest trial on the line, and the one before."""
NO_SAMPLES = (Sample(np.nan, np.nan, np.nan),) * 2


def shortened(
    method: Method,
    state: State,
    reference: Reference,
    samples: Samples,
    step: Scalar,
    refused: Point,
    bent: Flag,
) -> tuple[Scalar, Samples]:
    """`alpha_red_factor` times the step, or less if the minimum is nearer.

    A trial that was bent by a correction is off the line, and adds no sample.
    """
    engine, usual = method.engine, method.options.alpha_red_factor * step
    if not method.options.line_search_interpolation:
        return usual, samples
    latest = _sample(method, reference, step, refused)
    near, far = engine.choose(bent, samples, (latest, samples[0]))
    by_phi = (step > reference.switching_step) & (reference.theta <= state.filter.small_theta)
    slope, bend, far_bend = engine.choose(
        by_phi, (reference.slope, near.phi, far.phi), (-reference.theta, near.theta, far.theta)
    )
    least = least_of_cubic(engine, slope, (near.step, bend), (far.step, far_bend))
    guarded = engine.smaller(engine.larger(least, _LEAST_SHARE * step), usual)
    return engine.choose(least > 0, guarded, usual), (near, far)


def _sample(method: Method, reference: Reference, step: Scalar, point: Point) -> Sample:
    above_phi = barrier_objective(point, reference.mu) - reference.phi - step * reference.slope
    above_phi = method.engine.choose(above_phi > ROUND_OFF * abs(reference.phi), above_phi, np.nan)
    above_theta = point.theta - (1 - step) * reference.theta
    return Sample(step, above_phi / step**2, above_theta / step**2)


def least_of_cubic(
    engine: Engine, slope: Scalar, near: tuple[Scalar, Scalar], far: tuple[Scalar, Scalar]
) -> Scalar:
    """The local minimum of slope t + b t^2 + a t^3, where b + a t is known at two steps t.

    With one of them known it is a parabola. The result is NaN, or not positive, if there is none.
    """
    a = (far[1] - near[1]) / (far[0] - near[0])
    a = engine.choose(abs(a) < np.inf, a, 0.0)
    b = near[1] - a * near[0]
    return -slope / (b + engine.xp.sqrt(b * b - 3 * a * slope))
