"""The tangential step: the least of the quadratic model along the rows, within a radius.

It solves Newton's system with `shift * metric` added, for the least shift that makes the matrix
positive along the rows and the step short enough (Moré and Sorensen, 1983). The inertia tells the
first, and Newton's method on 1 / length finds the second.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import newton
from nlpfilter.method.newton import Direction, System
from nlpfilter.method.optimality import only_free
from nlpfilter.method.safeguards import dependent_rows
from nlpfilter.method.state import Shifts
from nlpfilter.method.trust_region.local import Local

_OVERSHOOT = 1.3
"""A step up to this many radii long is scaled back, which spares a factorization."""
_FORGONE = 0.5
"""A shorter step is good enough if the best could gain no more than this share on it."""
_PATIENCE, _MOST_FACTORIZATIONS = 6, 40
"""After the first, any sound step will do: where the gradient has no part along the direction of
least curvature, no shift gives a long one."""
_NOTHING = 1e-10
"""A step of fewer radii is round-off, as where the rows leave no freedom."""
_GROWTH = 10.0


class Tangent(NamedTuple):
    direction: Direction
    """Its y leads to the least-squares multipliers of the model at the step's end."""
    system: System
    shift: Scalar
    sound: Flag


class _Bracket(NamedTuple):
    shift: Scalar
    low: Scalar
    high: Scalar
    """The shift that is sought lies between these."""
    rows: Scalar
    count: Scalar


def tangential_step(local: Local, normal: Array, radius: Scalar, newtons: Shifts) -> Tangent:
    """The search begins with the shifts that Newton's matrix needed."""
    method, engine, still = local.method, local.method.engine, 0 * local.iterate.y
    force = newton.descent_rhs(method, local.iterate, local.mu, local.mu)
    force = force - only_free(method, local.curvature_times(normal))

    def attempt(now: _Bracket) -> tuple[_Bracket, Tangent, Flag]:
        shift, diagonal = now.shift, local.diagonal + now.shift * local.metric
        system, step, sound = local.factor(
            local.hessian, diagonal, now.rows, Direction(force, still)
        )
        length = local.length(step.v)
        # Twice the model's fall, and twice the most that any step in the region could add to it.
        fall = engine.dot(force, step.v) + shift * length**2
        forgone = shift * (radius**2 - length**2)
        needless = (shift == 0) | (length < _NOTHING * radius)
        fits = (length <= _OVERSHOOT * radius) & ((forgone <= _FORGONE * fall) | needless)
        done = (sound & (fits | (now.count >= _PATIENCE))) | (now.count == _MOST_FACTORIZATIONS)

        def aimed() -> Scalar:
            response = newton.solve(method, system, Direction(local.metric * step.v, still)).v
            return shift + length**2 / local.inner(step.v, response) * (length / radius - 1)

        guess = engine.cond(sound & no(done), aimed, lambda: np.nan)
        following = _narrowed(local, now, guess, too_small=no(sound & (length <= radius)))
        # A matrix that stays unsound under such shifts owes that to its rows.
        rows = engine.choose(
            sound | (now.count < _PATIENCE), now.rows, dependent_rows.shift_at(method, local.mu)
        )
        inside = step._replace(v=engine.smaller(radius / length, 1.0) * step.v)
        return following._replace(rows=rows), Tangent(inside, system, shift, sound), done

    return engine.retry(attempt, _Bracket(newtons.hessian, 0.0, np.inf, newtons.rows, 1))[1]


def _narrowed(local: Local, now: _Bracket, guess: Scalar, too_small: Flag) -> _Bracket:
    """The guess if it is inside the bracket, or else the bracket's middle on a log scale."""
    engine, options = local.method.engine, local.method.options
    low, high = engine.choose(too_small, (now.shift, now.high), (now.low, now.shift))
    shift = engine.first(
        ((guess > low) & (guess < high), guess),
        (high == np.inf, engine.larger(_GROWTH * low, options.first_hessian_perturbation)),
        (low > 0, engine.xp.sqrt(low * high)),
        otherwise=high / _GROWTH,
    )
    return _Bracket(shift, low, high, now.rows, now.count + 1)
