"""A small race car follows a planned path, within a corridor that passes another car.

Domahidi, Methods and Tools for Embedded Optimization and Control, problem (8.40). The car is
linearized along the path, so the matrices of every stage are parameters. The thesis gives no car,
track or weights, so those are ours: a bicycle model at a scale of 1:43, in a bend.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from .registry import register
from .runge_kutta import rk4_step

Data = dict[str, np.ndarray]

SAMPLE_TIME = 0.025
MASS, INERTIA, HALF_WHEELBASE = 0.04, 3e-5, 0.03
GRIP, FRONT_STIFFNESS, REAR_STIFFNESS = 0.18, 3.0, 4.0
MOTOR, DRAG = 0.25, 0.05
STATE_WEIGHTS = np.array([400.0, 400.0, 4.0, 1.0, 0.1, 0.01])
INPUT_WEIGHTS = np.array([2.0, 0.5])
TERMINAL_FACTOR = 5.0
HALF_WIDTH, SWERVE = 0.12, 0.025


def rate(state: Array, control: Array) -> Array:
    """The state is x, y, heading, forward and sideways speed, and turning rate."""
    (_, _, heading, forward, sideways, turning), (steering, throttle) = state, control
    slip = lambda lever: (sideways + lever * turning) / forward
    front = GRIP * jnp.tanh(FRONT_STIFFNESS * (steering - slip(HALF_WHEELBASE)))
    rear = GRIP * jnp.tanh(-REAR_STIFFNESS * slip(-HALF_WHEELBASE))
    push = MOTOR * throttle - DRAG * forward - front * jnp.sin(steering)
    return jnp.array(
        [
            forward * jnp.cos(heading) - sideways * jnp.sin(heading),
            forward * jnp.sin(heading) + sideways * jnp.cos(heading),
            turning,
            push / MASS + sideways * turning,
            (rear + front * jnp.cos(steering)) / MASS - forward * turning,
            HALF_WHEELBASE * (front * jnp.cos(steering) - rear) / INERTIA,
        ]
    )


def dynamics(state: Array, control: Array) -> Array:
    return rk4_step(lambda state: rate(state, control), state, SAMPLE_TIME)


def along_a_bend(steps: int) -> tuple[Data, Data]:
    """The data of the edges and of the nodes, for a path with steady steering and throttle."""
    control = jnp.array([0.1, 0.32])

    def plan(state: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        following, (a, b) = dynamics(state, control), jax.jacfwd(dynamics, (0, 1))(state, control)
        return following, (state, a, b, following - a @ state - b @ control)

    start = jnp.array([0.0, 0.0, 0.0, 1.5, -0.05, 1.7])
    path, a, b, g = map(np.asarray, jax.lax.scan(plan, start, length=steps + 1)[1])
    left = np.zeros_like(path)
    left[:, 0], left[:, 1] = -np.sin(path[:, 2]), np.cos(path[:, 2])
    # In the last third, the other car takes up the left of the track, and some of the path.
    room = np.full((steps + 1, 2), HALF_WIDTH)
    room[np.arange(steps + 1) > 2 * steps / 3, 0] = -SWERVE
    sides = np.stack([left, -left], axis=1)
    nodes = {
        "G": sides,
        "h": np.einsum("nij,nj->ni", sides, path) + room,
        "state": path,
        "input": np.tile(control, (steps + 1, 1)),
    }
    return {"A": a[:-1], "B": b[:-1], "g": g[:-1]}, nodes


@register("race_car", "staged", best=9.8194538)
def race_car(steps: int = 14) -> nf.StageProblem:
    edges, nodes = along_a_bend(steps)
    miss = lambda state, node: STATE_WEIGHTS @ (state - node["state"]) ** 2
    effort = lambda control, node: INPUT_WEIGHTS @ (control - node["input"]) ** 2
    beyond = lambda state, node, params: node["G"] @ state - node["h"]
    return nf.StageProblem(
        lambda state, control, edge, params: edge["A"] @ state + edge["B"] @ control + edge["g"],
        lambda state, control, node, params: miss(state, node) + effort(control, node),
        {"states": nodes["state"], "inputs": nodes["input"][:-1]},
        steps=steps,
        initial_state=lambda params: params["initial_state"],
        terminal_cost=lambda state, node, params: TERMINAL_FACTOR * miss(state, node),
        constraints=[nf.leq(lambda state, control, *data: beyond(state, *data), name="corridor")],
        terminal_constraints=[nf.leq(beyond, name="last corridor")],
        edge_data=lambda params: params["edges"],
        node_data=lambda params: params["nodes"],
        lower={"states": [-np.inf, -np.inf, -np.inf, 0.3, -1.0, -8.0], "inputs": [-0.35, -0.1]},
        upper={"states": [np.inf, np.inf, np.inf, 3.0, 1.0, 8.0], "inputs": [0.35, 1.0]},
        params={
            "initial_state": nodes["state"][0] + np.array([-0.02, 0.03, 0.1, 0.0, 0.0, 0.0]),
            "edges": edges,
            "nodes": nodes,
        },
        name="race_car",
    )
