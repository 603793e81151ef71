"""Calm six oscillating masses under random kicks, with cold starts and with warm ones."""

from __future__ import annotations

import numpy as np
from jax import Array

from nlpfilter.problems import load, masses

from .feedback import Samples, control, summary

MASSES = 6
KICK = 0.05
MATRICES = masses.transition_matrices(MASSES)


def plant(state: Array, forces: Array, kick: Array) -> Array:
    return masses.dynamics(state, forces, MATRICES).at[MASSES:].add(kick)


def kicks(samples: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).uniform(-KICK, KICK, (samples, MASSES))


def simulate(samples: int = 60, steps: int = 10, warm: bool = True, seed: int = 0) -> Samples:
    problem = load("masses_staged", masses=MASSES, steps=steps)
    return control(
        problem, plant, kicks(samples, seed), lambda plan: plan.shift() if warm else None
    )


if __name__ == "__main__":
    print("cold:", summary(simulate(warm=False), masses.stage_cost))
    print("warm:", summary(simulate(), masses.stage_cost))
