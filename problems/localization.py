"""Recover a smooth path in space from noisy distances to five beacons.

Hespanha, TensCalc, 2020, section 8.4.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register

BEACONS = ((9, 9, 9), (9, -9, -9), (-9, 9, -9), (-9, -9, 9), (0, 0, 12))
BOX = 5.0
NOISE = 0.1


def ranges(position: Array, beacons: Array) -> Array:
    return jnp.sqrt(((position - beacons) ** 2).sum(axis=1))


@register("localization", "models", best=4.5852222)
def localization(steps: int = 100, seed: int = 0) -> nf.Problem:
    random = np.random.default_rng(seed)
    beacons = np.array(BEACONS, dtype=float)
    angles = np.outer(np.arange(steps), random.uniform(0.02, 0.08, 3)) + random.uniform(0, 6, 3)
    distances = np.linalg.norm(BOX * np.sin(angles)[:, None] - beacons, axis=2)

    def misfit(x: dict[str, Array], params: dict[str, Array]) -> Array:
        errors = jax.vmap(ranges, (0, None))(x["path"], params["beacons"]) - params["distances"]
        accelerations = jnp.diff(x["path"], n=2, axis=0)
        return (errors**2).sum() + params["smoothing"] * (accelerations**2).sum()

    return nf.Problem(
        misfit,
        {"path": np.zeros((steps, 3))},
        lower=-BOX,
        upper=BOX,
        params={
            "beacons": beacons,
            "distances": distances + random.normal(0, NOISE, distances.shape),
            "smoothing": 10.0,
        },
        name="localization",
    )
