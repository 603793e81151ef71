"""Least squares with coefficients that may not be negative. The Hessian is dense and constant."""

from __future__ import annotations

import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register


@register("nnls", "models", best=0.2171003)
def nnls(samples: int = 40, features: int = 30, seed: int = 0) -> nf.Problem:
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(samples, features)) / np.sqrt(samples)
    truth = np.maximum(0, random.normal(size=features))

    def squared_error(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return ((params["inputs"] @ x["coefficients"] - params["outputs"]) ** 2).sum()

    return nf.Problem(
        squared_error,
        {"coefficients": np.zeros(features)},
        lower=0.0,
        params={"inputs": inputs, "outputs": inputs @ truth + 0.1 * random.normal(size=samples)},
        name="nnls",
    )
