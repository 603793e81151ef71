"""Fit the Hougen-Watson reaction rate when both its inputs and its outputs are noisy.

Hespanha, TensCalc, 2020, section 8.3, in the form of its appendix: the true rates are variables.
"""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register

TRUE_COEFFICIENTS = (1.25, 0.6, 0.4, 1.1, 0.8)
NOISE = 0.05


def rate_fraction(coefficients: Array, pressures: Array) -> tuple[Array, Array]:
    """Return the numerator and denominator of the rate at one sample's three pressures."""
    _, b, c = pressures
    return coefficients[0] * b - coefficients[4] * c, 1 + coefficients[1:4] @ pressures


@register("hougen_watson", "models", best=0.20375476)
def hougen_watson(samples: int = 100, seed: int = 0) -> nf.Problem:
    rate_fractions = jax.vmap(rate_fraction, (None, 0))
    random = np.random.default_rng(seed)
    a, b, c = true_pressures = random.uniform(0.5, 4.0, (3, samples))
    b1, b2, b3, b4, b5 = TRUE_COEFFICIENTS
    rates = (b1 * b - b5 * c) / (1 + b2 * a + b3 * b + b4 * c) + random.normal(0, NOISE, samples)
    pressures = true_pressures.T + random.normal(0, NOISE, (samples, 3))

    def misfit(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return ((x["rates"] - params["rates"]) ** 2).sum() + (
            (x["pressures"] - params["pressures"]) ** 2
        ).sum()

    def rate_law(x: dict[str, Array], params: dict[str, Array]) -> Array:
        numerators, denominators = rate_fractions(x["coefficients"], x["pressures"])
        return denominators * x["rates"] - numerators

    return nf.Problem(
        misfit,
        {"coefficients": np.ones(5), "pressures": pressures, "rates": rates},
        constraints=[nf.eq(rate_law)],
        lower={"coefficients": 0.0, "pressures": -np.inf, "rates": -np.inf},
        upper={"coefficients": 5.0, "pressures": np.inf, "rates": np.inf},
        params={"pressures": pressures, "rates": rates},
        name="hougen_watson",
    )
