"""Update dense factors for a change of the diagonal, in product form, after Iqbal and others.

Let the factors of an earlier matrix be K = inverse(Y) D inverse(Y)', where D holds signs. Then
Y (K + W) Y' = D + Y W Y', and for a diagonal W of rank k this has factors of its own that take only
k numbers for each row. Entries of W that hardly matter are left out, and left to refinement.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyconv, dtrtri

from nlpfilter.linalg.dense import lapack

THRESHOLD = 1e-2
"""An entry of W counts if its term in Y W Y' has a larger norm. That of D is 1."""
GOAL, ACCEPTABLE_ERROR = 1e-15, 1e-13
"""For refinement's backward error: about what fresh factors give without it."""
_HIGHEST_RANK = 0.3
"""As a share of the size. At this rank, the update takes about as many operations as Cholesky."""
_ROWS = 64
"""The recurrence takes this many rows at a time, so that its work is in products of matrices."""


class _Block(NamedTuple):
    rows: slice
    y: np.ndarray
    q: np.ndarray
    """Below this block, the new triangular factor holds the later rows of y, times q'."""
    pivot: lapack.Factors


class Updated(NamedTuple):
    """Factors of K + W, but for the entries that were left out."""

    eliminator: np.ndarray
    blocks: list[_Block]
    rank: int

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        work, carried = self.eliminator @ rhs, np.zeros(self.rank)
        for rows, y, q, _ in self.blocks:
            work[rows] -= y @ carried
            carried += work[rows] @ q
        carried[:] = 0.0
        for rows, y, q, pivot in reversed(self.blocks):
            work[rows] = lapack.solve(pivot, work[rows]) - q @ carried
            carried += work[rows] @ y
        return work @ self.eliminator


class Base:
    """A matrix with fresh factors, from which those of later matrices may follow."""

    def __init__(self, matrix: np.ndarray, fresh: lapack.Equilibrated) -> None:
        self._matrix, self._fresh = matrix, fresh

    def updated(self, matrix: np.ndarray) -> tuple[Updated, int] | None:
        """The factors and the number of negative eigenvalues, or None if too much has changed."""
        if matrix.shape != self._matrix.shape:
            return None
        change, most = matrix.diagonal() - self._matrix.diagonal(), _HIGHEST_RANK * len(matrix)
        # Y costs as much as a factorization, so first take each scale as a guess of a pivot's root.
        if np.count_nonzero(abs(change) > THRESHOLD * self._fresh.scales**2) > most:
            return None
        if np.count_nonzero(matrix != self._matrix) > np.count_nonzero(change):
            return None
        eliminator, signs, lengths = self._inverted
        kept = np.flatnonzero(abs(change) * lengths**2 > THRESHOLD)
        if len(kept) > most:
            return None
        y = eliminator[:, kept] / lengths[kept]
        blocks, negative = _recurrence(signs, y, change[kept] * lengths[kept] ** 2)
        return Updated(eliminator, blocks, len(kept)), negative

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Y, the diagonal of D, and the lengths of Y's columns."""
        eliminator, signs = _invert(self._fresh.factors)
        eliminator /= self._fresh.scales
        return eliminator, signs, np.sqrt(np.einsum("ij,ij->j", eliminator, eliminator))


def _recurrence(signs: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[list[_Block], int]:
    """Factor diag(signs) + y diag(weights) y', by the paper's (20) with blocks for its scalars.

    What elimination leaves has the same form, with the k x k matrix sigma in the middle.
    """
    sigma, blocks, negative = np.diag(weights), [], 0
    for start in range(0, len(signs), _ROWS):
        rows = slice(start, start + _ROWS)
        r = y[rows] @ sigma
        pivot, count = lapack.factor(np.diag(signs[rows]) + r @ y[rows].T)
        q = lapack.solve(pivot, r.copy("F")) if r.size else r
        sigma -= r.T @ q
        blocks.append(_Block(rows, y[rows], q, pivot))
        negative += count
    return blocks, negative


def _invert(factors: lapack.Factors) -> tuple[np.ndarray, np.ndarray]:
    """Y and the signs, such that Y K Y' = diag(signs)."""
    packed, pivots = factors
    size = len(pivots)
    if not pivots[0]:
        return dtrtri(np.triu(packed).T, lower=1, overwrite_c=1)[0], np.ones(size)
    lower, couplings, _ = dsyconv(packed.T, pivots, lower=1)
    values, inverse = lower.diagonal().copy(), np.tril(dtrtri(lower, lower=1, unitdiag=1)[0], -1)
    np.fill_diagonal(inverse, 1.0)

    # A rotation makes each 2 x 2 pivot diagonal.
    pairs = np.flatnonzero(pivots < 0).reshape(-1, 2)
    squares = np.zeros((len(pairs), 2, 2))
    squares[:, [0, 1], [0, 1]], squares[:, 1, 0] = values[pairs], couplings[pairs[:, 0]]
    values[pairs], rotations = np.linalg.eigh(np.nan_to_num(squares))
    inverse[pairs] = rotations.transpose(0, 2, 1) @ inverse[pairs]

    # Of the two rows of such a pivot, only the second was swapped.
    order, partners = list(range(size)), abs(pivots) - 1
    partners[pairs[:, 0]] = pairs[:, 0]
    for row, partner in enumerate(partners.tolist()):
        order[row], order[partner] = order[partner], order[row]
    inverse /= np.sqrt(abs(values))[:, None]
    return inverse.take(np.argsort(order), axis=1), np.sign(values)
