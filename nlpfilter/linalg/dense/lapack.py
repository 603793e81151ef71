"""Dense symmetric indefinite factorization by LAPACK."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs, dsytrf, dsytrs

from nlpfilter.linalg.dense.procedures import BLOCK, count_negative

_WORTH_CHOLESKY = 200
"""It takes as many operations as Bunch-Kaufman, but far more of them run on all cores."""


class Factors(NamedTuple):
    packed: np.ndarray
    """Transposed, since LAPACK's order is Fortran's."""
    pivots: np.ndarray
    """LAPACK's, or zeros for Cholesky's factor."""


class Equilibrated(NamedTuple):
    """The factors of a matrix over outer(scales, scales), which solve with the matrix itself."""

    factors: Factors
    scales: np.ndarray

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        scales = self.scales if rhs.ndim == 1 else self.scales[:, None]
        return solve(self.factors, rhs / scales) / scales


def factor_equilibrated(matrix: np.ndarray, scales: np.ndarray) -> tuple[Equilibrated, int]:
    scaled = matrix / scales
    scaled /= scales[:, None]
    factors, negative = factor(scaled)
    return Equilibrated(factors, scales), negative


def factor(matrix: np.ndarray) -> tuple[Factors, int]:
    """Overwrite the matrix. Return the factors and the number of negative eigenvalues."""
    if len(matrix) >= _WORTH_CHOLESKY and _factor_if_definite(matrix):
        return Factors(matrix, np.zeros(len(matrix), np.int32)), 0
    # Positional arguments (lower, lwork, overwrite) are faster.
    packed, pivots, _ = dsytrf(matrix.T, 1, BLOCK * len(matrix), 1)
    negative = count_negative(len(pivots), packed.diagonal().tolist(), 1, pivots.tolist())
    return Factors(packed.T, pivots), negative


def solve(factors: Factors, rhs: np.ndarray) -> np.ndarray:
    """Overwrite the right-hand side. After a zero pivot the result holds inf or NaN."""
    lower = factors.packed.T
    if factors.pivots[0]:
        return dsytrs(lower, factors.pivots, rhs, 1, 1)[0]
    if rhs.ndim > 1:
        return dpotrs(lower, rhs, lower=1)[0]
    return dtrsv(lower, dtrsv(lower, rhs, lower=1), lower=1, trans=1)


def _factor_if_definite(matrix: np.ndarray) -> bool:
    """Overwrite the upper triangle with Cholesky's factor, or else leave it as it was."""
    diagonal = matrix.diagonal().copy()
    if not (matrix.flags.c_contiguous and (diagonal > 0).all()):
        return False
    if not dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)[1]:
        return True
    for row, entry in enumerate(diagonal):
        matrix[row, row], matrix[row, row + 1 :] = entry, matrix[row + 1 :, row]
    return False
