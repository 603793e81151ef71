"""Robust control of a perturbed nonlinear double integrator, on a scenario tree.

Hübner, Distributed Algorithms for Nonlinear Tree-Sparse Problems, 2016, section 7.1.2; the
dynamics are from Lazar et al., the costs and disturbances from Lucia and Engell.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import nlpfilter as nf

from .registry import register
from .scenario_tree import ScenarioTree, scenario_tree

DISTURBANCES = (-0.05, 0.0, 0.05)
CHANCES = (0.2, 0.4, 0.4)
CONTROL_WEIGHT = 0.15


def disturbance_tree(branchings: int, depth: int) -> ScenarioTree:
    return scenario_tree(DISTURBANCES, CHANCES, 0.0, depth, branchings)


def dynamics(state: Array, control: Array, disturbance: ArrayLike) -> Array:
    position, speed = state
    drift = state @ state / 40
    return jnp.array(
        [position + speed + drift + control[0] / 2 + disturbance, speed + drift + control[0]]
    )


def stage_cost(state: Array, control: Array) -> Array:
    return state @ state + CONTROL_WEIGHT * control @ control


@register("tree", "models", best=5.063036)
def double_integrator(branchings: int = 4, depth: int = 12) -> nf.Problem:
    tree = disturbance_tree(branchings, depth)

    def expected_cost(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return jax.vmap(stage_cost)(x["states"], x["inputs"]) @ tree.probability

    def initial_gap(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["states"][0] - params["initial_state"]

    def gaps(x: dict[str, Array], params: dict[str, Array]) -> Array:
        states, inputs = x["states"], x["inputs"]
        reached = jax.vmap(dynamics)(states[tree.parent], inputs[tree.parent], tree.outcome)
        return states[1:] - reached

    return nf.Problem(
        expected_cost,
        {"states": np.zeros((tree.nodes, 2)), "inputs": np.zeros((tree.nodes, 1))},
        constraints=[nf.eq(initial_gap), nf.eq(gaps)],
        lower={"states": -np.inf, "inputs": -2.0},
        upper={"states": np.inf, "inputs": 2.0},
        params={"initial_state": np.array([1.0, 1.0])},
        name="tree",
    )
