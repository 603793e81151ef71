"""Dense symmetric indefinite factorization by LAPACK."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dsytrf, dsytrs

_BLOCK = 64
_SHORT = 40


def factor(matrix: np.ndarray, scales: np.ndarray) -> tuple[Callable[..., np.ndarray], int]:
    """Factor an equilibrated copy. Return a solve, and the number of negative eigenvalues.

    After a zero pivot the solve gives inf or NaN.
    """
    size = len(scales)
    scaled = matrix / scales
    scaled /= scales[:, None]
    # The transpose is in Fortran's order. Positional arguments (lower, lwork, overwrite) are faster.
    factors, pivots, _ = dsytrf(scaled.T, 1, _BLOCK * size, 1)

    def inverse_times(rhs: np.ndarray) -> np.ndarray:
        return dsytrs(factors, pivots, rhs / scales, 1, 1)[0] / scales

    return inverse_times, _count_negative(factors.diagonal(), pivots)


def _count_negative(diagonal: np.ndarray, pivots: np.ndarray) -> int:
    # LAPACK marks both rows of a 2 x 2 pivot, which has one eigenvalue of each sign.
    if len(pivots) > _SHORT:
        return int(np.where(pivots < 0, 1, 2 * (diagonal < 0)).sum()) // 2
    halves = 0
    for pivot, value in zip(pivots.tolist(), diagonal.tolist(), strict=True):
        halves += 1 if pivot < 0 else 2 * (value < 0)
    return halves // 2
