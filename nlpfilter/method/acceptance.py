"""The tests that a trial point must pass, against the point that the search started from."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Flag, Scalar
from nlpfilter.method.barrier import barrier_objective
from nlpfilter.method.filter import acceptable
from nlpfilter.method.state import Filter, Method, Point

ROUND_OFF = 10 * float(np.finfo(np.float64).eps)
"""The relative error of a value that took a few operations."""
_LARGEST_EXPONENT = 300
"""A higher power of ten overflows."""
_SMALL_PHI = 10.0
"""A rise in phi is measured against at least this, since phi may be zero by chance."""


class Reference(NamedTuple):
    point: Point
    mu: Scalar
    theta: Scalar
    phi: Scalar
    slope: Scalar
    switching_step: Scalar
    """Beyond this step, the promised fall in phi outweighs the violation."""


class Judgement(NamedTuple):
    accepted: Flag
    by_objective: Flag
    """The step is one that the filter need not remember."""
    finite: Flag


def reference_at(method: Method, point: Point, mu: Scalar, slope: Scalar) -> Reference:
    options = method.options
    switching = options.delta * point.theta**options.s_theta / abs(slope) ** options.s_phi
    switching = method.engine.choose(slope < 0, switching, np.inf)
    return Reference(point, mu, point.theta, barrier_objective(point, mu), slope, switching)


def judge(
    method: Method, filter: Filter, reference: Reference, point: Point, step: Scalar
) -> Judgement:
    engine, options = method.engine, method.options
    theta, phi = point.theta, barrier_objective(point, reference.mu)
    rise = phi - reference.phi - ROUND_OFF * abs(reference.phi)

    switching = step > reference.switching_step
    armijo = rise <= options.eta_phi * step * reference.slope
    improves = (theta < (1 - options.gamma_theta) * reference.theta) | (
        rise <= -options.gamma_phi * reference.theta
    )
    sufficient = engine.choose(
        switching & (reference.theta <= filter.small_theta), armijo, improves
    )
    finite = abs(phi) + theta < np.inf
    leap = 10.0 ** engine.smaller(options.obj_max_inc, _LARGEST_EXPONENT)
    tame = rise <= leap * engine.larger(abs(reference.phi), _SMALL_PHI)
    accepted = finite & tame & sufficient & acceptable(engine, filter, theta, phi)
    return Judgement(accepted, switching & armijo, finite)


def shortest_step(method: Method, filter: Filter, reference: Reference) -> Scalar:
    """Below this step, the linear models promise too little to pass any test."""
    engine, options = method.engine, method.options
    theta, slope = reference.theta, reference.slope
    by_phi = engine.choose(slope < 0, options.gamma_phi * theta / abs(slope), np.inf)
    by_switch = engine.choose(theta <= filter.small_theta, reference.switching_step, np.inf)
    step = engine.smaller(engine.smaller(by_phi, by_switch), options.gamma_theta)
    return options.alpha_min_frac * step
