"""AdaBoost over threshold rules: equations (5.8) to (5.10) and (7.12) of the thesis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

_DECIMALS = 4
"""Votes are rounded to this many, so that the printed rules are exactly the ones that decide."""
_NEGLIGIBLE = 1e-10
"""A rule this close to perfect, or to a coin's toss, ends the boosting."""


class Stump(NamedTuple):
    """It adds `vote` if the feature is above the threshold, and subtracts it otherwise."""

    feature: int
    threshold: float
    vote: float


@dataclass(frozen=True)
class Stumps:
    """Without any stump, it is a constant rule."""

    bias: float
    stumps: Sequence[Stump] = ()

    @property
    def used(self) -> list[int]:
        return sorted({stump.feature for stump in self.stumps})

    def votes(self, x: np.ndarray) -> np.ndarray:
        """Summed in the order of the printed C, which so gives the same bits."""
        features, thresholds, votes = self._columns
        terms = np.where(x[:, features] > thresholds, votes, -votes)
        return np.column_stack([np.full(len(x), self.bias), terms]).cumsum(axis=1)[:, -1].copy()

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        features, thresholds, votes = np.reshape(self.stumps, (-1, 3)).T
        return features.astype(int), thresholds, votes

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Each feature's share of all the votes."""
        scores = np.zeros(x.shape[1])
        for feature, _, vote in self.stumps:
            scores[feature] += abs(vote)
        return scores / (scores.sum() or 1)


def fit_stumps(x: np.ndarray, on: np.ndarray, rounds: int, keep: int) -> Stumps:
    labels = np.where(on, 1.0, -1.0)
    order = np.argsort(x.T, axis=1)
    ordered = np.take_along_axis(x.T, order, axis=1)
    # The candidates: a threshold after each last row of equal values. 0 is the constant rule.
    features, places = np.nonzero(ordered[:, :-1] < ordered[:, 1:])
    cuts = features * len(x) + places

    def answers(candidate: int) -> np.ndarray:
        if candidate == 0:
            return np.ones(len(x))
        feature, place = features[candidate - 1], places[candidate - 1]
        return np.where(x[:, feature] > ordered[feature, place], 1.0, -1.0)

    def edges(weighted: np.ndarray) -> np.ndarray:
        below = weighted.take(order).cumsum(axis=1).take(cuts)
        return weighted.sum() - 2 * np.append(0, below)

    votes = _boost(labels, edges, answers, rounds, {})
    strongest = sorted(votes.keys() - {0}, key=lambda c: (-abs(votes[c]), c))
    if len(strongest) > keep:
        # The dropped rules balanced the kept ones, so boosting goes on among these.
        kept = [0, *strongest[:keep]]
        table = np.array([answers(candidate) for candidate in kept])
        start = {i: votes.get(candidate, 0.0) for i, candidate in enumerate(kept)}
        again = _boost(labels, table.dot, table.__getitem__, rounds, start)
        votes = {kept[i]: vote for i, vote in again.items()}

    bias, stumps = round(votes.pop(0, 0.0), _DECIMALS), []
    for candidate, vote in votes.items():
        feature, place = int(features[candidate - 1]), places[candidate - 1]
        if vote := round(vote, _DECIMALS):
            threshold = short_number_between(*ordered[feature, place : place + 2].tolist())
            stumps.append(Stump(feature, threshold, vote))
    return Stumps(bias, tuple(sorted(stumps, key=lambda stump: -abs(stump.vote))))


def _boost(
    labels: np.ndarray,
    edges: Callable[[np.ndarray], np.ndarray],
    answers: Callable[[int], np.ndarray],
    rounds: int,
    start: dict[int, float],
) -> dict[int, float]:
    """The summed vote of each chosen candidate. An edge is 1 - 2 * the weighted error."""
    votes = dict(start)
    margins = labels * sum(vote * answers(candidate) for candidate, vote in start.items())
    for _ in range(rounds):
        weights = np.exp(margins.min() - margins)
        edge = edges(labels * weights / weights.sum())
        best = int(np.abs(edge).argmax())
        if abs(edge[best]) < _NEGLIGIBLE:
            break
        # This is log((1 - error) / error) / 2, negative for a rule that is right when reversed.
        vote = math.atanh(np.clip(edge[best], _NEGLIGIBLE - 1, 1 - _NEGLIGIBLE))
        votes[best] = votes.get(best, 0.0) + vote
        if abs(edge[best]) > 1 - _NEGLIGIBLE:
            break
        margins += vote * labels * answers(best)
    return votes


def short_number_between(low: float, high: float) -> float:
    """The number of fewest digits in the middle half of the gap. It is `low` if none fits."""
    middle, reach = low / 2 + high / 2, high / 4 - low / 4
    for number in (0.0, *(float(f"{middle:.{digits}e}") for digits in range(17))):
        if abs(number - middle) <= reach and low <= number < high:
            return number
    return low
