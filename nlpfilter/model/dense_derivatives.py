"""Whole Jacobians and Hessians, for problems that are small or have no sparsity to use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Scalar

Values = Callable[[Array], tuple[Scalar, Array]]
"""x -> (f, c), in JAX."""


class DenseDerivatives(NamedTuple):
    reverse: bool
    """Whether the model has reverse derivatives. A `while_loop` has none."""

    def gradients(self, values: Values, arrays: Any, x: Array) -> tuple[Array, Array]:
        def stacked(x: Array) -> Array:
            f, c = values(x)
            return jnp.concatenate([f[None], c])

        both = (jax.jacrev if self.reverse else jax.jacfwd)(stacked)(x)
        return both[0], both[1:]

    def hessian(self, values: Values, arrays: Any, x: Array, weight: Scalar, y: Array) -> Array:
        def lagrangian(x: Array) -> Scalar:
            f, c = values(x)
            return weight * f + (y * c).sum()

        whole = jax.jacfwd((jax.grad if self.reverse else jax.jacfwd)(lagrangian))(x)
        return jnp.where(np.tri(x.size, dtype=bool), whole, whole.T)
