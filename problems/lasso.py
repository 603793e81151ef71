"""Least squares with a budget on the l1 norm of the coefficients.

Hespanha, TensCalc, 2020, section 8.1.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register


@register("lasso", "models", best=11.777041)
def lasso(samples: int = 100, features: int = 20, seed: int = 0) -> nf.Problem:
    random = np.random.default_rng(seed)
    truth = random.normal(size=features) * (np.arange(features) % 4 == 0)
    inputs = random.normal(size=(samples, features))
    outputs = inputs @ truth + 0.1 * random.normal(size=samples)

    def squared_error(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return ((params["outputs"] - params["inputs"] @ x["coefficients"]) ** 2).sum()

    def envelope(x: dict[str, Array], params: dict[str, Array]) -> Array:
        """Nonnegative when each magnitude covers its coefficient: a smooth absolute value."""
        return jnp.stack([x["magnitudes"] - x["coefficients"], x["magnitudes"] + x["coefficients"]])

    def overspend(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["magnitudes"].sum() - params["budget"]

    return nf.Problem(
        squared_error,
        {"coefficients": np.zeros(features), "magnitudes": np.zeros(features)},
        constraints=[nf.geq(envelope), nf.leq(overspend)],
        params={"inputs": inputs, "outputs": outputs, "budget": 0.8 * np.abs(truth).sum()},
        name="lasso",
    )
