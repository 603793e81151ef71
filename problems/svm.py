"""Train a soft-margin linear support vector machine.

Hespanha, TensCalc, 2020, section 8.2.
"""

from __future__ import annotations

import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register


@register("svm", "models", best=0.22194667)
def svm(samples: int = 100, features: int = 20, seed: int = 0) -> nf.Problem:
    random = np.random.default_rng(seed)
    truth = random.normal(size=features)
    inputs = random.normal(size=(samples, features))
    labels = np.sign(inputs @ truth + random.normal(size=samples))

    def loss(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["shortfalls"].mean() + params["penalty"] * x["weights"] @ x["weights"]

    def margins(x: dict[str, Array], params: dict[str, Array]) -> Array:
        scores = params["inputs"] @ x["weights"] + x["offset"]
        return params["labels"] * scores + x["shortfalls"]

    return nf.Problem(
        loss,
        {"weights": np.zeros(features), "offset": 0.0, "shortfalls": np.zeros(samples)},
        constraints=[nf.geq(margins, 1.0)],
        lower={"weights": -np.inf, "offset": -np.inf, "shortfalls": 0.0},
        params={"inputs": inputs, "labels": labels, "penalty": 0.01},
        name="svm",
    )
