"""Dense symmetric indefinite factorization by LAPACK."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dsytrf, dsytrs

_BLOCK = 64
_SHORT = 40


class Factors(NamedTuple):
    packed: np.ndarray
    """Transposed, since LAPACK's order is Fortran's."""
    pivots: np.ndarray
    """LAPACK's, or zeros for Cholesky's factor."""


def factor(matrix: np.ndarray) -> tuple[Factors, int]:
    """Overwrite the matrix. Return the factors and the number of negative eigenvalues."""
    # Positional arguments (lower, lwork, overwrite) are faster.
    packed, pivots, _ = dsytrf(matrix.T, 1, _BLOCK * len(matrix), 1)
    return Factors(packed.T, pivots), _count_negative(packed.diagonal(), pivots)


def factor_definite(matrix: np.ndarray) -> tuple[Factors, int]:
    """Cholesky's method, which stops at the first pivot that is not positive: it counts to one."""
    packed, failed_at = dpotrf(matrix.T, lower=1, clean=0)
    negative = int(failed_at > 0 and packed[failed_at - 1, failed_at - 1] < 0)
    if failed_at:
        packed[0, 0] = np.nan
    return Factors(packed.T, np.zeros(len(matrix), np.int32)), negative


def solve_definite(factors: Factors, rhs: np.ndarray) -> np.ndarray:
    lower = factors.packed.T
    return dtrsv(lower, dtrsv(lower, rhs, lower=1), lower=1, trans=1)


def solve(factors: Factors, rhs: np.ndarray) -> np.ndarray:
    """Overwrite the right-hand side. After a zero pivot the result holds inf or NaN."""
    return dsytrs(factors.packed.T, factors.pivots, rhs, 1, 1)[0]


def _count_negative(diagonal: np.ndarray, pivots: np.ndarray) -> int:
    # LAPACK marks both rows of a 2 x 2 pivot, which has one eigenvalue of each sign.
    if len(pivots) > _SHORT:
        return int(np.where(pivots < 0, 1, 2 * (diagonal < 0)).sum()) // 2
    halves = 0
    for pivot, value in zip(pivots.tolist(), diagonal.tolist(), strict=True):
        halves += 1 if pivot < 0 else 2 * (value < 0)
    return halves // 2
