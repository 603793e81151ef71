"""Eigenvalues of a symmetric matrix by Jacobi's rotations, for a program without LAPACK."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpfilter.native import Unsupported

_MOST_SWEEPS = 40
"""Convergence is quadratic, so about ten are enough."""


def eigh(matrix: Array, lower: bool, subset_by_index: Any, **_: Any) -> tuple[Array, Array]:
    n = len(matrix)
    if subset_by_index not in (None, (0, n)):
        raise Unsupported("a subset of eigenvalues")
    half = jnp.tril(matrix if lower else matrix.T)
    whole, unit = half + jnp.tril(half, -1).T, jnp.eye(n, dtype=matrix.dtype)
    negligible = jnp.finfo(matrix.dtype).eps * abs(whole).max()

    def rotate(p: Array, q: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, vectors = state
        ratio = (work[q, q] - work[p, p]) / (2 * work[p, q])
        tangent = jnp.where(ratio < 0, -1, 1) / (abs(ratio) + jnp.sqrt(ratio**2 + 1))
        tangent = jnp.where(abs(work[p, q]) > negligible, tangent, 0)
        cosine = lax.rsqrt(1 + tangent**2)

        def turned(rows: Array) -> Array:
            first, second = rows[p] - tangent * rows[q], rows[q] + tangent * rows[p]
            return rows.at[p].set(cosine * first).at[q].set(cosine * second)

        return turned(turned(work).T).at[p, q].set(0).at[q, p].set(0), turned(vectors)

    def sweep(now: tuple[Any, Any]) -> tuple[Any, Any]:
        row = lambda p, state: lax.fori_loop(p + 1, n, lambda q, s: rotate(p, q, s), state)
        return now[0] + 1, lax.fori_loop(0, n - 1, row, now[1])

    goes_on = lambda now: (now[0] < _MOST_SWEEPS) & (abs((1 - unit) * now[1][0]).max() > negligible)
    work, vectors = lax.while_loop(goes_on, sweep, (0, (whole, unit)))[1]
    order, defined = jnp.argsort(work.diagonal()), jnp.where(negligible < np.inf, 1, np.nan)
    return defined * vectors[order].T, defined * work.diagonal()[order]
