"""Find the cost that an expert minimizes, by gradient descent through the solver.

The expert parks a cart from several starts. We see only the inputs, some of them at their limit.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import nlpfilter as nf

STEPS = 8
SAMPLE_TIME = 0.5
STARTS = np.array([[2.0, 0.0], [-1.0, 1.0], [0.5, 0.5], [0.0, -1.0]])
EXPERT_WEIGHTS = np.array([3.0, 0.5])
"""On position and speed. The input's weight is 1, since a common factor changes no plan."""
LEARNING_RATE = 4.0


def parking() -> nf.Problem:
    def cost(forces: Array, params: dict[str, Array]) -> Array:
        position, speed = params["initial_state"]
        speeds = speed + SAMPLE_TIME * jnp.cumsum(forces)
        positions = position + SAMPLE_TIME * jnp.cumsum(speeds)
        squares = jnp.array([positions @ positions, speeds @ speeds])
        return params["weights"] @ squares + forces @ forces

    params = {"weights": np.ones(2), "initial_state": np.zeros(2)}
    return nf.Problem(cost, np.zeros(STEPS), lower=-1, upper=1, params=params, name="parking")


def imitation_loss() -> Callable[[ArrayLike], Array]:
    """Return the distance of our plans from the expert's, as a function of the log weights."""
    solver = nf.compile(parking())

    @jax.jit
    def plans(weights: ArrayLike) -> Array:
        plan = lambda start: solver(params={"weights": weights, "initial_state": start}).x
        return jax.vmap(plan)(STARTS)

    observed = plans(EXPERT_WEIGHTS)
    return lambda logarithms: ((plans(jnp.exp(logarithms)) - observed) ** 2).sum() / len(STARTS)


def fit(rounds: int = 200) -> tuple[Array, Array]:
    """Return the weights and the loss of each round. Logarithms keep the weights positive."""
    loss_and_gradient = jax.value_and_grad(imitation_loss())

    def descend(logarithms: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        loss, gradient = loss_and_gradient(logarithms)
        return logarithms - LEARNING_RATE * gradient, (jnp.exp(logarithms), loss)

    return jax.lax.scan(descend, jnp.zeros(2), length=rounds)[1]


if __name__ == "__main__":
    weights, losses = fit()
    for index in (0, 1, 3, 10, 30, 100, len(losses) - 1):
        print(f"round {index:3}: weights {np.round(weights[index], 4)}, loss {losses[index]:.2e}")
    print("the expert's:", EXPERT_WEIGHTS)
