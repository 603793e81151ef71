"""Estimation and robust control in one min-max problem (MPC-MHE).

Hespanha, TensCalc, 2020, section 8.6. The controller picks the future inputs. Nature picks the
first state and all the disturbances, and pays for each departure from what was measured.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from ..arx_mpc import weighted_history

SAMPLE_TIME = 0.05
MOTOR = np.eye(2) + SAMPLE_TIME * np.array([[0.0, 1.0], [0.0, -2.0]])
DRIVE = SAMPLE_TIME * np.array([0.0, 1.0])


def arx(steps: int = 20, seed: int = 0) -> nf.Game:
    """An ARX model of order 2, with `steps` measurements and as many future steps.

    The paper gives no numbers, so these are ours.
    """
    output_weights: Any = np.array([1.2, -0.5])
    input_weights: Any = np.array([0.3, 0.1])
    random = np.random.default_rng(seed)
    past_inputs, true = np.full(steps - 1, 0.8), [1.0, 1.0]
    for _ in range(steps - 2):
        true.append(output_weights @ true[:-3:-1] + 0.8 * input_weights.sum())
    outputs = lambda x: jnp.concatenate([x["nature"]["first"], x["outputs"]])
    noise = lambda x, p: outputs(x)[:steps] - p["measured"]

    def cost(x: Any, p: Any) -> Array:
        future, u, d = outputs(x)[steps:], x["inputs"], x["nature"]["disturbances"]
        return future @ future + 0.1 * u @ u - 50 * noise(x, p) @ noise(x, p) - 200 * d @ d

    def gaps(x: Any, p: Any) -> Array:
        driven = weighted_history(jnp.concatenate([p["inputs"], x["inputs"]]), input_weights)
        free = weighted_history(outputs(x)[:-1], output_weights)
        return x["outputs"] - free - driven - x["nature"]["disturbances"]

    return nf.minmax(
        cost,
        {"inputs": np.zeros(steps)},
        {"nature": {"first": np.zeros(2), "disturbances": np.zeros(2 * steps - 2)}},
        constraints={"nature": nf.between(noise, -0.1, 0.1, name="noise")},
        lower={"inputs": -1, "nature": {"disturbances": -0.05}},
        upper={"inputs": 1, "nature": {"disturbances": 0.05}},
        latent={"outputs": np.zeros(2 * steps - 2)},
        latent_constraints=nf.eq(gaps, name="dynamics"),
        params={"measured": true + random.uniform(-0.1, 0.1, steps), "inputs": past_inputs},
        name="arx_mpc_mhe",
    )


def turn(state: Array, drive: Array) -> Array:
    """The motor's next angle and speed. Leading axes are steps."""
    return state @ MOTOR.T + drive[..., None] * DRIVE


def reference(step: Any) -> Array:
    return jnp.sign(jnp.sin(0.5 * SAMPLE_TIME * step))


def dc_motor(past: int = 40, future: int = 60, penalty: float = 50.0) -> nf.Game:
    """The params are the last `past` inputs, the angles around them, and the angles wanted.

    Nature pays `penalty` for its disturbances. Over a longer future they do more harm, and there is
    an equilibrium only with a larger penalty.
    """
    states = lambda x: jnp.concatenate([x["nature"]["first"][None], x["states"]])

    def cost(x: Any, p: Any) -> Array:
        angles, u, d = states(x)[:, 0], x["inputs"], x["nature"]["disturbances"]
        error, noise = angles[past + 1 :] - p["wanted"], angles[: past + 1] - p["measured"]
        return error @ error + 0.02 * u @ u - penalty * d @ d - 5 * noise @ noise

    def gaps(x: Any, p: Any) -> Array:
        drive = jnp.concatenate([p["inputs"], x["inputs"]]) + x["nature"]["disturbances"]
        return x["states"] - turn(states(x)[:-1], drive)

    return nf.minmax(
        cost,
        {"inputs": np.zeros(future)},
        {"nature": {"first": np.zeros(2), "disturbances": np.zeros(past + future)}},
        lower={"inputs": -5, "nature": {"disturbances": -10}},
        upper={"inputs": 5, "nature": {"disturbances": 10}},
        latent={"states": np.zeros((past + future, 2))},
        latent_constraints=nf.eq(gaps, name="dynamics"),
        params={
            "measured": np.full(past + 1, 0.2),
            "inputs": np.zeros(past),
            "wanted": reference(1 + np.arange(future)),
        },
        name="dc_motor",
    )


class Run(NamedTuple):
    """One entry for each step of the loop."""

    angles: Array
    estimates: Array
    inputs: Array
    status: Array
    iterations: Array
    params: Any


def closed_loop(solver: Any, steps: int = 500, seed: int = 0) -> Run:
    """Run a compiled `dc_motor` against a motor with random disturbances and noise."""
    first = solver()
    past, future = len(first.params["inputs"]), len(first.params["wanted"])
    shocks = np.random.default_rng(seed).normal(0, (0.1, 0.2), (steps, 2))

    def advance(now: Any, news: Any) -> tuple[Any, Run]:
        (state, measured, inputs, last), (step, (disturbance, noise)) = now, news
        measured = jnp.append(measured[1:], state[0] + noise)
        wanted = reference(step + 1 + np.arange(future))
        params = {"measured": measured, "inputs": inputs, "wanted": wanted}
        plan = solver(params=params, warm_start=last)
        u, estimate = plan.x["inputs"][0], plan.x["states"][past - 1, 0]
        following = turn(state, u + disturbance), measured, jnp.append(inputs[1:], u), plan
        return following, Run(state[0], estimate, u, plan.status, plan.nit, params)

    start = np.array([0.2, 0.2]), first.params["measured"], first.params["inputs"], first
    return jax.lax.scan(advance, start, (np.arange(steps), shocks))[1]
