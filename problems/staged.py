"""The collection "staged": the chain and tree models, stated with `StageProblem`."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

from . import bioreactor, double_integrator, portfolio, rocket_car, van_der_pol
from . import masses as springs
from .registry import info, register
from .scenario_tree import ScenarioTree

Params = dict[str, Array]


def _initial_state(params: Params) -> Array:
    return params["initial_state"]


def _tree(scenarios: ScenarioTree) -> nf.Tree:
    return nf.Tree(scenarios.parent, scenarios.probability)


@register("masses_staged", "staged", best=info("masses").best)
def masses_staged(masses: int = 6, steps: int = 10) -> nf.StageProblem:
    matrices = springs.transition_matrices(masses)
    positions = np.sin(1 + 2 * np.arange(masses))
    return nf.StageProblem(
        lambda state, forces, params: springs.dynamics(state, forces, matrices),
        lambda state, forces, params: springs.stage_cost(state, forces),
        {"states": np.zeros(2 * masses), "inputs": np.zeros(masses - 1)},
        steps=steps,
        initial_state=_initial_state,
        terminal_cost=lambda state, params: springs.terminal_cost(state),
        lower={"states": -4.0, "inputs": -0.5},
        upper={"states": 4.0, "inputs": 0.5},
        params={"initial_state": np.concatenate([positions, np.zeros(masses)])},
        name="masses_staged",
    )


@register("van_der_pol_staged", "staged", best=info("van_der_pol").best)
def van_der_pol_staged(
    steps: int = 100, hessian: str = "exact", convexify: str = "all"
) -> nf.StageProblem:
    step = van_der_pol.DURATION / steps
    return nf.StageProblem(
        lambda state, control, params: van_der_pol.dynamics(state, control, step),
        lambda state, control, params: van_der_pol.stage_cost(state, control, step),
        {"states": np.zeros(2), "inputs": np.zeros(1)},
        steps=steps,
        initial_state=_initial_state,
        terminal_cost=lambda state, params: van_der_pol.terminal_cost(state, step),
        lower={"inputs": -0.75},
        upper={"inputs": 0.75},
        params={"initial_state": np.array([0.0, 1.0])},
        name="van_der_pol_staged",
        hessian=hessian,
        convexify=convexify,
    )


@register("rocket_car_staged", "staged", best=info("rocket_car").best)
def rocket_car_staged(steps: int = 100) -> nf.StageProblem:
    """The duration is a third state that never changes, and the only free one at the start."""

    def dynamics(state: Array, control: Array, params: Params) -> Array:
        return state.at[:2].set(rocket_car.dynamics(state[:2], control, state[2] / steps))

    def bound(far: float, shortest: float, params: Params) -> Params:
        states = jnp.tile(jnp.array([far, far, shortest]), (steps + 1, 1))
        return {"states": states.at[0, :2].set(params["initial_state"]), "inputs": np.sign(far)}

    return nf.StageProblem(
        dynamics,
        None,
        {"states": [0.0, 0.0, 1.0], "inputs": np.zeros(1)},
        steps=steps,
        initial_state=None,
        terminal_cost=lambda state, params: state[2],
        terminal_constraints=[nf.eq(lambda state, params: state[:2], name="at rest")],
        lower=partial(bound, -np.inf, 0.0),
        upper=partial(bound, np.inf, np.inf),
        params={"initial_state": np.array([-4.0, 0.0])},
        name="rocket_car_staged",
    )


@register("tree_staged", "staged", best=info("tree").best)
def tree_staged(
    branchings: int = 4, depth: int = 12, hessian: str = "exact", convexify: str = "all"
) -> nf.StageProblem:
    if not 0 <= branchings <= depth or depth < 1:
        raise ValueError(f"need 0 <= branchings <= depth and depth >= 1, got {branchings}, {depth}")
    tree = nf.Tree.regular([double_integrator.CHANCES] * branchings + [[1]] * (depth - branchings))

    def pushes(nodes: np.ndarray) -> np.ndarray:
        outcomes = np.array(double_integrator.DISTURBANCES)[tree.branches_of(nodes)]
        return np.where(tree.levels_of(nodes) <= branchings, outcomes, 0.0)

    return nf.StageProblem(
        lambda state, control, push, params: double_integrator.dynamics(state, control, push),
        lambda state, control, params: double_integrator.stage_cost(state, control),
        {"states": np.zeros(2), "inputs": np.zeros(1)},
        tree=tree,
        initial_state=_initial_state,
        edge_data=nf.ByNode(pushes),
        leaf_inputs=True,
        lower={"inputs": -2.0},
        upper={"inputs": 2.0},
        params={"initial_state": np.array([1.0, 1.0])},
        name="tree_staged",
        hessian=hessian,
        convexify=convexify,
    )


@register("portfolio_staged", "staged", best=info("portfolio").best)
def portfolio_staged(
    depth: int = 3, assets: int = 3, seed: int = 0, by_node: bool = False
) -> nf.StageProblem:
    """The state is the holdings before a node's trades, and the input its purchases and sales.

    With `by_node`, the returns are no parameter but a function of the node, with other noise.
    """
    tree = nf.Tree.regular([np.full(assets + 1, 1 / (assets + 1))] * depth)
    mean, covariance = portfolio.market(assets)
    outcomes = portfolio.return_tree(assets, 1).outcome
    params = {
        "initial_holdings": np.full(assets, 1 / assets),
        "mean": mean,
        "covariance": covariance,
    }
    if not by_node:
        noise = np.random.default_rng(seed).normal(0, portfolio.NOISE, (tree.nodes - 1, assets))
        params["returns"] = outcomes[tree.branches] + noise

    def returns(nodes: np.ndarray) -> np.ndarray:
        draws = nodes[:, None] * assets + np.arange(assets)
        return outcomes[tree.branches_of(nodes)] + portfolio.NOISE * portfolio.normal(draws, seed)

    def held(before: Array, trades: Array, params: Params) -> Array:
        return before + trades[:assets] - trades[assets:]

    def risk(before: Array, trades: Array, params: Params) -> Array:
        return portfolio.terminal_cost(held(before, trades, params), params["covariance"])

    def cash(before: Array, trades: Array, params: Params) -> Array:
        return portfolio.cash_needed(trades[:assets], trades[assets:])

    def composition(before: Array, trades: Array, params: Params) -> Array:
        return portfolio.composition_margins(held(before, trades, params))

    def wealth(before: Array, trades: Array, params: Params) -> Array:
        return held(before, trades, params) @ params["mean"]

    target = portfolio.TARGET_RETURN ** (depth + 1)
    return nf.StageProblem(
        lambda before, trades, returns, params: returns * held(before, trades, params),
        None,
        {"states": np.zeros(assets), "inputs": np.zeros(2 * assets)},
        tree=tree,
        initial_state=lambda params: params["initial_holdings"],
        terminal_cost=risk,
        constraints=[
            nf.eq(cash, name="cash"),
            nf.geq(composition, name="composition"),
            nf.geq(held, name="holdings"),
        ],
        coupling=[nf.eq(nf.Expectation(terminal=wealth), target, name="expected wealth")],
        edge_data=nf.ByNode(returns) if by_node else lambda params: params["returns"],
        leaf_inputs=True,
        lower={"inputs": 0.0},
        params=params,
        name="portfolio_staged",
    )


@register("bioreactor_staged", "staged", best=info("bioreactor").best)
def bioreactor_staged(
    scenarios: int = 7, steps: int = 5, hessian: str = "exact", convexify: str = "all"
) -> nf.StageProblem:
    fan = bioreactor.consumption_tree(scenarios, steps)
    return nf.StageProblem(
        lambda state, change, consumption, params: bioreactor.dynamics(state, change, consumption),
        lambda state, change, params: bioreactor.stage_cost(state, change),
        {"states": bioreactor.STEADY_STATE, "inputs": np.zeros(1)},
        tree=_tree(fan),
        initial_state=_initial_state,
        edge_data=fan.outcome,
        leaf_inputs=True,
        lower={"states": 0.0},
        upper={"states": np.array([1.0, 1.0, 2.0])},
        params={"initial_state": np.array(bioreactor.STEADY_STATE)},
        name="bioreactor_staged",
        hessian=hessian,
        convexify=convexify,
    )
