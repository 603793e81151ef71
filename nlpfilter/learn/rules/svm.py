"""A support vector machine with a Gaussian kernel, and its ranking of features (7.9 to 7.11)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

MOST_ROWS = 50_000
"""The time of a fit grows with the square of the rows, or faster."""
_NEAR_MARGIN = 0.1
"""The epsilon of (7.11). The votes are 1 and -1 on the margin."""
_KERNEL_ENTRIES = 2**20
"""So many are held at once."""


@dataclass(frozen=True, eq=False)
class Svm:
    """The support `vectors` are in scaled units: (x[used] - centre) / spread."""

    bias: float
    used: Sequence[int]
    centre: np.ndarray
    spread: np.ndarray
    gamma: float
    vectors: np.ndarray
    weights: np.ndarray

    def votes(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([terms.sum(axis=1) for _, terms in self._terms(x)]) + self.bias

    def scores(self, x: np.ndarray) -> np.ndarray:
        """How far the gradient turns towards each feature near the margin, from 0 to 1."""
        distance = np.abs(np.abs(self.votes(x)) - 1)
        near = x[distance <= distance.min() + _NEAR_MARGIN]
        gradients = np.concatenate(
            [
                terms @ self.vectors - terms.sum(axis=1)[:, None] * z
                for z, terms in self._terms(near)
            ]
        )
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        cosines = np.abs(gradients) / np.where(lengths > 0, lengths, 1)
        scores = np.zeros(x.shape[1])
        scores[self.used] = 2 / np.pi * np.arcsin(cosines.clip(max=1)).mean(axis=0)
        return scores

    def _terms(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Scaled rows and their weighted kernels, a part at a time."""
        with np.errstate(over="ignore"):
            scaled = (x[:, self.used] - self.centre) / self.spread
        for z in np.array_split(scaled, 1 + len(x) * len(self.weights) // _KERNEL_ENTRIES):
            yield z, self.weights * np.exp(-self.gamma * cdist(z, self.vectors, "sqeuclidean"))


def classifier() -> type:
    try:
        from sklearn.svm import SVC
    except ImportError as error:
        raise ImportError(
            "method='svm' needs scikit-learn: install nlpfilter with its `learn` extra"
        ) from error
    return SVC


def fit_svm(x: np.ndarray, on: np.ndarray, penalty: float, gamma: float | None) -> Svm:
    """Some feature must vary, and so must the decision."""
    used = np.flatnonzero((x != x[0]).any(axis=0))
    x = x[:, used]
    size = np.abs(x).max(axis=0)  # Squares of the raw values could overflow or vanish.
    centre, spread = size * (x / size).mean(axis=0), size * (x / size).std(axis=0)
    gamma = 1 / len(used) if gamma is None else float(gamma)
    machine = classifier()(C=penalty, gamma=gamma).fit((x - centre) / spread, on)
    vectors, weights = machine.support_vectors_, machine.dual_coef_[0]
    return Svm(float(machine.intercept_[0]), used.tolist(), centre, spread, gamma, vectors, weights)
