"""A convex quadratic program whose nonzeros lie at random, so that no order avoids heavy fill."""

from __future__ import annotations

import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register

LINKS_PER_VARIABLE = 2
VARIABLES_PER_ROW = 4
ROW_LENGTH = 5


def positions(variables: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of variables that the cost links, and the variables that each row reads."""
    random = np.random.default_rng([seed, 1])
    links = random.integers(variables, size=(LINKS_PER_VARIABLE * variables, 2))
    return links, random.integers(variables, size=(variables // VARIABLES_PER_ROW, ROW_LENGTH))


@register("scattered_qp", "models", best=658.24801)
def scattered_qp(variables: int = 200, seed: int = 0) -> nf.Problem:
    random = np.random.default_rng(seed)
    links, columns = positions(variables, seed)
    weights, feasible = random.normal(size=columns.shape), random.uniform(0.1, 0.9, variables)

    def cost(x: dict[str, Array], params: dict[str, Array]) -> Array:
        levels = x["levels"]
        differences = levels[links[:, 0]] - levels[links[:, 1]]
        return ((levels - params["wishes"]) ** 2).sum() + (differences**2).sum()

    def balances(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return (params["weights"] * x["levels"][columns]).sum(axis=1) - params["totals"]

    return nf.Problem(
        cost,
        {"levels": np.zeros(variables)},
        constraints=[nf.eq(balances)],
        lower=0.0,
        upper=1.0,
        params={
            "wishes": random.normal(0.5, 2, variables),
            "weights": weights,
            "totals": (weights * feasible[columns]).sum(axis=1),
        },
        name="scattered_qp",
    )
