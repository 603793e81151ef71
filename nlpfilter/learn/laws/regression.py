"""A sparse least-squares fit of clipped outputs, with cuts that they should stay below.

Terms are added greedily. Gauss-Newton steps then move the weights, and the hinges themselves.
Everything here is scaled to about 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from nlpfilter.learn.laws.polytopes import with_ones

_RIDGE = 1e-6
"""For each sample. Large terms that cancel would need small cells."""
_CANDIDATES, _ROWS_FOR_CHOICE = 400, 4000
_STEPS, _SETTLED = 12, 2e-3


class Cuts(NamedTuple):
    """`normals[i] @ output[samples[i]] <= limits[i]`, each with a weight."""

    samples: np.ndarray
    normals: np.ndarray
    limits: np.ndarray
    weights: np.ndarray


class _Rows(NamedTuple):
    """The residuals that count now, and their gradients by the outputs."""

    samples: np.ndarray
    gradients: np.ndarray
    residuals: np.ndarray


class Dictionary:
    """Terms that are chosen from the entries of one function."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> None:
        self._function, values = function, function(states)
        self.scales = np.maximum(values.std(0), 0.1 * abs(values).max(0))
        self.scales[self.scales == 0] = 1
        self._table = values / self.scales
        self.chosen = np.zeros(0, int)
        self.knobs = np.zeros((0, 0))

    def at(self, states: np.ndarray, knobs: np.ndarray) -> np.ndarray:
        return self._function(states)[:, self.chosen] / self.scales[self.chosen]

    def values(self, states: np.ndarray, knobs: np.ndarray) -> np.ndarray:
        """At the samples, to which new ones may have been appended."""
        if len(new := states[len(self._table) :]):
            self._table = np.vstack([self._table, self._function(new) / self.scales])
        return self._table[:, self.chosen]

    def candidates(self, states: np.ndarray, rows: _Rows) -> tuple[np.ndarray, np.ndarray]:
        names = np.setdiff1d(np.arange(len(self.scales)), self.chosen)
        return names, self._table[rows.samples][:, names]

    def add(self, names: np.ndarray) -> None:
        self.chosen = np.append(self.chosen, names)

    def by_knobs(self, states: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        return np.zeros((len(states), 0))


class Hinges:
    """The terms s, 1 and max(knob @ (s, 1), 0), where s = inverse @ x."""

    def __init__(self, inverse: np.ndarray, rng: np.random.Generator) -> None:
        self.inverse, self._rng = inverse, rng
        self.knobs = np.zeros((0, len(inverse) + 1))

    def _lifted(self, states: np.ndarray) -> np.ndarray:
        return with_ones(states @ self.inverse.T)

    def at(self, states: np.ndarray, knobs: np.ndarray) -> np.ndarray:
        lifted = self._lifted(states)
        return np.hstack([lifted, np.maximum(lifted @ knobs.T, 0)])

    values = at

    def candidates(self, states: np.ndarray, rows: _Rows) -> tuple[np.ndarray, np.ndarray]:
        """Through samples that are fitted badly. Some are near the hinges that there are."""
        rng, lifted = self._rng, self._lifted(states[rows.samples])
        chances = abs(rows.residuals) + 1e-12
        through = lifted[rng.choice(len(lifted), _CANDIDATES, p=chances / chances.sum()), :-1]
        normals = rng.normal(size=through.shape)
        normals[1::3] += 2 * through[1::3]
        if len(self.knobs):
            own = rng.choice(self.knobs[:, :-1], len(normals[::3]))
            normals[::3] += 10 * own / (np.linalg.norm(own, axis=1, keepdims=True) + 1e-12)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        knobs = np.column_stack(
            [normals, rng.uniform(0, 0.2, len(normals)) - (normals * through).sum(1)]
        )
        return knobs, np.maximum(lifted @ knobs.T, 0)

    def add(self, names: np.ndarray) -> None:
        self.knobs = np.vstack([self.knobs, names])

    def by_knobs(self, states: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """The residuals' gradients by the knobs, from those by the terms."""
        lifted = self._lifted(states)
        pulls = pulls[:, lifted.shape[1] :] * (lifted @ self.knobs.T > 0)
        return (pulls[:, :, None] * lifted[:, None]).reshape(len(states), -1)


class Regression:
    def __init__(
        self,
        terms: Dictionary | Hinges,
        states: np.ndarray,
        targets: np.ndarray,
        clips: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.terms, self.states, self.targets, self._clips = terms, states, targets, clips
        outputs = targets.shape[1]
        self.emphasis = np.ones(len(states))
        self.cuts = Cuts(np.zeros(0, int), np.zeros((0, outputs)), np.zeros(0), np.zeros(0))
        self.weights = np.zeros((terms.values(states, terms.knobs).shape[1], outputs))
        self._damping = 1e-3

    def outputs(self, states: np.ndarray | None = None) -> np.ndarray:
        """At the samples, by default."""
        evaluate = self.terms.values if states is None else self.terms.at
        values = evaluate(self.states if states is None else states, self.terms.knobs)
        return np.clip(values @ self.weights, *self._clips)

    def _rows(self, outputs: np.ndarray) -> _Rows:
        """Clipping counts only where it helps, which keeps the loss convex in the weights."""
        (low, high), cuts, targets = self._clips, self.cuts, self.targets
        is_met = (np.minimum(outputs, targets) >= high) | (np.maximum(outputs, targets) <= low)
        samples, which = np.nonzero(~is_met)
        gradients = np.eye(len(low))[which] * self.emphasis[samples, None]
        residuals = (outputs - targets)[samples, which] * self.emphasis[samples]
        own = outputs[cuts.samples]
        helped = np.where(cuts.normals > 0, np.maximum(own, low), np.minimum(own, high))
        excess = cuts.weights * ((cuts.normals * helped).sum(1) - cuts.limits)
        normals, over = cuts.weights[:, None] * cuts.normals * (helped == own), excess > 0
        return _Rows(
            np.append(samples, cuts.samples[over]),
            np.vstack([gradients, normals[over]]),
            np.append(residuals, excess[over]),
        )

    def _state(self, weights: np.ndarray, knobs: np.ndarray) -> tuple[float, np.ndarray, _Rows]:
        values = self.terms.values(self.states, knobs)
        rows = self._rows(values @ weights)
        size = (weights**2).sum() + (knobs**2).sum()
        return rows.residuals @ rows.residuals + _RIDGE * len(values) * size, values, rows

    def _by_weights(self, values: np.ndarray, rows: _Rows) -> np.ndarray:
        found = values[rows.samples][:, :, None] * rows.gradients[:, None]
        return found.reshape(len(rows.samples), self.weights.size)

    def errors(self) -> np.ndarray:
        return abs(self.outputs() - self.targets).max(1)

    def stress_worst(self) -> None:
        """Lawson's weights, damped, which lead from least squares towards the least worst error."""
        errors = self.errors()
        emphasis = self.emphasis**0.8 * (1 + 4 * errors / (errors.max() + 1e-300)) ** 0.5
        self.emphasis = emphasis / np.sqrt(np.mean(emphasis**2))

    def improve(self) -> None:
        """By Levenberg and Marquardt's method."""
        terms, ridge = self.terms, _RIDGE * len(self.states)
        loss, values, rows = self._state(self.weights, terms.knobs)
        self._damping = min(self._damping, 1e-3)
        for _ in range(_STEPS if self.weights.size and len(rows.samples) else 0):
            by_knobs = terms.by_knobs(self.states[rows.samples], rows.gradients @ self.weights.T)
            jacobian = np.hstack([self._by_weights(values, rows), by_knobs])
            now = np.append(self.weights, terms.knobs)
            normal = jacobian.T @ jacobian + ridge * np.eye(len(now))
            gradient, before = rows.residuals @ jacobian + ridge * now, loss
            scale = np.diag(normal.diagonal() + 1e-2 * np.median(normal.diagonal()))
            while self._damping < 1e4:
                factor = linalg.cho_factor(normal + self._damping * scale)
                weights, knobs = np.split(
                    now - linalg.cho_solve(factor, gradient), [self.weights.size]
                )
                tried = weights.reshape(self.weights.shape), knobs.reshape(terms.knobs.shape)
                if (found := self._state(*tried))[0] < loss:
                    (loss, values, rows), (self.weights, terms.knobs) = found, tried
                    self._damping = max(self._damping / 5, 1e-10)
                    break
                self._damping *= 4
            if loss > (1 - _SETTLED) * before or not len(rows.samples):
                return

    def grow(self, count: int) -> None:
        """Add terms, each the one that lowers the loss most beside those before it."""
        _, values, rows = self._state(self.weights, self.terms.knobs)
        if not (count and len(rows.samples)):
            return
        strength, step = abs(rows.gradients).max(1), 1 + len(rows.samples) // _ROWS_FOR_CHOICE
        is_light = strength <= np.quantile(strength, 0.8)
        # Every heavy row counts, and a few light ones stand for the others.
        kept, share = ~is_light | (np.arange(len(strength)) % step == 0), step ** (is_light / 2)
        rows = _Rows(
            rows.samples[kept],
            (rows.gradients * share[:, None])[kept],
            (rows.residuals * share)[kept],
        )
        names, offered = self.terms.candidates(self.states, rows)
        ridge, present = _RIDGE * len(values), self._by_weights(values, rows)
        columns = [offered * gradient[:, None] for gradient in rows.gradients.T]
        sizes = np.array([(each**2).sum(0) for each in columns]) + ridge
        residuals, picked = rows.residuals, list[int]()
        overlaps = [present.T @ each for each in columns]
        for _ in range(min(count, len(names))):
            gram = present.T @ present + ridge * np.eye(present.shape[1])
            whiten = np.linalg.inv(np.linalg.cholesky(gram))
            left = residuals - present @ (whiten.T @ (whiten @ (residuals @ present)))
            gains: Any = sum(
                (left @ each) ** 2 / np.maximum(size - ((whiten @ overlap) ** 2).sum(0), ridge)
                for each, size, overlap in zip(columns, sizes, overlaps, strict=True)
            )
            gains[picked] = -1
            picked.append(int(gains.argmax()))
            new = np.column_stack([each[:, picked[-1]] for each in columns])
            present = np.hstack([present, new])
            overlaps = [np.vstack([o, new.T @ c]) for o, c in zip(overlaps, columns, strict=True)]
        self.terms.add(names[picked])
        self.weights = np.pad(self.weights, [(0, len(picked)), (0, 0)])
