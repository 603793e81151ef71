"""Factorizations by LAPACK. It takes columns where JAX has rows, so it sees each transpose."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpfilter.native import Unsupported


@dataclass(frozen=True)
class InLibrary:
    """Marks a callback as a routine that takes addresses and overwrites the `written` arguments."""

    name: str
    written: tuple[int, ...]

    def __call__(self, *arguments: Any) -> Any:
        raise Unsupported(f"{self.name} outside native code")


class _Written(NamedTuple):
    start: Any


def _call(name: str, *arguments: Any) -> list[Array]:
    """The arguments that are `_Written`, afterwards."""

    def as_array(value: Any) -> Any:
        if isinstance(value, str):
            return np.uint8(ord(value))
        return np.int32(value) if isinstance(value, int) else value

    written = tuple(at for at, value in enumerate(arguments) if isinstance(value, _Written))
    arrays = [as_array(a.start if isinstance(a, _Written) else a) for a in arguments]
    if any(array.dtype == np.float32 for array in arrays):
        raise Unsupported(f"{name[1:]} in single precision")
    results = [jax.ShapeDtypeStruct(arrays[at].shape, arrays[at].dtype) for at in written]
    return jax.pure_callback(InLibrary(name, written), results, *arrays)


def lu(matrix: Array) -> tuple[Array, Array, Array]:
    m, n = matrix.shape
    blank = jnp.zeros(min(m, n), np.int32)
    factors, pivots, _ = _call("dgetrf", m, n, _Written(matrix.T), m, _Written(blank), _Written(0))
    pivots -= 1

    def swap(k: Array, order: Array) -> Array:
        return order.at[k].set(order[pivots[k]]).at[pivots[k]].set(order[k])

    return factors.T, pivots, lax.fori_loop(0, len(blank), swap, jnp.arange(m, dtype=np.int32))


def cholesky(matrix: Array) -> Array:
    n = len(matrix)
    factor, failure = _call("dpotrf", "U", n, _Written(matrix), n, _Written(0))
    return jnp.where(failure == 0, jnp.tril(factor), np.nan)


def triangular_solve(
    a: Array,
    b: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    forms = "LR"[left_side], "LU"[lower], "NT"[transpose_a], "NU"[unit_diagonal]
    height, width = b.shape
    return _call("dtrsm", *forms, width, height, np.float64(1), a, len(a), _Written(b), width)[0]


def eigh(matrix: Array, lower: bool, subset_by_index: Any, **_: Any) -> tuple[Array, Array]:
    n = len(matrix)
    if subset_by_index not in (None, (0, n)):
        raise Unsupported("a subset of eigenvalues")
    real, whole = 1 + 6 * n + 2 * n**2, 3 + 5 * n
    work = _Written(jnp.zeros(real)), real, _Written(jnp.zeros(whole, np.int32)), whole
    given = "V", "UL"[lower], n, _Written(matrix.T), n, _Written(jnp.zeros(n))
    vectors, values, _reals, _wholes, failure = _call("dsyevd", *given, *work, _Written(0))
    return jnp.where(failure == 0, vectors.T, np.nan), jnp.where(failure == 0, values, np.nan)
