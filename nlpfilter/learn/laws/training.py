"""A law in the making: its samples, its Lyapunov function, and the cuts that keep it safe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlpfilter.learn.laws.bases import Basis
from nlpfilter.learn.laws.batches import in_batches
from nlpfilter.learn.laws.claims import DECREASE, INPUT, MOST_PLANES, REGION, Claims
from nlpfilter.learn.laws.planner import Planner
from nlpfilter.learn.laws.polytopes import gauge, outline, round_axes, with_ones
from nlpfilter.learn.laws.regression import Cuts, Dictionary, Hinges, Regression

_ASKED = np.array([0.5, 0.5, 0.3])[:, None]
"""Of the cautious input's margin in each claim, the share that the law is asked to keep."""
_PLANE_GAP = 0.3
"""W may lie below the cautious cost by this share of what that falls in a step."""
_FIRST_WEIGHT, _LAST_WEIGHT = 3.0, 300.0
_AT_LIMIT = 1e-4
_SPREADS = 0.1, 0.1, 0.05, 0.05, 0.02, 0.02, 0.01, 0.005, 0.002, 0.0


class _Samples(NamedTuple):
    states: np.ndarray
    optimal: np.ndarray
    cautious: np.ndarray
    planes: np.ndarray


class Training:
    def __init__(self, claims: Claims, planner: Planner, rng: np.random.Generator) -> None:
        self.claims, self._planner, self._rng = claims, planner, rng
        self._vertices = outline(claims.region)[1]
        self._axes = round_axes(self._vertices)

    def draw(self, count: int) -> np.ndarray:
        """States outside the terminal set: on the region's boundary, by volume, and by scale."""
        rng, n = self._rng, len(self._axes)
        ends = self._vertices[rng.integers(len(self._vertices), size=(2, count))]
        mix, noise = rng.uniform(size=(count, 1)) ** 2, rng.normal(size=(count, n)) @ self._axes.T
        kind = rng.integers(4, size=(count, 1))
        x = np.where(
            kind < 2, noise, ends[0] + (kind - 2) * mix * (ends[1] - ends[0]) + 1e-9 * noise
        )
        x /= gauge(self.claims.region, x)[:, None]
        inner, depth = 1 / gauge(self.claims.mpc.terminal_set, x), rng.uniform(size=count)
        radii = (
            np.ones(count),
            (1 - depth * (1 - inner**n)) ** (1 / n),
            inner ** np.fmin(1.1 * depth, 1),
        )
        return (x * np.choose(rng.integers(3, size=count), radii)[:, None])[inner < 1]

    def start(self, states: np.ndarray, pool: Basis | None) -> None:
        """The terms come from the `pool`, or are hinges."""
        self._pool, self._samples = pool, self._solved(states)
        states, optimal = self._samples[:2]
        if not len(states):
            raise ValueError("the MPC could not be solved at any sample; rescale its data")
        self._unit = abs(optimal).max(0, initial=0)
        self._unit = np.maximum(self._unit, 1e-3 * self._unit.max()) + 1e-300
        terms = (
            Hinges(np.linalg.inv(self._axes) / len(self._axes) ** 0.5, self._rng)
            if pool is None
            else Dictionary(_finite(pool), states)
        )
        self._raise_lyapunov()
        low, high = self.claims.clips
        clips = low / self._unit, high / self._unit
        self.fit = Regression(terms, states, self._targets(self._samples), clips)

    def _solved(self, states: np.ndarray) -> _Samples:
        plans = self._planner.plans(states).inputs, *self._planner.plans(states, cautious=True)
        is_solved = np.isfinite(np.hstack(plans)).all(1)
        return _Samples(*(each[is_solved] for each in (states, *plans)))

    def add(self, states: np.ndarray) -> bool:
        """Whether the new samples changed the Lyapunov function."""
        new, fit, planes = self._solved(states), self.fit, len(self.claims.planes)
        self._samples = _Samples(*map(np.vstack, zip(self._samples, new, strict=True)))
        self._raise_lyapunov()
        fit.states, fit.targets = self._samples.states, np.vstack([fit.targets, self._targets(new)])
        fit.emphasis = np.append(fit.emphasis, np.ones(len(new.states)))
        return len(self.claims.planes) > planes

    def _raise_lyapunov(self) -> None:
        """Add planes of the cautious cost until W falls well under the cautious input."""
        x, _, u, planes = self._samples
        points = np.array([x, self.claims.successors(x, u)])
        squares = ((points @ self.claims.mpc.P) * points).sum(2)
        lifted, costs = with_ones(np.vstack([*points])), squares[0] + (planes * with_ones(x)).sum(1)
        new, tops = self.claims.planes, -np.inf
        while len(self.claims.planes) < MOST_PLANES:
            tops = np.maximum(tops, gauge(new, lifted).reshape(2, -1))
            now, after = squares + tops
            short = np.flatnonzero(
                costs - now > _PLANE_GAP * np.maximum(costs - after, 1e-6 * costs)
            )
            if not len(short):
                break
            new = planes[self._rng.permutation(short)[: 1 + len(self.claims.planes) // 20]]
            self.claims = self.claims._replace(planes=np.vstack([self.claims.planes, new]))
        self._margins = self._margins_at(self._samples)

    def _margins_at(self, samples: _Samples) -> np.ndarray:
        room = -self.claims.excesses(samples.states, samples.cautious)[0]
        room[INPUT] = np.minimum(room[INPUT], 1 - self._planner.first_share)
        room[REGION] = np.minimum(room[REGION], self._planner.room)
        return _ASKED * np.maximum(room, 0)

    def _targets(self, samples: _Samples) -> np.ndarray:
        """The optimal inputs, moved towards the cautious ones until they keep the margins."""
        x, optimal, cautious, _ = samples
        margins, way = self._margins_at(samples), cautious - optimal
        moved, at = np.zeros(len(x)), np.arange(len(x))
        for _ in range(4):
            excess, gradients = self.claims.excesses(x[at], optimal[at] + moved[at, None] * way[at])
            fall = np.maximum(-(gradients * way[at]).sum(2), 1e-300)
            step = (np.clip(excess + margins[:, at], 0, fall) / fall).max(0)
            moved[at], at = np.minimum(moved[at] + step, 1), at[step > 1e-3]
        targets, near = optimal + moved[:, None] * way, _AT_LIMIT * self._unit
        low, high = self.claims.clips
        targets = np.where(
            targets > high - near, high, np.where(targets < low + near, low, targets)
        )
        return targets / self._unit

    def tighten(self) -> tuple[int, int]:
        """Cut off the inputs that lack their margins. Count those that lack half, and most."""
        fit, old, outputs = self.fit, self.fit.cuts, self.fit.outputs()
        excess, gradients = self.claims.excesses(fit.states, outputs * self._unit)
        lack, gradients = excess + self._margins, gradients * self._unit
        lengths = np.linalg.norm(gradients, axis=2)
        is_thin, is_unsafe = ((lack > share * self._margins).any(0) for share in (0.5, 0.8))
        claim, sample = np.nonzero((lack > self._margins / 10) & (lengths > 0))
        normals = gradients[claim, sample] / lengths[claim, sample, None]
        limits = (normals * outputs[sample]).sum(1) - lack[claim, sample] / lengths[claim, sample]
        weights = np.full(len(outputs), _FIRST_WEIGHT / 2)
        np.maximum.at(weights, old.samples, old.weights)
        weights = np.minimum(weights * (1 + is_thin + 2 * is_unsafe), _LAST_WEIGHT)
        # A new cut takes the place of an old one that points the same way.
        is_kept = np.ones(len(old.samples), bool)
        for each in INPUT, REGION, DECREASE:
            table = np.zeros_like(outputs)
            table[sample[claim == each]] = normals[claim == each]
            is_kept &= (table[old.samples] * old.normals).sum(1) < 0.999
        samples = np.append(old.samples[is_kept], sample)
        normals, limits = (
            np.vstack([old.normals[is_kept], normals]),
            np.append(old.limits[is_kept], limits),
        )
        fit.cuts = Cuts(samples, normals, limits, weights[samples])
        return int(is_thin.sum()), int(is_unsafe.sum())

    def weak_states(self, count: int, hints: np.ndarray) -> np.ndarray:
        """New states with next to no margin, from a random search that closes in on the worst."""
        hints = hints / np.maximum(gauge(self.claims.region, hints), 1)[:, None]
        x, found = np.vstack([hints, self._vertices, self.draw(count)]), []
        x = x[gauge(self.claims.mpc.terminal_set, x) >= 1]
        for spread in _SPREADS:
            danger = self._danger(x)
            found.append(self._rng.permutation(x[danger > -0.1])[: 1 + count // 160])
            # Each group has its own best, so that one weak place does not draw all the search.
            groups = np.array_split(np.argsort(x @ self._rng.normal(size=len(self._axes))), 20)
            best = np.vstack([x[at[np.argsort(-danger[at])[: 1 + count // 400]]] for at in groups])
            near = best.repeat(6, axis=0)
            steps = self._rng.normal(size=near.shape) @ self._axes.T
            near += spread * gauge(self.claims.region, near)[:, None] * steps
            near /= np.maximum(gauge(self.claims.region, near), 1)[:, None]
            near /= np.minimum(gauge(self.claims.mpc.terminal_set, near), 1)[:, None]
            x = np.vstack([best, near[gauge(self.claims.region, near) <= 1 + 1e-9]])
        return np.unique(np.vstack(found), axis=0)

    def _danger(self, x: np.ndarray) -> np.ndarray:
        """0 where a claim just fails, and -1 where all have the room of the cautious input."""
        mpc, u = self.claims.mpc, self.fit.outputs(x) * self._unit
        excess = self.claims.excesses(x, u)[0]
        excess[INPUT] /= 1 - self._planner.first_share
        excess[REGION] /= self._planner.room
        excess[DECREASE] /= ((x @ mpc.Q) * x).sum(1) + ((u @ mpc.R) * u).sum(1) + 1e-300
        return excess.max(0)

    def formula(self) -> tuple[Basis, np.ndarray]:
        """In the user's units."""
        terms, weights = self.fit.terms, self.fit.weights * self._unit
        if isinstance(terms, Dictionary):
            assert self._pool is not None
            return self._pool.only(terms.chosen), weights / terms.scales[terms.chosen, None]
        n, knobs = len(terms.inverse), terms.knobs
        weights[:n] = terms.inverse.T @ weights[:n]
        return Basis(
            "hinges", np.column_stack([knobs[:, :n] @ terms.inverse, knobs[:, n]])
        ), weights


def _finite(pool: Basis) -> Callable[[np.ndarray], np.ndarray]:
    evaluate = in_batches(pool)

    def checked(states: np.ndarray) -> np.ndarray:
        values = evaluate(states)
        if (wrong := ~np.isfinite(values).all(1)).any():
            raise ValueError(f"the {pool.kind} is not finite at x = {states[wrong.argmax()]}")
        return values

    return checked
