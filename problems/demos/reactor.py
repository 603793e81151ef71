"""Keep Hübner's bioreactor at its steady state for 40 s, while its consumption varies at random."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpfilter.problems import load
from nlpfilter.problems.bioreactor import CONSUMPTION, SAMPLE_TIME, rate, stage_cost
from nlpfilter.problems.runge_kutta import rk4_step

from .feedback import Samples, control, summary

PLANT_SUBSTEPS = 100


def plant(state: Array, change: Array, consumption: Array) -> Array:
    """Integrate more finely than the controller does: a low consumption parameter is stiff."""

    def substep(_: int, state: Array) -> Array:
        return rk4_step(lambda state: rate(state, consumption), state, SAMPLE_TIME / PLANT_SUBSTEPS)

    return jax.lax.fori_loop(0, PLANT_SUBSTEPS, substep, jnp.asarray(state).at[2:].add(change))


def consumptions(samples: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(CONSUMPTION.mean, CONSUMPTION.stdev, samples)


def simulate(samples: int = 400, scenarios: int = 7, steps: int = 10, seed: int = 0) -> Samples:
    problem = load("bioreactor_staged", scenarios=scenarios, steps=steps)
    return control(problem, plant, consumptions(samples, seed))


if __name__ == "__main__":
    for scenarios, steps in ((1, 1), (1, 10), (7, 10)):
        samples = simulate(scenarios=scenarios, steps=steps)
        print(f"{scenarios} scenarios, {steps} steps:", summary(samples, stage_cost))
