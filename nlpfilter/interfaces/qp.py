"""Quadratic and linear programs, from matrices or from a folder of CSV files."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from nlpfilter.engine import Array
from nlpfilter.formats.csv.qp_folder import read_arrays
from nlpfilter.model.constraints import eq, geq
from nlpfilter.model.problem import Problem
from nlpfilter.model.trees import real_array

__all__ = ["quadratic_program", "read_folder"]

_DENSE_SHARE = 0.2
"""With more nonzeros than this share, a dense product is the faster."""
_ASYMMETRY, _ROUND_OFF = 1e-9, 1e-13
"""Mirrored entries of Q may differ by these shares of their own size and of Q's largest entry."""


def quadratic_program(
    Q: Any,
    c: Any = None,
    *,
    A: Any = None,
    b: Any = None,
    D: Any = None,
    e: Any = None,
    lower: Any = None,
    upper: Any = None,
    x0: Any = None,
    name: str | None = None,
) -> Problem:
    """Minimize x'Qx / 2 + c'x subject to Ax = b, Dx >= e and lower <= x <= upper.

    The matrices are dense or SciPy's sparse ones. Q is symmetric, or None for a linear program.
    The problem's `params` is a dict of c, and of b and e if given, so a solve may replace them.
    """
    if Q is None and c is None:
        raise TypeError("Q and c are both None; give at least one")
    quadratic = sparse.csr_array((np.size(c),) * 2) if Q is None else _symmetric(_matrix(Q, "Q"))
    n = quadratic.shape[0]
    size = f"{'c' if Q is None else 'Q'} has {n} variables"
    params = {"c": _vector(0.0 if c is None else c, n, "c", size)}
    _check_finite(params["c"], "c")
    blocks, matrices = [], [sparse.csr_array((0, n))]
    for given, values, (label, key), relation in ((A, b, "Ab", eq), (D, e, "De", geq)):
        if (given is None) != (values is None):
            raise TypeError(f"{label} and {key} go together; give both or neither")
        if given is None:
            continue
        matrices.append(matrix := _matrix(given, label, n))
        m, columns = matrix.shape
        if columns != n:
            raise ValueError(f"{label} has {columns} columns, but {size}")
        params[key] = _vector(values, m, key, f"{label} has {m} rows")
        blocks.append(relation(_product(matrix), _entry(key), name=f"{label}x"))
    curved = _product(quadratic)
    bound = lambda side: np.ravel(side) if np.ndim(side) == 2 and 1 in np.shape(side) else side
    return Problem(
        lambda x, params: x @ (0.5 * curved(x, params) + params["c"]),
        _vector(0.0 if x0 is None else x0, n, "x0", size),
        constraints=blocks,
        lower=bound(lower),
        upper=bound(upper),
        params=params,
        name=name,
        sparsity=(sparse.vstack(matrices), quadratic),
    )


def read_folder(path: str | os.PathLike[str]) -> Problem:
    """The program in Q.csv, c.csv, A.csv, b.csv, D.csv, e.csv, lower.csv, upper.csv and x0.csv."""
    folder = Path(path)
    arrays = read_arrays(folder)
    try:
        return quadratic_program(arrays.pop("Q", None), **arrays, name=folder.resolve().name)
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from None


def _matrix(given: Any, argument: str, columns: int = 0) -> sparse.csr_array:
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
    matrix.eliminate_zeros()
    if not (finite := np.isfinite(matrix.data)).all():
        entries, k = matrix.tocoo(), finite.argmin()
        raise ValueError(
            f"{argument}[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}; give a number"
        )
    return matrix


def _symmetric(matrix: sparse.csr_array) -> sparse.csr_array:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"Q must be square, but is {matrix.shape[0]} x {matrix.shape[1]}")
    excess = (abs(matrix - matrix.T) - _ASYMMETRY * abs(matrix + matrix.T)).tocoo()
    if excess.data.max(initial=0.0) > _ROUND_OFF * abs(matrix.data).max(initial=0.0):
        i, j = excess.row[excess.data.argmax()], excess.col[excess.data.argmax()]
        raise ValueError(
            f"Q is not symmetric: counting from 1, row {i + 1}, column {j + 1} is "
            f"{matrix[i, j]:.12g}, but row {j + 1}, column {i + 1} is {matrix[j, i]:.12g}. "
            "Give both triangles, or (Q + Q.T) / 2 if x'Qx is meant as it stands"
        )
    return (matrix + matrix.T) / 2


def _vector(given: Any, size: int, argument: str, reason: str) -> np.ndarray:
    """A row, a column, or one number for every entry."""
    array = real_array(given.toarray() if sparse.issparse(given) else given, argument)
    if array.ndim and (array.size != size or array.squeeze().ndim > 1):
        raise ValueError(f"{argument} has shape {array.shape}, but {reason}")
    return array.ravel() if array.ndim else np.full(size, array)


def _check_finite(values: np.ndarray, argument: str) -> None:
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"{argument}[{finite.argmin()}] is infinite; give a number")


def _entry(key: str) -> Callable[[Any], Array]:
    return lambda params: params[key]


def _product(matrix: sparse.csr_array) -> Callable[[Array, Any], Array]:
    m, n = matrix.shape
    if matrix.nnz >= _DENSE_SHARE * m * n:
        whole = matrix.toarray()
        return lambda x, params: jnp.dot(whole, x)
    entries = matrix.tocoo()
    return lambda x, params: jnp.zeros(m).at[entries.row].add(entries.data * x[entries.col])
