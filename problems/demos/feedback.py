"""Model predictive control as one `lax.scan`: plan, apply the first input, measure, plan again."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

import nlpfilter as nf

Plant = Callable[[Array, Array, Array], Array]
"""(state, input, disturbance) -> the next state"""


class Samples(NamedTuple):
    """One row for each sampling time: the input, the state it led to, and the solve from there."""

    inputs: Array
    states: Array
    iterations: Array
    success: Array


def control(
    problem: nf.Problem,
    plant: Plant,
    disturbances: Any,
    guess: Callable[[nf.Result], nf.Result | None] = lambda plan: plan,
) -> Samples:
    """Run the loop for one sample of each disturbance. `guess` turns a plan into a warm start.

    The problem has the variable "inputs" and the parameter "initial_state".
    """
    solver = nf.compile(problem)

    def sample(carry: tuple[Array, nf.Result], disturbance: Array) -> tuple[Any, Samples]:
        state, plan = carry
        applied = plan.x["inputs"][0]
        state = plant(state, applied, disturbance)
        plan = solver(params=problem.params | {"initial_state": state}, warm_start=guess(plan))
        return (state, plan), Samples(applied, state, plan.nit, plan.success)

    return jax.lax.scan(sample, (problem.params["initial_state"], solver()), disturbances)[1]


def summary(samples: Samples, stage_cost: Callable[[Array, Array], Array]) -> str:
    cost = jax.vmap(stage_cost)(samples.states, samples.inputs).sum()
    return (
        f"cost {cost:.4f}, {samples.success.sum()} of {len(samples.success)} solved, "
        f"{samples.iterations.mean():.1f} iterations each"
    )
