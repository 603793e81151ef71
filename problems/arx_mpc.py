"""Predictive control of a linear system given by its past inputs and outputs (an ARX model).

Hespanha, TensCalc, 2020, section 8.5.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register

POLES = (0.95, 0.9 + 0.3j, 0.9 - 0.3j)
INPUT_WEIGHTS = (0.1, 0.05, 0.02)


def weighted_history(signal: Array, weights: Array) -> Array:
    """Return weights[0] * signal[k] + weights[1] * signal[k - 1] + ..., wherever all exist."""
    order, length = len(weights), len(signal)
    lagged = [signal[order - 1 - lag : length - lag] for lag in range(order)]
    return weights @ jnp.stack(lagged)


@register("arx_mpc", "models", best=506.6743)
def arx_mpc(steps: int = 100, seed: int = 0) -> nf.Problem:
    random = np.random.default_rng(seed)
    order = len(POLES)

    def cost(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["outputs"] @ x["outputs"] + x["inputs"] @ x["inputs"]

    def gaps(x: dict[str, Array], params: dict[str, Array]) -> Array:
        outputs = jnp.concatenate([params["past_outputs"], x["outputs"][:-1]])
        inputs = jnp.concatenate([params["past_inputs"], x["inputs"]])
        free = weighted_history(outputs, params["output_weights"])
        return x["outputs"] - free - weighted_history(inputs, params["input_weights"])

    return nf.Problem(
        cost,
        {"inputs": np.zeros(steps), "outputs": np.zeros(steps)},
        constraints=[nf.eq(gaps)],
        lower={"inputs": -1.0, "outputs": -np.inf},
        upper={"inputs": 1.0, "outputs": np.inf},
        params={
            "past_outputs": 10 + random.normal(0, 0.2, order),
            "past_inputs": random.uniform(-1, 1, order - 1),
            "output_weights": -np.poly(POLES)[1:].real,
            "input_weights": np.array(INPUT_WEIGHTS),
        },
        name="arx_mpc",
    )
