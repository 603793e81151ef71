"""Iterative refinement, and the tests that decide whether factors can be believed."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import lax

from nlpfilter.engine import Array, Engine, Flag, Scalar

ROUND_OFF = float(np.finfo(np.float64).eps)
GOOD_ERROR = 1e-11
"""Refinement stops at this backward error."""
ACCEPTABLE_ERROR = 1e-7
"""A solve fails if refinement stalls above this backward error."""
MAX_SOLVES = 12
MAX_DOUBT = 0.05
"""Factors of a singular matrix have a doubt near 1 or above."""
_MAX_UNANSWERED = 0.1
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
    terms: Array
    """|K| |solution|: the size of the terms that each row adds up."""
    error: Scalar
    solves_left: Scalar


def row_scales(magnitudes_times: Callable[[Array], Array], size: int) -> Array:
    """Scales for `System`. The second product sees that a huge diagonal mutes its column."""
    return magnitudes_times(magnitudes_times(_ones(size)) ** -0.5)


def refine(engine: Engine, system: AnySystem, rhs: Array, solves: Scalar = MAX_SOLVES) -> Refined:
    """Solve, and correct by the residual until the backward error is good or stops falling.

    The error is taken row by row, so a row with a huge diagonal cannot hide the others.
    """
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
        best = engine.choose(new.error > engine.larger(last.error, GOOD_ERROR), last, new)
        kept = engine.choose(falling, new, best)
        return kept._replace(solves_left=engine.choose(falling, new.solves_left, 0))

    def done(now: Refined) -> Flag:
        return (now.error <= GOOD_ERROR) | (now.solves_left <= 0) | (now.error != now.error)

    if engine.traced:
        # Starting from zero leaves one call site of the inverse to compile.
        zero = engine.xp.zeros_like(rhs)
        return engine.recur(correct, done, Refined(zero, rhs, zero, np.inf, solves))
    first = measure(inverse_times(rhs), solves - 1)
    return first if first.error <= GOOD_ERROR else engine.recur(correct, done, first)


def solve_and_judge(
    engine: Engine, system: AnySystem, rhs: Array, wanted: Flag, *, stable: bool = True
) -> tuple[Array, Flag]:
    """Return the solution, refined if `wanted`, and whether the factors can be believed.

    One right-hand side may miss the directions in which the factors are wrong, so they are also
    tried on a probe that has a part in every direction. Factors made without pivoting are not
    `stable`, and face one more test.
    """
    probe = system.scales * _noise(len(rhs))

    def is_sound(response: Array, residual: Array, terms: Array) -> Flag:
        sound = _has_clear_curvature(engine, probe, response, residual, terms)
        return sound if stable else sound & _answers_all_of_probe(engine, residual / system.scales)

    if engine.traced:
        xp = engine.xp
        both = lax.map(
            lambda task: refine(engine, system, *task),
            (xp.stack([probe, rhs]), xp.stack([1, xp.where(wanted, MAX_SOLVES, 0)])),
        )
        sound = is_sound(both.solution[0], both.residual[0], both.terms[0])
        return both.solution[1], sound & (xp.logical_not(wanted) | is_solved(both.error[1]))
    response = system.inverse_times(probe)
    product, terms = system.times_with_terms(response)
    sound = is_sound(response, probe - product, terms)
    if not (sound and wanted):
        return np.zeros(len(rhs)), sound
    refined = refine(engine, system, rhs)
    return refined.solution, is_solved(refined.error)


def is_solved(error: Scalar) -> Flag:
    return error <= ACCEPTABLE_ERROR


def _has_clear_curvature(
    engine: Engine, probe: Array, response: Array, residual: Array, terms: Array
) -> Flag:
    """Whether the curvature along the response stands clear of its own uncertainty.

    The response z leans towards the eigenvalues nearest zero. The factors give it the curvature
    z'probe; the matrix differs from that by z'residual, and rounding its entries would move it by
    eps |z|'|K||z|. Scaling rows and columns changes none of the three.
    """
    uncertainty = engine.dot(abs(response), abs(residual) + ROUND_OFF * terms)
    return uncertainty < MAX_DOUBT * abs(engine.dot(response, probe))


def _answers_all_of_probe(engine: Engine, scaled_residual: Array) -> Flag:
    """Whether refinement would remove the probe's part, about 1, in every direction.

    Unstable factors can be far too stiff in a direction, and then the response has nothing of it.
    """
    return engine.dot(scaled_residual, scaled_residual) < _MAX_UNANSWERED**2


@lru_cache(maxsize=16)
def _ones(size: int) -> np.ndarray:
    return np.ones(size)


@lru_cache(maxsize=16)
def _noise(size: int) -> np.ndarray:
    """Fixed numbers with no pattern that a model could share, and none near zero."""
    uniform = np.random.default_rng(0).uniform(-1.0, 1.0, size)
    return uniform + np.copysign(0.5, uniform)
