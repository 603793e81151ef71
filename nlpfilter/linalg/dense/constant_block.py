"""Eliminate once the part of a dense KKT matrix that stays the same, after Iqbal and others.

In a quadratic program only the diagonal entries of bounds and inequalities change. Where they are
few, each iteration need only factor their Schur complement.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.dense import lapack

SMALLEST = 200
"""Below this size a whole factorization measured as fast."""
_MOST_CHANGING = 0.5
"""The largest share of the unknowns at which the saving was measured."""


class Split(NamedTuple):
    """The matrix with its `constant` unknowns eliminated."""

    constant: np.ndarray
    changing: np.ndarray
    scales: np.ndarray
    factors: lapack.Factors
    """Of the constant block, equilibrated."""
    negative: int
    responses: np.ndarray
    """The constant block's solution for each changing column."""
    loss: np.ndarray
    """What the elimination subtracts from the changing block."""


class SplitFactors(NamedTuple):
    split: Split
    scales: np.ndarray
    complement: lapack.Factors

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        split, scales, complement = self
        known, solution = rhs[split.constant], np.empty(len(rhs))
        reduced = rhs[split.changing] - known @ split.responses
        solution[split.changing] = part = lapack.solve(complement, reduced / scales) / scales
        alone = lapack.solve(split.factors, known / split.scales) / split.scales
        solution[split.constant] = alone - split.responses @ part
        return solution


class ConstantBlock:
    """Finds the constant block by comparing the matrices of one solve, so it needs no hint."""

    def __init__(self) -> None:
        self._reference: np.ndarray | None = None
        self._split: Split | None = None

    def factor(self, whole: np.ndarray, scales: np.ndarray) -> tuple[SplitFactors, int] | None:
        """The factors and the number of negative eigenvalues, or None if too much has changed."""
        reference, split = self._reference, self._split
        if split is None:
            self._reference = whole
        if reference is None:
            return None
        limit = _MOST_CHANGING * len(whole)
        if np.count_nonzero(whole.diagonal() != reference.diagonal()) > limit:
            return None
        changed = (whole != reference).any(axis=1)
        if split is None and 0 < np.count_nonzero(changed) <= limit:
            split = self._split = _eliminate(whole, scales, changed)
        if split is None or changed[split.constant].any():
            return None
        scales = scales[split.changing]
        complement = whole[np.ix_(split.changing, split.changing)] - split.loss
        factors, negative = lapack.factor(complement / scales / scales[:, None])
        return SplitFactors(split, scales, factors), split.negative + negative


def _eliminate(whole: np.ndarray, scales: np.ndarray, changed: np.ndarray) -> Split:
    constant, changing = np.flatnonzero(~changed), np.flatnonzero(changed)
    scales, rows = scales[constant], whole[constant]
    factors, negative = lapack.factor(rows.take(constant, axis=1) / scales / scales[:, None])
    border = rows.take(changing, axis=1)
    responses = lapack.solve(factors, border / scales[:, None]) / scales[:, None]
    return Split(constant, changing, scales, factors, negative, responses, border.T @ responses)
