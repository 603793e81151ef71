"""The derivatives of `gammaln`, by recurrence and the Euler-Maclaurin series (DLMF 5.11, 25.11)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SHIFT = 10
"""From here on, the series reach round-off for the orders that a Hessian needs."""
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510
"""Those of even index, from 2."""


def digamma(x: Array) -> Array:
    right = jnp.where(x > 0, x, 1 - x)
    far = right + _SHIFT
    series = jnp.zeros_like(x)
    for k, number in reversed([*enumerate(_BERNOULLI, 1)]):
        series = (series + number / (2 * k)) / far**2
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (right + k) for k in range(_SHIFT))
    offset = x - jnp.round(x)
    reflected = jnp.where(offset == 0, np.nan, value - np.pi / jnp.tan(np.pi * offset))
    return jnp.where(x > 0, value, reflected)


def polygamma(order: Array, x: Array) -> Array:
    s, sign, fraction = order + 1, 2 * (order % 2) - 1, x - jnp.floor(x)
    positive = x > 0
    # Left of zero, the terms up to the fraction are those of a finite sum with the other sign.
    left = lambda: jnp.where(positive, 0, _zeta(s, 1 - fraction) - _zeta(s, 1 - x))
    total = _zeta(s, jnp.where(positive, x, fraction))
    total += sign * lax.cond(positive.all(), lambda: jnp.zeros_like(total), left)
    return jnp.where(order == 0, digamma(x), sign * jnp.exp(lax.lgamma(s)) * total)


def _zeta(s: Array, x: Array) -> Array:
    far = x + _SHIFT
    tail, rising = far / (s - 1) + 0.5, s / far
    for k, number in enumerate(_BERNOULLI, 1):
        tail += number / math.factorial(2 * k) * rising
        rising *= (s + 2 * k - 1) * (s + 2 * k) / far**2
    return sum((1 / (x + k)) ** s for k in range(_SHIFT)) + tail * (1 / far) ** s
