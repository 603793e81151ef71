"""Equalities that pin variables on their bounds, as x = 0 or x + y = 0 does with x, y >= 0.

No feasible point is then inside the bounds, and a barrier method's multipliers grow without end.
So the method gets those variables as fixed ones, and those rows without limits. One pin may lead to
the next, as an empty tank does to zero flows, so they are found in rounds.

The functions are opaque: a row counts as linear if its slopes are the same on the bounds as inside.
`Pins.exact_at` has the last word, at the solution.
"""

from typing import NamedTuple, Protocol

import numpy as np

from nlpfilter.linalg.interface import Pattern
from nlpfilter.model.standard import Guess, Limits, Model

_ROUND_OFF = 1e-13
_CANCELLATION = 1e-9
"""What a multiplier that should be zero may keep of the largest one."""
_MOST_ROUNDS = 100
"""Each evaluates the whole model once."""


class Probe(Protocol):
    def constraints(self, x: np.ndarray) -> np.ndarray: ...

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The values at the pattern."""

    def objective(self, x: np.ndarray) -> float: ...

    def gradient(self, x: np.ndarray) -> np.ndarray: ...


class Round(NamedTuple):
    """Its rows share no variable that they pin."""

    entries: np.ndarray
    """The places in the pattern of all its rows' entries."""
    pinning: np.ndarray
    """Of those whose variables it pins."""
    sides: np.ndarray
    """For each of these, 1 if the row's limit is its least value in the box, and otherwise -1."""


class Pins(NamedTuple):
    pattern: Pattern
    rounds: list[Round]
    limits: Limits
    """Those that the method gets."""
    freed: np.ndarray
    signs: np.ndarray
    """-1 for a variable that is pinned on its lower bound, 1 on its upper one, and otherwise 0."""
    targets: np.ndarray
    slopes: np.ndarray
    """The Jacobian at one point that has the pins."""

    def applied(self, model: Model, guess: Guess) -> tuple[Model, Guess]:
        traits = model.traits._replace(may_have_fixed=True, may_have_inequalities=True)
        guess = guess._replace(y=np.where(self.freed, 0.0, guess.y))
        return model._replace(limits=self.limits, traits=traits), guess

    def exact_at(
        self, probe: Probe, x: np.ndarray, c: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """`on_rows` with the slopes at x. None if the freed rows are not there as they seemed."""
        (rows, columns, _), slopes = self.pattern, probe.jacobian(x)
        sizes = np.bincount(rows, abs(slopes * x[columns]), len(c)) + abs(self.targets)
        holds = (abs(c - self.targets) <= _ROUND_OFF * sizes)[self.freed].all()
        is_free = self.limits.lower < self.limits.upper
        can_move = slopes[self.freed[rows] & is_free[columns]].any()
        y, z = self._replace(slopes=slopes).on_rows(y, z)
        has_signs = (self.signs * z >= -_CANCELLATION * max(1.0, abs(y).max())).all()
        return (y, z) if holds and has_signs and not can_move else None

    @np.errstate(all="ignore")
    def on_rows(self, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stated problem's multipliers. A row takes what leaves its bounds the right signs."""
        (rows, columns, _), y, z = self.pattern, y.copy(), z.copy()
        for entries, pinning, sides in reversed(self.rounds):
            own = rows[pinning]
            y[own] = -np.inf
            np.maximum.at(y, own, sides * z[columns[pinning]] / self.slopes[pinning])
            y[own] = sides * y[own]
            np.subtract.at(z, columns[entries], self.slopes[entries] * y[rows[entries]])
        return y, z


def may_have_pins(limits: Limits, pattern: Pattern) -> bool:
    """Whether some equality has bounded variables alone."""
    is_open = (limits.lower == -np.inf) & (limits.upper == np.inf)
    candidates = limits.row_lower == limits.row_upper
    candidates[pattern.rows[is_open[pattern.columns]]] = False
    return bool(candidates.any())


@np.errstate(all="ignore")
def find_pins(stated: Limits, pattern: Pattern, x: np.ndarray, probe: Probe) -> Pins | None:
    """x is inside the bounds, and has no zeros or symmetries by chance."""
    (rows, columns, (m, _)), targets = pattern, stated.row_lower
    limits, rounds = Limits(*map(np.copy, stated)), []
    waiting, freed = stated.row_lower == stated.row_upper, np.zeros(m, bool)
    c, slopes = probe.constraints(x), probe.jacobian(x)
    any_in_row = lambda flags: np.bincount(rows[flags], minlength=m) > 0
    for _ in range(_MOST_ROUNDS):
        is_free = (limits.lower < limits.upper)[columns]
        places = np.flatnonzero(is_free & waiting[rows] & (slopes != 0))
        pinning, sides, corner = _forcing(limits, pattern, places, x, c - targets, slopes[places])
        if not pinning.size:
            break
        trial, chosen = x.copy(), any_in_row(pinning)
        trial[columns[pinning]] = corner
        values, there = probe.constraints(trial), probe.jacobian(trial)
        sizes = np.bincount(rows, abs(there * trial[columns]), m) + abs(targets)
        is_curved = any_in_row(is_free & ~np.isclose(there, slopes, _ROUND_OFF, 0))
        if (wrong := chosen & (is_curved | ~(abs(values - targets) <= _ROUND_OFF * sizes))).any():
            waiting &= ~wrong
            continue
        everything = values, there, probe.objective(trial), probe.gradient(trial)
        if not all(np.isfinite(each).all() for each in everything):
            break
        x, c, slopes, waiting, freed = trial, values, there, waiting & ~chosen, freed | chosen
        limits.lower[columns[pinning]] = limits.upper[columns[pinning]] = corner
        rounds.append(Round(np.flatnonzero(chosen[rows]), pinning, sides))
    if not rounds:
        return None
    # A row that the pins have settled would make the Jacobian singular.
    can_move = any_in_row((limits.lower < limits.upper)[columns] & (slopes != 0))
    freed |= waiting & ~can_move & (c == targets)
    limits.row_lower[freed], limits.row_upper[freed] = -np.inf, np.inf
    signs = 1.0 * (limits.lower > stated.lower) - (limits.upper < stated.upper)
    return Pins(pattern, rounds, limits, freed, signs, targets, slopes)


def _forcing(
    limits: Limits,
    pattern: Pattern,
    places: np.ndarray,
    x: np.ndarray,
    misses: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries, sides and bounds of the rows whose tangents meet the box in a corner alone."""
    rows, columns, (m, n) = pattern.rows[places], pattern.columns[places], pattern.shape
    lower, upper, start = limits.lower[columns], limits.upper[columns], x[columns]
    sides = np.zeros(m)
    for side in 1.0, -1.0:
        corner = np.where(side * slopes > 0, lower, upper)
        reach = misses + np.bincount(rows, slopes * (corner - start), m)
        sizes = np.bincount(rows, abs(slopes) * (abs(corner) + abs(start)), m)
        sides[abs(reach) < _ROUND_OFF * sizes] = side
    # Of the rows that claim a variable, all but the first wait for the next round.
    claims, first = sides[rows] != 0, np.full(n, m)
    np.minimum.at(first, columns[claims], rows[claims])
    sides[rows[first[columns] != rows]] = 0
    kept = sides[rows] != 0
    return places[kept], sides[rows[kept]], np.where(sides[rows] * slopes > 0, lower, upper)[kept]
