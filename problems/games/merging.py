"""Two cars, one of which must join the other's lane. Each minds its own speed and comfort."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

SAMPLE_TIME, WHEELBASE, LANE = 0.2, 2.7, 3.5
CLEARANCE = np.array([7.0, 2.5])
"""The half axes of the ellipse around one car that the other stays out of, in metres."""


def drive(states: Array, inputs: Array) -> Array:
    """A bicycle. A state is (along, across, heading, speed), and an input (steering, throttle)."""
    heading, speed = states[..., 2], states[..., 3]
    turning = speed * jnp.tan(inputs[..., 0]) / WHEELBASE
    rates = speed * jnp.cos(heading), speed * jnp.sin(heading), turning, inputs[..., 1]
    return states + SAMPLE_TIME * jnp.stack(rates, axis=-1)


def merging(steps: int = 25) -> nf.Game:
    """The params are each car's state, and the speed that it would like."""
    params = {
        "highway": {"state": np.array([0.0, 0.0, 0.0, 15.0]), "speed": 15.0},
        "ramp": {"state": np.array([2.0, -LANE, 0.0, 14.0]), "speed": 15.0},
    }

    def cost(name: str, x: Any, p: Any) -> Array:
        (_, across, heading, speed), (steering, throttle) = x[name]["states"].T, x[name]["inputs"].T
        tracking = across**2 + 10 * heading**2 + (speed - p[name]["speed"]) ** 2
        return (tracking + 200 * steering**2 + throttle**2).sum()

    def gaps(name: str, x: Any, p: Any) -> Array:
        before = jnp.concatenate([p[name]["state"][None], x[name]["states"][:-1]])
        return x[name]["states"] - drive(before, x[name]["inputs"])

    def separation(x: Any, p: Any) -> Array:
        apart = x["highway"]["states"][:, :2] - x["ramp"]["states"][:, :2]
        return ((apart / CLEARANCE) ** 2).sum(axis=1)

    def car(name: str, rightmost: float) -> nf.Player:
        state: Any = params[name]["state"]
        coasting = state + np.outer(1 + np.arange(steps), [SAMPLE_TIME * state[3], 0, 0, 0])
        return nf.Player(
            partial(cost, name),
            {"states": coasting, "inputs": np.zeros((steps, 2))},
            constraints=nf.eq(partial(gaps, name), name=f"{name}.dynamics"),
            lower={"states": [None, rightmost, None, 0], "inputs": [-0.3, -5]},
            upper={"states": [None, 0.5, None, None], "inputs": [0.3, 3]},
        )

    return nf.Game(
        {"highway": car("highway", -0.5), "ramp": car("ramp", -LANE - 0.5)},
        shared=nf.geq(separation, 1, name="separation"),
        params=params,
        name="merging",
    )
