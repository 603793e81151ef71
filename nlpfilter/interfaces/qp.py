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
from nlpfilter.model.matrices import check_finite, read_matrix, read_symmetric, read_vector
from nlpfilter.model.problem import Problem

__all__ = ["quadratic_program", "read_folder"]

_DENSE_SHARE = 0.2
"""With more nonzeros than this share, a dense product is the faster."""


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
    quadratic = sparse.csr_array((np.size(c),) * 2) if Q is None else read_symmetric(Q, "Q")
    n = quadratic.shape[0]
    size = f"{'c' if Q is None else 'Q'} has {n} variables"
    params = {"c": read_vector(0.0 if c is None else c, n, "c", size)}
    check_finite(params["c"], "c")
    blocks, matrices = [], [sparse.csr_array((0, n))]
    for given, values, (label, key), relation in ((A, b, "Ab", eq), (D, e, "De", geq)):
        if (given is None) != (values is None):
            raise TypeError(f"{label} and {key} go together; give both or neither")
        if given is None:
            continue
        matrices.append(matrix := read_matrix(given, label, n))
        matrix.eliminate_zeros()
        m, columns = matrix.shape
        if columns != n:
            raise ValueError(f"{label} has {columns} columns, but {size}")
        params[key] = read_vector(values, m, key, f"{label} has {m} rows")
        blocks.append(relation(_product(matrix), _entry(key), name=f"{label}x"))
    curved = _product(quadratic)
    bound = lambda side: np.ravel(side) if np.ndim(side) == 2 and 1 in np.shape(side) else side
    return Problem(
        lambda x, params: x @ (0.5 * curved(x, params) + params["c"]),
        read_vector(0.0 if x0 is None else x0, n, "x0", size),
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


def _entry(key: str) -> Callable[[Any], Array]:
    return lambda params: params[key]


def _product(matrix: sparse.csr_array) -> Callable[[Array, Any], Array]:
    m, n = matrix.shape
    if matrix.nnz >= _DENSE_SHARE * m * n:
        whole = matrix.toarray()
        return lambda x, params: jnp.dot(whole, x)
    entries = matrix.tocoo()
    return lambda x, params: jnp.zeros(m).at[entries.row].add(entries.data * x[entries.col])
