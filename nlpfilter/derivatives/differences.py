"""Second-order finite differences that never step outside the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlpfilter.derivatives.sparsity.colouring import greedy_colours
from nlpfilter.engine import Array
from nlpfilter.linalg.interface import Pattern

RELATIVE_STEP = float(np.finfo(np.float64).eps) ** (1 / 3)
"""It balances round-off against the error of a second-order formula."""
REACHABLE_TOLERANCES = {"tol": 1e-7, "acceptable_tol": 1e-5}
"""Defaults that stand clear of the noise in the differences."""

_SMALL = 1e-2
"""A variable below this may have small units, or may only be near 0. Shorter steps show which."""
_SHRINK, _MOST_SHRINKS = 30.0, 7
_STRAIGHT = 3e-4
"""A slope that changes by this share over a step is right to about the square of it."""
_OF_BEND, _OF_SLOPE = 1e-3, 1e-7
"""Two steps agree if their slopes differ by less than these shares of the bend and the slope."""
_ROUND_OFF = 10 * float(np.finfo(np.float64).eps)


def stencil(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, relative_step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Two more values for each variable: either side of x, or both on the side that has room.

    They keep clear of the bounds, where functions such as log are not finite.
    """
    step = relative_step * np.maximum(abs(x), np.minimum(1.0, upper - lower))
    below, above = x - lower, upper - x
    central = np.minimum(below, above) >= 2 * step
    inward = np.copysign(
        np.minimum(step, np.maximum(below, above) / 4), np.where(above < below, -1, 1)
    )
    return x + np.where(central, step, inward), x + np.where(central, -step, 2 * inward)


class _Estimate(NamedTuple):
    slope: np.ndarray
    bend: np.ndarray
    """How much the slope changes over the step."""
    noise: np.ndarray
    """What round-off adds to either."""
    step: np.ndarray


class Differences:
    """A Jacobian's values at a pattern. Columns that share no row are stepped together."""

    def __init__(self, pattern: Pattern, lower: np.ndarray, upper: np.ndarray) -> None:
        self._pattern, self._lower, self._upper = pattern, lower, upper
        rows, columns, (m, n) = pattern
        colours = np.arange(n) if len(rows) == m * n else greedy_colours(columns, rows, n, m)
        # A fixed variable has no room for a step, so its derivatives stay zero.
        movable = np.flatnonzero((lower < upper)[columns])
        ordered = movable[np.argsort(colours[columns[movable]], kind="stable")]
        starts = np.flatnonzero(np.diff(colours[columns[ordered]])) + 1
        groups = np.split(ordered, starts) if ordered.size else []
        self._groups = [(entries, rows[entries], np.unique(columns[entries])) for entries in groups]

    def __call__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        value: np.ndarray,
    ) -> np.ndarray:
        """Differentiate a vector function whose value at x is known."""
        columns = self._pattern.columns
        first = self._estimate(function, x, value, RELATIVE_STEP, None)
        small = (abs(x) < _SMALL * np.minimum(1.0, self._upper - self._lower))[columns]
        doubted = small & ~(first.bend <= _STRAIGHT * abs(first.slope) + first.noise)
        found, coarse = first.slope.copy(), first
        # Where no two steps agree, the function is noisy, and the longest step is the best.
        for shrinks in range(1, _MOST_SHRINKS + 1):
            if not doubted.any():
                break
            fine = self._estimate(function, x, value, RELATIVE_STEP / _SHRINK**shrinks, doubted)
            with np.errstate(all="ignore"):
                gap = abs(fine.slope - coarse.slope)
                allowed = _OF_BEND * coarse.bend + _OF_SLOPE * abs(coarse.slope)
                agreed = doubted & np.isfinite(allowed)
                agreed &= gap <= allowed + fine.noise if coarse is first else gap < allowed
            if coarse is not first:
                found[agreed] = fine.slope[agreed]
            doubted &= ~agreed & (fine.step > RELATIVE_STEP * abs(x[columns]))
            coarse = fine
        return found

    def _estimate(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        value: np.ndarray,
        relative_step: float,
        wanted: np.ndarray | None,
    ) -> _Estimate:
        """Of all the entries, or at least of the `wanted` ones."""
        rows, columns, _ = self._pattern
        targets = stencil(x, self._lower, self._upper, relative_step)
        centre = value[rows]
        stepped = np.tile(centre, (2, 1))
        for entries, own_rows, own_columns in self._groups:
            if wanted is None or wanted[entries].any():
                for found, target in zip(stepped, targets, strict=True):
                    point = x.copy()
                    point[own_columns] = target[own_columns]
                    found[entries] = function(point)[own_rows]
        a, b = ((target - x)[columns] for target in targets)
        with np.errstate(all="ignore"):
            return _Estimate(
                np.where((a == 0) & (b == 0), 0.0, slope(centre, stepped[0], stepped[1], a, b)),
                abs((stepped[0] - centre) / a - (stepped[1] - centre) / b),
                _ROUND_OFF * abs(centre / a),
                abs(a),
            )


@np.errstate(all="ignore")
def slope(value: Array, at_a: Array, at_b: Array, a: Array, b: Array) -> np.ndarray:
    """The slope at 0 of the parabola through a function's values at 0, a and b."""
    first, second = (at_a - value) / a, (at_b - value) / b
    both = (b * first - a * second) / (b - a)
    # One of the points may lie beyond an edge of the domain that no bound marks.
    return np.where(np.isfinite(both), both, np.where(np.isfinite(first), first, second))
