"""Arithmetic on small dense blocks, in forms that fit inside a native kernel.

Every array has one more axis at the end, of lanes: one for each node in hand. So a vector has two
axes and a matrix three. With several lanes the machine's vectors run across nodes, and with one
they run along the rows of its blocks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Scalar
from nlpfilter.linalg.kernel import INDEX, at, loop, put
from nlpfilter.stages import packing
from nlpfilter.stages.packing import Packed, Stack

LARGEST_IN_LANES = 10
"""Wider blocks fill the machine's vectors by themselves."""
LARGEST_NATIVE = 32
"""Products of wider matrices go to XLA's library."""
UNROLLED = 4
_LARGEST_REDUCTION = 4096
"""XLA gives a sum over this many numbers to a library, which a kernel cannot call."""


def transposed_times(a: Stack, b: Array) -> Array:
    """a' b, for a matrix a and a vector b, or a dense matrix b if a is dense."""
    if isinstance(a, Packed):
        return packing.times(a, b, transposed=True)
    if _is_large(a) or _is_large(b):
        a, b = a[..., 0], b[..., 0]
        # The faster of XLA's libraries takes no transposed operand.
        return (b @ a if b.ndim == 1 else lax.optimization_barrier(a.T) @ b)[..., None]
    if b.ndim == 2:
        return _sum(a * b[:, None], 0)
    rows = max(a.shape[1], 1) if a.shape[-1] > 1 else (_LARGEST_REDUCTION - 1) // max(b.size, 1)
    firsts = range(0, max(a.shape[1], 1), rows)
    return jnp.concatenate([_sum(a[:, i : i + rows, None] * b[:, None], 0) for i in firsts])


def times(a: Stack, vector: Array) -> Array:
    if isinstance(a, Packed):
        return packing.times(a, vector)
    return (a[..., 0] @ vector[:, 0])[:, None] if _is_large(a) else _sum(a * vector, 1)


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def identity_like(matrix: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(len(matrix))[..., None], matrix.shape)


def diagonal_of(matrix: Array) -> Array:
    size, _, lanes = matrix.shape
    return lax.slice_in_dim(matrix.reshape(size * size, lanes), 0, size * size, size + 1)


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    return matrix + jnp.where(np.eye(len(matrix), dtype=bool)[..., None], diagonal, 0.0)


def bordered(matrix: Array, rows: Array, corner: Array) -> Array:
    """A symmetric matrix with these rows below it, and a diagonal in the corner."""
    corner = add_diagonal(jnp.zeros((len(rows), *corner.shape)), corner)
    halves = [matrix, transposed(rows)], [rows, corner]
    return jnp.concatenate([jnp.concatenate(half, axis=1) for half in halves])


def eliminate(matrix: Array) -> tuple[Array, Array]:
    """E and d with E matrix E' = diag(d), where E is unit lower triangular. No pivoting."""
    size = len(matrix)
    if size <= 1:
        return jnp.ones_like(matrix), diagonal_of(matrix)
    index = np.arange(size, dtype=INDEX)[:, None]

    # E grows in the columns that elimination frees, and the pivots stay on the diagonal.
    def pivot_at(k: Scalar, work: Array) -> tuple[Array, Array, Array]:
        row = at(work, k)
        weights = jnp.where(index > k, row * (1 / at(row, k)), 0.0)
        return work, weights, jnp.where(index == k, 1.0, row)

    # A step finds the next one's vectors: stored apart, they let its update be vectorized.
    def step(k: Scalar, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, weights, row = state
        freed = (index == k) & (index[:, None] > k)
        return pivot_at(k + 1, jnp.where(freed, 0.0, work) - weights[:, None] * row)

    work = loop(0, size - 1, step, pivot_at(INDEX(0), matrix))[0]
    return jnp.where(index < index[:, None], work, identity_like(work)), diagonal_of(work)


def eliminated(eliminator: Stack, b: Array) -> Array:
    """E b, for a matrix or vector b. A packed E is given as L, with E = inverse(I + L)."""
    if not isinstance(eliminator, Packed):
        return times(eliminator, b) if b.ndim == 2 else transposed_times(transposed(eliminator), b)
    if b.ndim == 2:
        return packing.substitute(eliminator, b)
    return jax.vmap(packing.substitute, (None, 1), 1)(eliminator, b)


def restored(eliminator: Stack, vector: Array) -> Array:
    """E' vector"""
    if isinstance(eliminator, Packed):
        return packing.substitute(eliminator, vector, transposed=True)
    return transposed_times(eliminator, vector)


def soften(stiffness: Array, give: Array) -> tuple[Array, Array, Array]:
    """For P and a diagonal D: T P, T = inverse(I + P D), and the pivots of I + P D.

    Row and column k are scaled by their pivot, never subtracted from, so P D may be of any size.
    """
    index = np.arange(len(give), dtype=INDEX)[:, None]

    def pivot_at(k: Scalar, soft: Array, transfer: Array) -> tuple[Array, ...]:
        row, own = at(soft, k), at(give, k)
        pivot = 1 + own * at(row, k)
        weights = jnp.where(index == k, -1.0, own * row)
        return pivot, weights, row * (1 / pivot), at(transfer, k) * (1 / pivot)

    def step(k: Scalar, state: tuple[Array, ...]) -> tuple[Array, ...]:
        soft, transfer, pivots, pivot, weights, scaled, carried = state
        own = index == k
        soft = jnp.where(own[:, None], 0.0, soft) - weights[:, None] * scaled
        soft = jnp.where(own, scaled[:, None], soft)
        transfer = jnp.where(own[:, None], 0.0, transfer) - weights[:, None] * carried
        return soft, transfer, put(pivots, k, pivot), *pivot_at(k + 1, soft, transfer)

    start = stiffness, identity_like(stiffness)
    end = loop(0, len(give), step, (*start, jnp.ones_like(give), *pivot_at(INDEX(0), *start)))
    return end[0], end[1], end[2]


def added(terms: Array, axis: int) -> Array:
    """A sum written out. XLA fuses additions with their neighbours, and a reduction with none."""
    parts = [lax.index_in_dim(terms, i, axis, False) for i in range(terms.shape[axis])]
    return sum(parts[1:], parts[0]) if parts else terms.sum(axis)


def _sum(terms: Array, axis: int) -> Array:
    is_short = terms.shape[axis] <= UNROLLED or terms.shape[-1] > 1
    return added(terms, axis) if is_short else terms.sum(axis)


def _is_large(block: Array) -> bool:
    return max(block.shape[:-1]) > LARGEST_NATIVE
