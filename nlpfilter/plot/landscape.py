"""A problem's functions on a grid over one or two of its variables."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlpfilter.plot.style import drawable
from nlpfilter.plot.subject import Run, evaluator

_PROBES = 5
_FINEST, _COARSEST = 121, 25
_WORK = 2e7
"""Grid points times the problem's size that a default grid may cost."""


class Landscape(NamedTuple):
    """Values over the grid, indexed as matplotlib wants: by the last variable first."""

    ticks: list[np.ndarray]
    objective: np.ndarray
    """NaN outside the bounds, where the functions are never called."""
    barrier: np.ndarray
    """f - mu * sum(log(distance to each limit)); NaN where a distance is not positive."""
    margin: np.ndarray
    """The least such distance, which is negative where a point is infeasible."""
    undefined: np.ndarray
    """Where, within the bounds, a function is NaN or infinite."""
    residuals: np.ndarray
    """One grid for each equality that depends on the chosen variables."""


def default_resolution(n: int, m: int) -> int:
    return int(np.clip(np.sqrt(_WORK / (n + m)), _COARSEST, _FINEST))


def survey(
    run: Run,
    chosen: Sequence[int],
    window: Sequence[tuple[float, float]],
    mu: float,
    resolution: int,
) -> Landscape:
    """Evaluate over the window, with the other variables held at the last iterate."""
    assert run.limits is not None
    evaluate, centre = evaluator(run), run.history[int(run.positions()[-1])].x
    columns = list(chosen)
    lower, upper = run.limits.lower[columns], run.limits.upper[columns]

    def grid(size: int) -> tuple[list[np.ndarray], np.ndarray]:
        ticks = [np.linspace(*side, size) for side in window]
        return ticks, np.array(list(itertools.product(*ticks[::-1])))[:, ::-1]

    def at(point: np.ndarray) -> tuple[float, np.ndarray]:
        x = centre.copy()
        x[columns] = np.clip(point, lower, upper)
        return evaluate(x)

    with np.errstate(all="ignore"):
        # A row that the slice does not move would, if it is active, cover it all or none of it.
        moves = np.full(len(run.limits.row_lower), len(centre) == len(columns))
        if not moves.all():
            rest = np.array(evaluate(centre)[1])
            for point in grid(_PROBES)[1]:
                moves |= at(point)[1] != rest
        ticks, points = grid(resolution)
        f, c = np.empty(len(points)), np.empty((len(points), moves.sum()))
        for i, point in enumerate(points):
            f[i], rows = at(point)
            c[i] = rows[moves]

        values = np.hstack([points, c])
        low = np.r_[lower, run.limits.row_lower[moves]]
        high = np.r_[upper, run.limits.row_upper[moves]]
        ranged = low != high
        distances = np.hstack(
            [
                (values - low)[:, ranged & (low > -np.inf)],
                (high - values)[:, ranged & (high < np.inf)],
            ]
        )
        outside = ((points < lower) | (points > upper)).any(axis=1)
        undefined = ~outside & ~(np.isfinite(f) & np.isfinite(c).all(axis=1))
        f[outside] = np.nan
        residuals = (values - low)[:, ~ranged]
        residuals[np.ix_(outside, np.flatnonzero(~ranged) >= len(columns))] = np.nan
        barrier = f - mu * np.log(distances).sum(axis=1)
        margin = np.fmin.reduce(distances, axis=1, initial=np.inf).clip(-1e100, 1e100)
    shape = (resolution,) * len(columns)
    return Landscape(
        ticks,
        drawable(f).reshape(shape),
        drawable(barrier).reshape(shape),
        margin.reshape(shape),
        undefined.reshape(shape),
        drawable(residuals.T).reshape(-1, *shape),
    )
