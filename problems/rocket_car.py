"""Stop a frictionless car at the origin in the least time.

The duration enters every stage, so it is a dense column of the Jacobian. Hübner, Distributed
Algorithms for Nonlinear Tree-Sparse Problems, 2016, section 7.1.1.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register


def dynamics(state: Array, control: Array, step: Array) -> Array:
    """Move at constant acceleration, which needs no integrator."""
    position, speed = state
    acceleration = control[0]
    return jnp.array(
        [position + step * speed + step**2 / 2 * acceleration, speed + step * acceleration]
    )


@register("rocket_car", "models", best=4.0)
def rocket_car(steps: int = 100) -> nf.Problem:
    def duration(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["duration"]

    def initial_gap(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["states"][0] - params["initial_state"]

    def gaps(x: dict[str, Array], params: dict[str, Array]) -> Array:
        states, inputs, step = x["states"], x["inputs"], x["duration"] / steps
        return states[1:] - jax.vmap(dynamics, (0, 0, None))(states[:-1], inputs, step)

    def final_state(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["states"][-1]

    return nf.Problem(
        duration,
        {"states": np.zeros((steps + 1, 2)), "inputs": np.zeros((steps, 1)), "duration": 1.0},
        constraints=[nf.eq(initial_gap), nf.eq(gaps), nf.eq(final_state)],
        lower={"states": -np.inf, "inputs": -1.0, "duration": 0.0},
        upper={"states": np.inf, "inputs": 1.0, "duration": np.inf},
        params={"initial_state": np.array([-4.0, 0.0])},
        name="rocket_car",
    )
