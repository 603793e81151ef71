"""Distributed control of a semilinear elliptic equation on the unit square, with a state limit."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register

CONTROL_WEIGHT = 0.001


def five_point_stencil(field: Array) -> Array:
    """Apply -h^2 times the Laplacian, with zero on the boundary."""
    padded = jnp.pad(field, 1)
    return 4 * field - padded[:-2, 1:-1] - padded[2:, 1:-1] - padded[1:-1, :-2] - padded[1:-1, 2:]


@register("pde", "models", best=0.046781257)
def pde(grid: int = 20) -> nf.Problem:
    spacing = 1 / (grid + 1)
    ticks = spacing * np.arange(1, grid + 1)
    s, t = np.meshgrid(ticks, ticks)

    def cost(x: dict[str, Array], params: dict[str, Array]) -> Array:
        misfit = ((x["state"] - params["target"]) ** 2).sum()
        return spacing**2 / 2 * (misfit + CONTROL_WEIGHT * (x["control"] ** 2).sum())

    def residual(x: dict[str, Array], params: dict[str, Array]) -> Array:
        y, u = x["state"], x["control"]
        return five_point_stencil(y) + spacing**2 * (y**3 - y - u)

    return nf.Problem(
        cost,
        {"state": np.zeros((grid, grid)), "control": np.zeros((grid, grid))},
        constraints=[nf.eq(residual)],
        lower={"state": -np.inf, "control": 1.5},
        upper={"state": 0.185, "control": 4.5},
        params={"target": 1 + 2 * (s * (s - 1) + t * (t - 1))},
        name="pde",
    )
