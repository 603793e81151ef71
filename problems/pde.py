"""Distributed control of a semilinear elliptic equation on a square or cube, with a state limit."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register

CONTROL_WEIGHT = 0.001


def stencil(field: Array) -> Array:
    """Apply -h^2 times the Laplacian, with zero on the boundary."""
    padded, result = jnp.pad(field, 1), 2 * field.ndim * field
    for axis in range(field.ndim):
        for side in (slice(None, -2), slice(2, None)):
            result -= padded[tuple(side if k == axis else slice(1, -1) for k in range(field.ndim))]
    return result


@register("pde", "models", best=0.046781257)
def pde(grid: int = 20, dimensions: int = 2) -> nf.Problem:
    spacing = 1 / (grid + 1)
    ticks = spacing * np.arange(1, grid + 1)
    coordinates, shape = np.meshgrid(*[ticks] * dimensions), (grid,) * dimensions

    def cost(x: dict[str, Array], params: dict[str, Array]) -> Array:
        misfit = ((x["state"] - params["target"]) ** 2).sum()
        return spacing**dimensions / 2 * (misfit + CONTROL_WEIGHT * (x["control"] ** 2).sum())

    def residual(x: dict[str, Array], params: dict[str, Array]) -> Array:
        y, u = x["state"], x["control"]
        return stencil(y) + spacing**2 * (y**3 - y - u)

    return nf.Problem(
        cost,
        {"state": np.zeros(shape), "control": np.zeros(shape)},
        constraints=[nf.eq(residual)],
        lower={"state": -np.inf, "control": 1.5},
        upper={"state": 0.185, "control": 4.5},
        params={"target": 1 + 2 * sum(s * (s - 1) for s in coordinates)},
        name="pde",
    )
