"""Iterative refinement, and the tests that decide whether factors can be believed."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar

ROUND_OFF = float(np.finfo(np.float64).eps)
GOOD_ERROR = 1e-11
"""Refinement stops at this backward error."""
ACCEPTABLE_ERROR = 1e-7
"""A solve fails if refinement stalls above this backward error."""
MAX_SOLVES = 12
MAX_DOUBT = 0.05
"""Factors of a singular matrix have a doubt near 1 or above."""
_FLOOR = 1e-4
_TINY = 1e-300


class System(NamedTuple):
    """A symmetric matrix K and an approximation of its inverse."""

    times: Callable[[Array], Array]
    magnitudes_times: Callable[[Array], Array]
    """The product with |K|."""
    inverse_times: Callable[[Array], Array]
    scales: Array
    """K / outer(scales, scales) has rows of about unit size."""

    def times_with_terms(self, vector: Array) -> tuple[Array, Array]:
        return self.times(vector), self.magnitudes_times(abs(vector))


class JointSystem(NamedTuple):
    """A `System` that gets K x and |K| |x| from one call."""

    times_with_terms: Callable[[Array], tuple[Array, Array]]
    inverse_times: Callable[[Array], Array]
    scales: Array


AnySystem: TypeAlias = System | JointSystem


class Refined(NamedTuple):
    solution: Array
    residual: Array
    """With `terms`, of the latest solution, even if refinement then kept the one before."""
    terms: Array
    """|K| |solution|: the size of the terms that each row adds up."""
    error: Scalar
    solves_left: Scalar


def row_scales(magnitudes_times: Callable[[Array], Array], ones: Array) -> Array:
    """Scales for `System`. The second product sees that a huge diagonal mutes its column."""
    return magnitudes_times(magnitudes_times(ones) ** -0.5)


def refine(
    engine: Engine,
    system: AnySystem,
    rhs: Array,
    solves: Scalar = MAX_SOLVES,
    goal: Scalar = GOOD_ERROR,
) -> Refined:
    """Solve, and correct by the residual until the backward error meets the goal or stalls.

    The error is taken row by row, so a row with a huge diagonal cannot hide the others.
    """
    system = _shared(engine, system)
    inverse_times, scales = system.inverse_times, system.scales
    largest = engine.largest
    rhs_sizes = abs(rhs)
    scaled_rhs = largest(rhs_sizes / scales)

    def measure(solution: Array, solves_left: Scalar) -> Refined:
        product, terms = system.times_with_terms(solution)
        residual = rhs - product
        # A row whose terms should all be zero holds only round-off from the other rows.
        floor = _FLOOR * engine.smaller(scaled_rhs, engine.norm(solution)) + _TINY
        error = largest(abs(residual) / (terms + rhs_sizes + floor * scales))
        return Refined(solution, residual, terms, error, solves_left)

    def correct(last: Refined) -> Refined:
        new = measure(last.solution + inverse_times(last.residual), last.solves_left - 1)
        # An error near 1 can come from one such row, and says nothing about progress.
        falling = (new.error < 0.7 * last.error) | (new.solves_left > solves - 4)
        worse = ~falling & (new.error > last.error)
        solution, error = engine.choose(
            worse, (last.solution, last.error), (new.solution, new.error)
        )
        return Refined(solution, new.residual, new.terms, error, falling * new.solves_left)

    def done(now: Refined) -> Flag:
        return (now.error <= goal) | (now.solves_left <= 0) | (now.error != now.error)

    first = measure(inverse_times(rhs), solves - 1)
    return engine.recur(correct, done, first)


def solve_and_judge(
    engine: Engine,
    system: AnySystem,
    rhs: Array,
    wanted: Flag,
    goal: float = GOOD_ERROR,
    acceptable: float = ACCEPTABLE_ERROR,
) -> tuple[Array, Flag]:
    """Return the solution, refined if `wanted`, and whether the factors can be believed."""

    def assess(probe: Array, answer: Refined) -> tuple[Flag, Scalar]:
        return doubt(engine, probe, answer) < MAX_DOUBT, goal

    return probe_and_solve(engine, system, rhs, wanted, assess, acceptable)[:2]


def probe_and_solve(
    engine: Engine,
    system: AnySystem,
    rhs: Array,
    wanted: Flag,
    assess: Callable[[Array, Refined], tuple[Flag, Scalar]],
    acceptable: float = ACCEPTABLE_ERROR,
) -> tuple[Array, Flag, Scalar]:
    """Return the solution, whether the factors can be believed, and the goal of refinement.

    One right-hand side may miss the directions in which the factors are wrong, so they are first
    tried on a probe that has a part in every direction. From the answer to that, `assess` tells
    whether they are sound, and sets the goal.
    """
    noise = engine.noise(len(rhs))
    # No part of the probe is near zero.
    system, probe = _shared(engine, system), system.scales * (noise + 0.5 - (noise < 0))
    response = system.inverse_times(probe)
    product, terms = system.times_with_terms(response)
    sound, goal = assess(probe, Refined(response, probe - product, terms, np.nan, 0))

    def solve() -> tuple[Array, Flag]:
        refined = refine(engine, system, rhs, MAX_SOLVES, goal)
        return refined.solution, is_solved(refined.error, goal, acceptable)

    unsolved = lambda: (engine.xp.zeros(len(rhs)), sound)
    return *engine.cond(engine.every(sound, wanted), solve, unsolved), goal


def _shared(engine: Engine, system: AnySystem) -> JointSystem:
    products, inverse = map(engine.shared, (system.times_with_terms, system.inverse_times))
    return JointSystem(products, inverse, system.scales)


def is_solved(
    error: Scalar, goal: Scalar = GOOD_ERROR, acceptable: float = ACCEPTABLE_ERROR
) -> Flag:
    return (error <= acceptable) | (error <= goal)


def doubt(engine: Engine, probe: Array, answer: Refined) -> Scalar:
    """The uncertainty of the curvature along the answer to the probe, over that curvature.

    The answer z leans towards the eigenvalues nearest zero. The factors give it the curvature
    z'probe; the matrix differs from that by z'residual, and rounding its entries would move it by
    eps |z|'|K||z|. Scaling rows and columns changes none of the three.
    """
    uncertainty = engine.dot(abs(answer.solution), abs(answer.residual) + ROUND_OFF * answer.terms)
    return uncertainty / abs(engine.dot(answer.solution, probe))
