"""Arithmetic on one node's small dense blocks, in forms that fit inside a native kernel."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Scalar
from nlpfilter.linalg.kernel import INDEX, loop

LARGEST_REDUCTION = 4096
"""XLA gives a sum over this many numbers to a library, which a kernel cannot call."""
LARGEST_NATIVE = 32
"""Products of wider matrices go to XLA's library."""
UNROLLED = 4


def transposed_times(a: Array, b: Array) -> Array:
    """a' b, for a matrix a and a matrix or vector b."""
    if max(*a.shape, *b.shape) > LARGEST_NATIVE:
        # The faster of XLA's libraries takes no transposed operand.
        return b @ a if b.ndim == 1 else lax.optimization_barrier(a.T) @ b
    if b.ndim == 1:
        return _sum(a * b[:, None], 0)
    rows = max((LARGEST_REDUCTION - 1) // max(b.size, 1), 1)
    firsts = range(0, max(a.shape[1], 1), rows)
    return jnp.concatenate([_sum(a[:, i : i + rows, None] * b[:, None], 0) for i in firsts])


def times(a: Array, vector: Array) -> Array:
    return a @ vector if max(a.shape) > LARGEST_NATIVE else _sum(a * vector, 1)


def each_times(a: Array, vectors: Array) -> Array:
    """a v for a stack of matrices and one of vectors, outside a kernel."""
    if a.shape[2] <= UNROLLED:
        return _sum(a * vectors[:, None], 2)
    return jnp.einsum("nij,nj->ni", a, vectors)


def each_transposed_times(a: Array, vectors: Array) -> Array:
    if a.shape[1] <= UNROLLED:
        return _sum(a * vectors[:, :, None], 1)
    return jnp.einsum("ni,nij->nj", vectors, a)


def _sum(terms: Array, axis: int) -> Array:
    if not 0 < terms.shape[axis] <= UNROLLED:
        return terms.sum(axis)
    first, *rest = (lax.index_in_dim(terms, i, axis, False) for i in range(terms.shape[axis]))
    return sum(rest, first)


def eliminate(matrix: Array) -> tuple[Array, Array]:
    """E and d with E matrix E' = diag(d), where E is unit lower triangular. No pivoting."""
    size = len(matrix)
    if size <= 1:
        return jnp.ones_like(matrix), matrix.reshape(size)
    index = np.arange(size, dtype=INDEX)

    # E grows in the columns that elimination frees, and the pivots stay on the diagonal.
    def pivot_at(k: Scalar, work: Array) -> tuple[Array, Array, Array]:
        row = _line(work, k, 0)
        weights = jnp.where(index > k, row * (1 / _line(row, k, 0)), 0.0)
        return work, weights, jnp.where(index == k, 1.0, row)

    # A step finds the next one's vectors: stored apart, they let its update be vectorized.
    def step(k: Scalar, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, weights, row = state
        freed = (index == k) & (index[:, None] > k)
        return pivot_at(k + 1, jnp.where(freed, 0.0, work) - weights[:, None] * row)

    work = loop(0, size - 1, step, pivot_at(INDEX(0), matrix))[0]
    return jnp.where(index < index[:, None], work, np.eye(size)), diagonal_of(work)


def soften(stiffness: Array, give: Array) -> tuple[Array, Array, Array]:
    """For P and a diagonal D: T P, T = inverse(I + P D), and the pivots of I + P D.

    Row and column k are scaled by their pivot, never subtracted from, so P D may be of any size.
    """
    size = len(give)
    index = np.arange(size, dtype=INDEX)

    def step(k: Scalar, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        soft, transfer, pivots = state
        row, own = _line(soft, k, 0), index == k
        pivot = 1 + _line(give, k, 0) * _line(row, k, 0)
        scaled, carried = row / pivot, _line(transfer, k, 0) / pivot
        weights = (_line(give, k, 0) * row)[:, None]
        soft = jnp.where(own, scaled[:, None], soft - weights * scaled)
        return (
            jnp.where(own[:, None], scaled, soft),
            jnp.where(own[:, None], carried, transfer - weights * carried),
            jnp.where(own, pivot, pivots),
        )

    start = stiffness, jnp.eye(size), jnp.ones(size)
    return loop(0, size, step, start)


def diagonal_of(matrices: Array) -> Array:
    size = matrices.shape[-1]
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, flat.ndim - 1)


def add_diagonal(matrices: Array, diagonals: Array) -> Array:
    size = diagonals.shape[-1]
    return matrices + jnp.where(np.eye(size, dtype=bool), diagonals[..., None, :], 0.0)


def _line(array: Array, index: Scalar, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
