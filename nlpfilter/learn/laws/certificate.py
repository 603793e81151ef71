"""The proof of a law's claims, for every state. It trusts no solver, and nothing of the fit.

In the terminal set T, the law is LQR. That keeps the limits there, and maps T into a smaller copy
of itself, so the state goes to the origin. Outside T, cells cover the region, and the claims hold
strictly on each. There are finitely many, so W falls by a fixed amount in each step, and the state
must reach T.

Each claim is a row, `row @ (x, u) + quadratic < limit`. A cell is halved until its rows are proven,
and its halves inherit only the open ones. The sums here have under 100 terms, so each is right to
`ROUNDING` times the same sum of absolute values, which is added to every bound.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from nlpfilter.jaxpr.enclosures import ROUNDING, affine
from nlpfilter.jaxpr.intervals import Enclosable
from nlpfilter.learn.laws.claims import FAILURES, Claims
from nlpfilter.learn.laws.polytopes import gauge, highest, outline, proven_support, round_axes

MOST_CELLS = 3_000_000
_OPEN_ROWS_PER_CELL = 40
"""On average, over the most cells. It bounds the memory."""
_CELLS_AT_ONCE, _ROWS_AT_ONCE = 512, 50_000
_HALVINGS = 30
"""Of each axis. Far from the 53 at which a centre would be rounded."""
_TRIED, _SHOWN = 8192, 2000
"""The open cells of a level in which a failure is sought, and those that a refusal aims to show."""
_NEAR_FACETS = 3
_DOUBT = "no failing state was found, but {:,} cells stay open; more cells may prove it"


class Cells(NamedTuple):
    """Parallelepipeds: cell i holds `axes @ (middles[i] + halves[i] * d)` for all |d| <= 1."""

    axes: np.ndarray
    middles: np.ndarray
    halves: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return self.middles @ self.axes.T

    @property
    def corners(self) -> np.ndarray:
        """By cell, corner and state."""
        signs = np.array([*product((-1, 1), repeat=len(self.axes))])
        return (self.middles[:, None] + self.halves[:, None] * signs) @ self.axes.T


class Verdict(NamedTuple):
    reason: str | None
    """None for a proof."""
    proven: Cells
    open: Cells
    states: np.ndarray
    """Where a claim fails."""


class _Level(NamedTuple):
    """Cells of one size. Each has `counts` open rows, whose numbers follow each other in `rows`."""

    middles: np.ndarray
    counts: np.ndarray
    rows: np.ndarray

    def only(self, kept: np.ndarray) -> "_Level":
        return _Level(self.middles[kept], self.counts[kept], self.rows[kept.repeat(self.counts)])

    def pieces(self) -> Iterator["_Level"]:
        ends, first = np.append(0, self.counts.cumsum()), 0
        while first < len(self.counts):
            last = min(np.searchsorted(ends, ends[first] + _ROWS_AT_ONCE), first + _CELLS_AT_ONCE)
            last = min(int(last), len(self.counts))
            rows = self.rows[ends[first] : ends[last]]
            yield _Level(self.middles[first:last], self.counts[first:last], rows)
            first = last

    def halved(self, shift: np.ndarray) -> "_Level":
        return _joined([self._replace(middles=self.middles + sign * shift) for sign in (-1, 1)])


def _joined(levels: list[_Level]) -> _Level:
    return _Level(*map(np.concatenate, zip(*levels, strict=True)))


@np.errstate(all="ignore")
def prove(claims: Claims, formula: Enclosable, most_cells: int = MOST_CELLS) -> Verdict:
    """`formula` gives the input outside the terminal set."""
    proof, n = _Proof(claims, formula), len(claims.mpc.A)
    proven: list[tuple[np.ndarray, np.ndarray]] = []
    half, states, reason = np.ones(n), np.zeros((0, n)), proof.flaw_in_sets()
    rows = np.arange(len(proof.limits), dtype=np.min_scalar_type(len(proof.limits)))
    level, examined = _Level(np.zeros((1, n)), np.array([len(rows)]), rows), 0
    for depth in range(0 if reason else _HALVINGS * n):
        if depth:
            half = half / (1 + (is_cut := np.arange(n) == (depth - 1) % n))
            level = level.halved(half * is_cut)
        examined += len(level.counts)
        level = _joined([proof.narrowed(piece, half) for piece in level.pieces()])
        proven.append((level.middles[level.counts == 0], half))
        level = level.only(level.counts > 0)
        if not len(level.counts):
            reason = reason if len(states) else None
            break
        failure, failing = proof.failure_near(level.middles)
        if failure or not len(states):
            reason, states = failure or _DOUBT.format(len(level.counts)), failing
        is_spent = examined + 2 * len(level.counts) > most_cells
        is_spent |= len(level.rows) > _OPEN_ROWS_PER_CELL * max(most_cells, MOST_CELLS)
        if is_spent or (len(states) and len(level.counts) > _SHOWN):
            break
    return Verdict(reason, proof.cells(proven), proof.cells([(level.middles, half)]), states)


class _Proof:
    def __init__(self, claims: Claims, formula: Enclosable) -> None:
        self._claims, self._formula = claims, formula
        mpc, region, planes = claims.mpc, claims.region, claims.planes
        n = len(mpc.A)
        # The first cell is meant to hold the region, which `flaw_in_sets` then proves.
        axes = round_axes(vertices := outline(region)[1])
        self._axes = axes * abs(np.linalg.solve(axes, vertices.T)).max(1) * 1.001
        self._extent = abs(self._axes).sum(1)
        self._blur = ROUNDING * (1 + abs(region) @ self._extent).max()
        """Floats may place a state this far on the wrong side of a facet of the region."""
        self._terminal_blur = ROUNDING * (1 + abs(mpc.terminal_set) @ self._extent).max()

        step, inputs = np.hstack([mpc.A, mpc.B]), claims.input_rows
        on_input, on_successor = (
            np.pad(inputs, [(0, 0), (n, 0)]),
            np.vstack([region, planes[:, :n]]),
        )
        self._rows = np.vstack([on_input, on_successor @ step])
        self._sizes = np.vstack([abs(on_input), abs(on_successor) @ abs(step)])
        ones = np.ones(len(inputs) + len(region))
        self.limits = np.append(ones - 2 * self._blur, -planes[:, n])
        self._is_decrease = np.arange(len(self.limits)) >= len(ones)
        now = np.eye(*step.shape)
        self._rise = step.T @ mpc.P @ step - now.T @ mpc.P @ now
        self._rise_size = abs(step).T @ abs(mpc.P) @ abs(step) + now.T @ abs(mpc.P) @ now

    def cells(self, levels: list[tuple[np.ndarray, np.ndarray]]) -> Cells:
        none = np.zeros((0, len(self._axes)))
        halves = [np.broadcast_to(half, middles.shape) for middles, half in levels]
        return Cells(
            self._axes, np.vstack([none, *(m for m, _ in levels)]), np.vstack([none, *halves])
        )

    def flaw_in_sets(self) -> str | None:
        """What needs no cells. Each set counts as blurred, since floats decide what lies in it."""
        mpc, n = self._claims.mpc, len(self._axes)
        terminal, sides = mpc.terminal_set, np.vstack([np.eye(n), -np.eye(n)])
        # With Z near the inverse of the axes, s = Zx + (I - Z axes) s bounds a state's coordinates.
        inverse = np.linalg.inv(self._axes)
        missed = abs(np.eye(n) - inverse @ self._axes) + ROUNDING * abs(inverse) @ abs(self._axes)
        in_region = proven_support(self._claims.region)
        reach = in_region(sides @ inverse).max() * (1 + self._blur)
        if not reach + missed.sum(1).max() < 1 - 1e-6:
            return "the cells are not proven to cover the region"
        if not (in_region(mpc.state_rows) < 1 - 2 * self._blur).all():
            return "the region is not strictly within the state's limits"
        in_terminal = proven_support(terminal)
        extent = in_terminal(sides).reshape(2, n).max(0)
        rows = np.vstack([mpc.lqr_rows, terminal @ mpc.loop])
        loop = abs(mpc.A) + abs(mpc.B) @ abs(mpc.K)
        sizes = abs(mpc.state_rows), abs(mpc.input_rows) @ abs(mpc.K), abs(terminal) @ loop
        blur = ROUNDING * (1 + np.vstack([*sizes, abs(terminal)]) @ extent).max()
        if not (in_terminal(rows) < 1 - 4 * blur).all():
            return "LQR is not proven to keep the limits and the terminal set"
        return None

    def narrowed(self, level: _Level, half: np.ndarray) -> _Level:
        """The cells that meet the region outside the terminal set, with the rows left open."""
        region, terminal = self._claims.region, self._claims.mpc.terminal_set
        centres, edges = level.middles @ self._axes.T, self._axes * half
        reach = lambda rows: abs(rows @ edges).sum(1)
        is_outside = highest(region, centres, -reach(region))[0] > 1 + 3 * self._blur
        is_lqr = highest(terminal, centres, reach(terminal))[0] < 1 - 3 * self._terminal_blur
        level, centres = level.only(kept := ~(is_outside | is_lqr)), centres[kept]
        if not kept.any():
            return level
        cell = np.arange(len(centres)).repeat(level.counts)
        excess, slopes = self._excesses(centres, edges, level.counts, level.rows)
        is_open = ~(excess + abs(slopes).sum(0) < 0)
        cell, rows = cell[is_open], level.rows[is_open]
        bound = self._bound_in_region(centres, edges, cell, slopes[:, is_open])
        is_open = ~(excess[is_open] + bound < 0)
        counts = np.bincount(cell[is_open], minlength=len(centres))
        return _Level(level.middles, counts, rows[is_open])

    def _excesses(
        self, centres: np.ndarray, edges: np.ndarray, counts: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """At `centre + edges @ d`, an open row is over by at most `excess + d @ slopes`."""
        (cells, n), planes = centres.shape, self._claims.planes
        blur = np.broadcast_to(ROUNDING * self._extent[:, None, None], (n, 1, cells))
        u = self._formula.enclose(affine(centres.T[:, None], edges[..., None], blur))
        # (x, u) is `middle + frame @ (d, e)`, where e stands for the errors of u, with |e| <= 1.
        middle = np.vstack([centres.T, u.centre[:, 0]]).T
        frame = np.zeros((cells, middle.shape[1], middle.shape[1]))
        frame[:, :n, :n], frame[:, n:, :n] = edges, u.slopes.transpose(2, 0, 1)
        frame[:, n:, n:] = u.error.transpose(2, 0, 1) * np.eye(len(u.error))
        size = np.append(self._extent, np.fmax.reduce(u.size[:, 0], axis=1, initial=0))

        # W(x) is at least x'Px plus any one plane. The rest of W(x+) is in the rows.
        plane = planes[highest(planes[:, :n], centres, planes[:, n])[1]]
        pull, bend = middle @ self._rise, frame.transpose(0, 2, 1) @ self._rise @ frame
        rise = (pull * middle).sum(1) - (plane[:, :n] * centres).sum(1) - plane[:, n]
        rise += abs(bend).sum((1, 2)) + np.minimum(bend.diagonal(0, 1, 2), 0).sum(1)
        rise += ROUNDING * (size @ self._rise_size @ size + abs(plane) @ np.append(size[:n], 1))
        gradient = 2 * pull - np.pad(plane[:, :n], [(0, 0), (0, len(u.error))])

        spread = lambda per_cell: per_cell.T.repeat(counts, axis=-1)
        own, is_decrease = self._rows.T.take(rows, axis=1), self._is_decrease[rows]
        limits = self.limits - ROUNDING * (self._sizes @ size + abs(self.limits))
        excess = (own * spread(middle)).sum(0) + is_decrease * spread(rise) - limits[rows]
        own += is_decrease * spread(gradient)
        slopes = edges.T @ own[:n]
        for weight, slope, error in zip(own[n:], u.slopes, u.error, strict=True):
            slopes += weight * spread(slope.T)
            excess += abs(weight) * spread(error[0])
        return excess, slopes

    def _bound_in_region(
        self, centres: np.ndarray, edges: np.ndarray, cell: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """The most of `d @ slopes` on the part of a cell that is in the region.

        There a facet has `d @ tilt <= gap`, so any multiple of `gap - d @ tilt` may be added.
        """
        region = self._claims.region
        tilts, gaps = region @ edges, 1 + 3 * self._blur - centres @ region.T
        depths = gaps / abs(tilts).sum(1)
        bound, paid = abs(slopes).sum(0), np.zeros(len(cell))
        for _ in range(_NEAR_FACETS):
            facet, each = depths.argmin(1), np.arange(len(centres))
            at = np.flatnonzero((depths[each, facet] < 1)[cell])
            depths[each, facet] = np.inf
            tilt, gap, slope = tilts[facet[cell[at]]].T, gaps[each, facet][cell[at]], slopes[:, at]
            best, multiple = abs(slope).sum(0), np.zeros(len(at))
            for tried in np.fmax(slope / tilt, 0):
                value = abs(slope - tried * tilt).sum(0) + tried * gap
                value += ROUNDING * tried * (abs(tilt).sum(0) + abs(gap))
                multiple, best = np.where(value < best, tried, multiple), np.fmin(value, best)
            slopes[:, at] = slope - multiple * tilt
            paid[at] += multiple * (gap + ROUNDING * (abs(tilt).sum(0) + abs(gap)))
            bound[at] = paid[at] + abs(slopes[:, at]).sum(0)
        return bound

    def failure_near(self, middles: np.ndarray) -> tuple[str | None, np.ndarray]:
        """States at which a claim fails, from the centres of open cells."""
        claims, x = self._claims, middles[:: 1 + len(middles) // _TRIED] @ self._axes.T
        x = x / np.maximum(gauge(claims.region, x) * (1 + 2 * self._blur), 1)[:, None]
        x = x[gauge(claims.mpc.terminal_set, x) > 1]
        if not len(x):
            return None, x
        u = self._inputs(x)
        excesses = claims.excesses(x, u)[0]
        kinds = [(~np.isfinite(u).all(1), "the basis is not finite")]
        kinds += [(excess > 0, words) for excess, words in zip(excesses, FAILURES, strict=True)]
        for fails, words in kinds:
            if fails.any():
                example = np.array2string(x[fails.argmax()], precision=6, separator=", ")
                return f"at x = {example}, {words}", x[np.any([kind for kind, _ in kinds], axis=0)]
        return None, x[:0]

    def _inputs(self, x: np.ndarray) -> np.ndarray:
        found = []
        for part in np.array_split(x, 1 + len(x) // _CELLS_AT_ONCE):
            point = part.T[:, None]
            found.append(self._formula.enclose(affine(point, 0 * point, 0 * point)).centre[:, 0].T)
        return np.vstack(found)
