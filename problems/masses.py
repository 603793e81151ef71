"""Bring a row of masses, joined by springs between two walls, to rest.

Domahidi, Methods and Tools for Embedded Optimization and Control, section 8.2.4.1.
"""

from __future__ import annotations

import jax
import numpy as np
from jax import Array
from scipy.linalg import expm

import nlpfilter as nf

from .registry import register

SAMPLE_TIME = 0.5
STATE_WEIGHT = 3.0


def transition_matrices(
    masses: int, stiffness: float = 1.0, damping: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return A and B of the exact discretization, for the state (positions, velocities)."""
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    actuators = np.eye(masses, masses - 1) - np.eye(masses, masses - 1, k=-1)
    size = 2 * masses
    generator = np.zeros((size + masses - 1, size + masses - 1))
    generator[:masses, masses:size] = np.eye(masses)
    generator[masses:size, :masses] = stiffness * springs
    generator[masses:size, masses:size] = damping * springs
    generator[masses:size, size:] = actuators
    flow = expm(SAMPLE_TIME * generator)
    return flow[:size, :size], flow[:size, size:]


def dynamics(state: Array, forces: Array, matrices: tuple[np.ndarray, np.ndarray]) -> Array:
    a, b = matrices
    return a @ state + b @ forces


def stage_cost(state: Array, forces: Array) -> Array:
    return STATE_WEIGHT * state @ state + forces @ forces


def terminal_cost(state: Array) -> Array:
    return STATE_WEIGHT * state @ state


@register("masses", "models", best=53.212172)
def oscillating_masses(masses: int = 6, steps: int = 10) -> nf.Problem:
    matrices = transition_matrices(masses)
    positions = np.sin(1 + 2 * np.arange(masses))

    def cost(x: dict[str, Array], params: dict[str, Array]) -> Array:
        states, inputs = x["states"], x["inputs"]
        return jax.vmap(stage_cost)(states[:-1], inputs).sum() + terminal_cost(states[-1])

    def initial_gap(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["states"][0] - params["initial_state"]

    def gaps(x: dict[str, Array], params: dict[str, Array]) -> Array:
        states, inputs = x["states"], x["inputs"]
        return states[1:] - jax.vmap(dynamics, (0, 0, None))(states[:-1], inputs, matrices)

    return nf.Problem(
        cost,
        {"states": np.zeros((steps + 1, 2 * masses)), "inputs": np.zeros((steps, masses - 1))},
        constraints=[nf.eq(initial_gap), nf.eq(gaps)],
        lower={"states": -4.0, "inputs": -0.5},
        upper={"states": 4.0, "inputs": 0.5},
        params={"initial_state": np.concatenate([positions, np.zeros(masses)])},
        name="masses",
    )
