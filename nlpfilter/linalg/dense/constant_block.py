"""Eliminate once the part of a dense KKT matrix that stays the same, after Iqbal and others.

In a quadratic program only the diagonal entries of bounds and inequalities change. Where they are
few, each iteration need only factor their Schur complement.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from nlpfilter.linalg.dense import lapack

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]

SMALLEST = 200
"""Below this size a whole factorization measured as fast."""
_MOST_CHANGING = 0.5
"""The largest share of the unknowns at which the saving was measured."""


class Split(NamedTuple):
    """The matrix with its `constant` unknowns eliminated."""

    constant: np.ndarray
    changing: np.ndarray
    factors: lapack.Equilibrated
    """Of the constant block."""
    negative: int
    responses: np.ndarray
    """The constant block's solution for each changing column."""
    loss: np.ndarray
    """What the elimination subtracts from the changing block."""

    def complement(self, whole: np.ndarray) -> np.ndarray:
        return whole[np.ix_(self.changing, self.changing)] - self.loss

    def solve(self, solve_complement: Solve, rhs: np.ndarray) -> np.ndarray:
        known, solution = rhs[self.constant], np.empty(len(rhs))
        part = solve_complement(rhs[self.changing] - known @ self.responses)
        solution[self.changing] = part
        solution[self.constant] = self.factors.solve(known) - self.responses @ part
        return solution


class ConstantBlock:
    """Finds the constant block by comparing the matrices of one solve, so it needs no hint."""

    def __init__(self) -> None:
        self._reference: np.ndarray | None = None
        self._split: Split | None = None

    def split(self, whole: np.ndarray, scales: np.ndarray) -> Split | None:
        """None if too much has changed."""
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
        return None if split is None or changed[split.constant].any() else split


def _eliminate(whole: np.ndarray, scales: np.ndarray, changed: np.ndarray) -> Split:
    constant, changing = np.flatnonzero(~changed), np.flatnonzero(changed)
    rows = whole[constant]
    factors, negative = lapack.factor_equilibrated(rows.take(constant, axis=1), scales[constant])
    border = rows.take(changing, axis=1)
    responses = factors.solve(border)
    return Split(constant, changing, factors, negative, responses, border.T @ responses)
