"""Operations that XLA leaves to libraries, written in those that the compiler has."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpfilter.native import Unsupported
from nlpfilter.native.front import gamma, jacobi, lapack
from nlpfilter.native.front.shapes import LONGEST_UNROLLED

_LARGEST_MATRIX = 100
"""LAPACK is much faster for more rows than this."""
_MOST_TAPS = _LONGEST_SORT = 128


def _accumulate(op: Callable[..., Array], values: Array, axis: int, reverse: bool) -> Array:
    values = jnp.moveaxis(values, axis, 0)[:: -1 if reverse else 1]
    _, later = lax.scan(lambda total, value: (op(total, value),) * 2, values[0], values[1:])
    return jnp.moveaxis(jnp.concatenate([values[:1], later])[:: -1 if reverse else 1], 0, axis)


def _in_total_order(compare: Callable[..., Array], a: Array, b: Array) -> Array:
    return compare(_as_key(a), _as_key(b))


def _as_key(x: Array) -> Array:
    """Integers in the order of sorting, where NaN has its place."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Each entry's place is the number of those that come before it."""
    rows = [jnp.moveaxis(operand, dimension, -1) for operand in operands]
    index = jnp.arange(rows[0].shape[-1])
    if len(index) > _LONGEST_SORT:
        raise Unsupported("a long sort")
    before = index[:, None] < index
    for key in reversed(rows[:num_keys]):
        if jnp.issubdtype(key.dtype, jnp.floating):
            key = _as_key(jnp.where(jnp.isnan(key), np.nan, jnp.where(key == 0, 0.0, key)))
        others, own = key[..., :, None], key[..., None, :]
        before = jnp.where(others == own, before, others < own)
    order = (before.sum(axis=-2)[..., None, :] == index[:, None]).argmax(axis=-1)
    return [jnp.moveaxis(jnp.take_along_axis(row, order, -1), -1, dimension) for row in rows]


def _on_matrices(small: Any, large: Callable[..., Any], *stacks: Array, **params: Any) -> Any:
    """`large` calls LAPACK, for one matrix after another."""
    is_large = not small or max(stacks[0].shape[-2:]) > _LARGEST_MATRIX
    mapped: Any = partial(large if is_large else small, **params)
    for _ in stacks[0].shape[:-2]:
        mapped = partial(_in_turn, mapped) if is_large else jax.vmap(mapped)
    return mapped(*stacks)


def _in_turn(function: Callable[..., Any], *stacks: Array) -> Any:
    return lax.map(lambda rows: function(*rows), stacks)


def _steps(count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    if count > LONGEST_UNROLLED:
        return lax.fori_loop(0, count, step, state)
    for k in range(count):
        state = step(k, state)
    return state


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    rows, columns = (jnp.arange(extent, dtype=np.int32) for extent in matrix.shape)
    turns = rows[: min(matrix.shape)]

    def step(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, pivots, order = state
        best = lax.argmax(jnp.where(rows >= k, abs(work[:, k]), -1.0), 0, np.int32)
        swapped = jnp.where(rows == k, best, jnp.where(rows == best, k, rows))
        work, order = work[swapped], order[swapped]
        below = rows > k
        weights = jnp.where(below, work[:, k] / jnp.where(work[k, k] == 0, 1.0, work[k, k]), 0.0)
        rest = jnp.where(columns == k, weights[:, None], work - weights[:, None] * work[k])
        work = jnp.where(below[:, None] & (columns >= k), rest, work)
        return work, jnp.where(turns == k, best, pivots), order

    return _steps(len(turns), step, (matrix, turns, rows))


def _cholesky(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))

    def step(k: Any, work: Array) -> Array:
        column = work[:, k] / jnp.sqrt(work[k, k])
        rest = jnp.where(index == k, column[:, None], work - column[:, None] * column)
        return jnp.where(index >= k, rest, work)

    lower = jnp.tril(_steps(len(matrix), step, matrix))
    return jnp.where(jnp.isnan(lower[-1, -1]), np.nan, lower)


def _triangular_solve(
    a: Array,
    b: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    index = jnp.arange(len(a))[:, None]

    def step(turn: Any, x: Array) -> Array:
        k = turn if lower else len(a) - 1 - turn
        row = x[k] if unit_diagonal else x[k] / a[k, k]
        later = index > k if lower else index < k
        return jnp.where(later, x - a[:, k, None] * row, jnp.where(index == k, row, x))

    return _steps(len(a), step, b) if left_side else _steps(len(a), step, b.T).T


def _convolve(
    signal: Array,
    kernel: Array,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: Any,
    **params: Any,
) -> Array:
    """As a sum of shifted copies."""
    signal_axes, kernel_axes, result_axes = dimension_numbers
    signal, kernel = signal.transpose(signal_axes), kernel.transpose(kernel_axes)
    taps, dtype = kernel.shape[2:], params["preferred_element_type"] or signal.dtype
    if (
        params["feature_group_count"] * params["batch_group_count"] > 1
        or math.prod(taps) > _MOST_TAPS
    ):
        raise Unsupported("a long or grouped convolution")
    ends = [(*pair, gap - 1) for pair, gap in zip(padding, lhs_dilation, strict=True)]
    signal = lax.pad(signal, np.zeros((), signal.dtype), [(0, 0, 0)] * 2 + ends)
    room = np.subtract(signal.shape[2:], np.multiply(np.subtract(taps, 1), rhs_dilation))

    def term(tap: tuple[int, ...]) -> Array:
        starts = np.multiply(tap, rhs_dilation)
        limits = *signal.shape[:2], *(starts + room)
        shifted = lax.slice(signal, (0, 0, *starts), limits, (1, 1, *window_strides))
        return jnp.einsum(
            "bi...,oi->bo...", shifted, kernel[:, :, *tap], preferred_element_type=dtype
        )

    first, *others = map(term, np.ndindex(taps))
    return sum(others, first).transpose(np.argsort(result_axes))


def _platform_index(platforms: Sequence[Any]) -> Array:
    return jnp.int32(next(at for at, names in enumerate(platforms) if not names or "cpu" in names))


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cholesky": partial(_on_matrices, _cholesky, lapack.cholesky),
    "conv_general_dilated": _convolve,
    "cumlogsumexp": partial(_accumulate, jnp.logaddexp),
    "cummax": partial(_accumulate, lax.max),
    "cummin": partial(_accumulate, lax.min),
    "cumprod": partial(_accumulate, lax.mul),
    "cumsum": partial(_accumulate, lax.add),
    "digamma": gamma.digamma,
    "eigh": partial(_on_matrices, None, lapack.eigh),
    "eq_to": partial(_in_total_order, lax.eq),
    "le_to": partial(_in_total_order, lax.le),
    "lt_to": partial(_in_total_order, lax.lt),
    "lu": partial(_on_matrices, _lu, lapack.lu),
    "platform_index": _platform_index,
    "polygamma": gamma.polygamma,
    "sort": _sort,
    "triangular_solve": partial(_on_matrices, _triangular_solve, lapack.triangular_solve),
}
"""Each takes the operands and JAX's parameters."""

WITHOUT_LAPACK: dict[str, Callable[..., Any]] = EXPANSIONS | {
    "cholesky": partial(_on_matrices, _cholesky, _cholesky),
    "eigh": partial(_on_matrices, None, jacobi.eigh),
    "lu": partial(_on_matrices, _lu, _lu),
    "triangular_solve": partial(_on_matrices, _triangular_solve, _triangular_solve),
}
