"""Hold a stirred bioreactor near a Hopf bifurcation, with uncertain nutrient consumption.

The state is (cell mass, nutrient conversion, flow rate) and the input is the change of flow.
The scenarios share the first input and differ in the first period. Hübner, Distributed Algorithms
for Nonlinear Tree-Sparse Problems, 2016, section 7.1.3; the reactor is Ungar's benchmark.
"""

from __future__ import annotations

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import nlpfilter as nf

from .registry import register
from .runge_kutta import rk4_step
from .scenario_tree import ScenarioTree, scenario_tree

STEADY_STATE = (0.1236477, 0.8760318, 0.769)
CONSUMPTION = NormalDist(0.48, 0.005**0.5)
GROWTH = 0.02
SAMPLE_TIME = 0.1
SUBSTEPS = 2
CELL_WEIGHT = 200.0
CHANGE_WEIGHT = 75.0


def consumption_tree(scenarios: int, steps: int) -> ScenarioTree:
    """Fan out over equally likely quantiles of the consumption parameter."""
    quantiles = [CONSUMPTION.inv_cdf((k + 0.5) / scenarios) for k in range(scenarios)]
    chances = np.full(scenarios, 1 / scenarios)
    return scenario_tree(quantiles, chances, CONSUMPTION.mean, depth=steps, branchings=1)


def rate(state: Array, consumption: ArrayLike) -> Array:
    cells, nutrient, flow = state
    born = cells * (1 - nutrient) * jnp.exp(nutrient / consumption)
    eaten = born * (1 + GROWTH) / (1 + GROWTH - nutrient)
    return jnp.array([born - cells * flow, eaten - nutrient * flow, 0.0])


def dynamics(state: Array, change: Array, consumption: ArrayLike) -> Array:
    state = jnp.concatenate([state[:2], state[2:] + change])
    for _ in range(SUBSTEPS):
        state = rk4_step(lambda state: rate(state, consumption), state, SAMPLE_TIME / SUBSTEPS)
    return state


def stage_cost(state: Array, change: Array) -> Array:
    return (CELL_WEIGHT * (state[0] - STEADY_STATE[0]) ** 2 + CHANGE_WEIGHT * change @ change) / 2


@register("bioreactor", "models", best=0.0016821314)
def bioreactor(scenarios: int = 7, steps: int = 5) -> nf.Problem:
    tree = consumption_tree(scenarios, steps)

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
        {"states": np.tile(STEADY_STATE, (tree.nodes, 1)), "inputs": np.zeros((tree.nodes, 1))},
        constraints=[nf.eq(initial_gap), nf.eq(gaps)],
        lower={"states": 0.0, "inputs": -np.inf},
        upper={"states": np.array([1.0, 1.0, 2.0]), "inputs": np.inf},
        params={"initial_state": np.array(STEADY_STATE)},
        name="bioreactor",
    )
