"""Users' matrices and vectors, dense or sparse, checked and copied."""

from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.model.trees import real_array

_ARRAYS = "indptr", "indices", "data"
_ASYMMETRY, _ROUND_OFF = 1e-9, 1e-13
"""Mirrored entries may differ by these shares of their own size and of the largest entry."""


def read_matrix(given: Any, argument: str, columns: int = 0) -> sparse.csr_array:
    """The zeros that a sparse matrix stores are kept."""
    if not sparse.issparse(given):
        given = real_array(given, argument)
        given = np.atleast_2d(given) if given.size else np.zeros((0, columns))
    elif given.dtype.kind == "c":
        raise TypeError(f"{argument} is complex; split it into real and imaginary parts")
    elif given.ndim == 1:
        given = given.reshape(1, -1)
    if given.ndim != 2:
        raise ValueError(f"{argument} must be a matrix, but has shape {given.shape}")
    matrix = sparse.csr_array(given, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    if not (finite := np.isfinite(matrix.data)).all():
        entries, k = matrix.tocoo(), finite.argmin()
        raise ValueError(
            f"{argument}[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}; give a number"
        )
    return matrix


def read_symmetric(given: Any, argument: str) -> sparse.csr_array:
    matrix = read_matrix(given, argument)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{argument} must be square, but is {matrix.shape[0]} x {matrix.shape[1]}")
    mirror = matrix.T.tocsr()
    if all(np.array_equal(getattr(matrix, a), getattr(mirror, a)) for a in _ARRAYS):
        return matrix
    excess = (abs(matrix - matrix.T) - _ASYMMETRY * abs(matrix + matrix.T)).tocoo()
    if excess.data.max(initial=0.0) > _ROUND_OFF * abs(matrix.data).max(initial=0.0):
        i, j = excess.row[excess.data.argmax()], excess.col[excess.data.argmax()]
        raise ValueError(
            f"{argument} is not symmetric: counting from 1, row {i + 1}, column {j + 1} is "
            f"{matrix[i, j]:.12g}, but row {j + 1}, column {i + 1} is {matrix[j, i]:.12g}. "
            f"Give both triangles, or ({argument} + {argument}.T) / 2 if x'{argument}x is meant "
            "as it stands"
        )
    return (matrix + matrix.T) / 2


def read_vector(given: Any, size: int, argument: str, reason: str) -> np.ndarray:
    """A row, a column, or one number for every entry."""
    array = real_array(given.toarray() if sparse.issparse(given) else given, argument)
    if array.ndim and (array.size != size or array.size > max(array.shape)):
        raise ValueError(f"{argument} has shape {array.shape}, but {reason}")
    return array.ravel() if array.ndim else array + np.zeros(size)


def check_finite(values: np.ndarray, argument: str) -> None:
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"{argument}[{finite.argmin()}] is infinite; give a number")
