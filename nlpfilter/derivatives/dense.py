"""Whole Jacobians and Hessians, for problems that are small or have no sparsity to use."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nlpfilter.derivatives.modes import Modes, pullback, pushforward
from nlpfilter.derivatives.parts import Function
from nlpfilter.engine import Array

_MOST_ROWS_PER_VARIABLE = 2
"""Up to here reverse mode is preferred: it keeps an infinite slope within its own column."""


class DenseJacobian(NamedTuple):
    shape: tuple[int, int]

    def __call__(self, modes: Modes, arrays: Any, rows: Function, x: Array) -> Array:
        m, n = self.shape
        if not m:
            return jnp.zeros(self.shape)
        if not modes.forward or (modes.reverse and m <= _MOST_ROWS_PER_VARIABLE * n):
            return modes.along_axes(pullback(rows, x), m)
        return modes.along_axes(pushforward(rows, x), n).T


class DenseHessian(NamedTuple):
    shape: tuple[int, int]

    def __call__(self, modes: Modes, arrays: Any, function: Function, x: Array) -> Array:
        whole = modes.along_axes(modes.hessian_product(function, x), x.size)
        # Rounding differs between the triangles, and the factorization reads only one.
        return jnp.where(jnp.tri(x.size, dtype=np.bool_), whole, whole.T)
