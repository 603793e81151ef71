"""Steer a Van der Pol oscillator to the origin, by multiple shooting."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register
from .runge_kutta import rk4_step

DURATION = 10.0


def rate(state: Array, control: Array) -> Array:
    a, b = state
    return jnp.array([(1 - b**2) * a - b + control[0], a])


def dynamics(state: Array, control: Array, step: float) -> Array:
    return rk4_step(lambda state: rate(state, control), state, step)


def stage_cost(state: Array, control: Array, step: float) -> Array:
    return step * (state @ state + control @ control)


def terminal_cost(state: Array, step: float) -> Array:
    return step * state @ state


@register("van_der_pol", "models", best=3.2292393)
def van_der_pol(steps: int = 100) -> nf.Problem:
    step = DURATION / steps

    def cost(x: dict[str, Array], params: dict[str, Array]) -> Array:
        states, inputs = x["states"], x["inputs"]
        running = jax.vmap(stage_cost, (0, 0, None))(states[:-1], inputs, step)
        return running.sum() + terminal_cost(states[-1], step)

    def initial_gap(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["states"][0] - params["initial_state"]

    def gaps(x: dict[str, Array], params: dict[str, Array]) -> Array:
        states, inputs = x["states"], x["inputs"]
        return states[1:] - jax.vmap(dynamics, (0, 0, None))(states[:-1], inputs, step)

    return nf.Problem(
        cost,
        {"states": np.zeros((steps + 1, 2)), "inputs": np.zeros((steps, 1))},
        constraints=[nf.eq(initial_gap), nf.eq(gaps)],
        lower={"states": -np.inf, "inputs": -0.75},
        upper={"states": np.inf, "inputs": 0.75},
        params={"initial_state": np.array([0.0, 1.0])},
        name="van_der_pol",
    )
