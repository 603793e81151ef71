"""Polytopes around the origin. Each is a matrix of rows, and holds the x with `rows @ x <= 1`."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, QhullError

from nlpfilter.jaxpr.enclosures import ROUNDING

_FLAT = 1e-9
_LONGEST_SETTLING = 4096
_ENTRIES_AT_ONCE = 2**18
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Unbounded(ValueError):
    def __init__(self) -> None:
        super().__init__("the region is unbounded")


def highest(
    rows: np.ndarray, points: np.ndarray, offsets: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the largest entry of `rows @ point + offsets`, and which one that is."""
    if offsets is not None:
        rows, points = np.column_stack([rows, offsets]), with_ones(points)
    which, step = np.zeros(len(points), int), 1 + _ENTRIES_AT_ONCE // len(rows)
    for at in range(0, len(points), step):
        which[at : at + step] = (points[at : at + step] @ rows.T).argmax(1)
    return (rows[which] * points).sum(1), which


def gauge(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """By how much the polytope must be scaled to reach each point."""
    return highest(rows, points)[0]


def with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])


def outline(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the rows that are facets, and the vertices: the hull of the rows has both."""
    size = abs(rows).max(0, initial=0)
    if len(rows) <= rows.shape[1] or not size.all():
        raise Unbounded
    even, spreads, turn = np.linalg.svd(rows / size, full_matrices=False)
    if spreads[-1] < _FLAT * spreads[0]:
        raise Unbounded
    if rows.shape[1] == 1:
        facets, planes = np.array([even.argmax(), even.argmin()]), np.array([[1.0], [-1.0]])
        distances = even[facets, 0] * planes[:, 0]
    else:
        try:
            hull = ConvexHull(even)
        except QhullError:
            hull = ConvexHull(even, qhull_options="QJ")
        equations = np.unique(hull.equations, axis=0)
        facets, planes, distances = np.sort(hull.vertices), equations[:, :-1], -equations[:, -1]
    if distances.min() < _FLAT * abs(even).max():
        raise Unbounded
    return facets, (planes / distances[:, None] / spreads) @ turn / size


def admissible(rows: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The set from which x+ = step @ x keeps to the rows for ever, and when each facet binds."""
    stack, times = rows, np.zeros(len(rows), int)
    ahead, span = step, 1
    while span <= _LONGEST_SETTLING:
        stack, times = np.vstack([stack, stack @ ahead]), np.append(times, times + span)
        ahead, span = ahead @ ahead, 2 * span
        try:
            facets, _ = outline(stack)
        except Unbounded:
            continue
        stack, times = stack[facets], times[facets]
        # If the last step adds no facet, then no later one does.
        if times.max() < span - 1:
            return stack, times
    outline(stack)
    raise ValueError(f"the LQR loop takes more than {_LONGEST_SETTLING} steps to settle")


def proven_support(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that bounds `directions @ x` from above on the polytope, or gives infinity.

    For any y >= 0, c'x <= sum(y) + |c - rows'y| |x|. A solver only suggests y, so its tolerances
    can make the bound larger, but never wrong.
    """
    size = 2.0 ** np.round(np.log2(np.maximum(abs(rows).max(0), 1e-150)))
    rows, n = rows / size, rows.shape[1]

    def by_weights(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.zeros((len(directions), len(rows)))
        for found, direction in zip(weights, directions, strict=True):
            answer = linprog(np.ones(len(rows)), A_eq=rows.T, b_eq=direction, options=_TOLERANCES)
            found[:] = np.maximum(answer.x, 0) if answer.success else 0
        share = ROUNDING * (1 + np.count_nonzero(weights, axis=1).max(initial=0))
        missed = abs(directions - weights @ rows) + share * (abs(directions) + weights @ abs(rows))
        return weights.sum(1) * (1 + share), missed.sum(1) * (1 + share)

    totals, missed = by_weights(np.vstack([np.eye(n), -np.eye(n)]))
    largest = totals.max() / (1 - missed.max()) if missed.max() < 0.5 else np.inf

    def support(directions: np.ndarray) -> np.ndarray:
        totals, missed = by_weights(directions / size)
        return totals + missed * largest if largest < np.inf else np.full(len(totals), np.inf)

    return support


def round_axes(vertices: np.ndarray) -> np.ndarray:
    """A triangular matrix whose columns span the polytope about evenly."""
    return np.linalg.qr(vertices / len(vertices) ** 0.5).R.T
