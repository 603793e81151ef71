"""Reach an expected wealth at the least risk, rebalancing at each node of a scenario tree.

One row, the expected wealth, couples all the leaves. Hübner, Distributed Algorithms for Nonlinear
Tree-Sparse Problems, 2016, section 7.2.2. The market data, and the rule that sales pay for
purchases and a fee, are ours.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import helmert
from scipy.special import ndtri

import nlpfilter as nf

from .registry import register
from .scenario_tree import ScenarioTree, scenario_tree

FEE = 0.002
LEAST_SAFE_SHARE = 0.3
MOST_RISKY_SHARE = 0.5
TARGET_RETURN = 1.05
PERCENT = 100.0
NOISE = 0.005


def market(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of one period's returns, from the safest asset up."""
    volatility = np.linspace(0.02, 0.16, assets)
    correlation = 0.8 * np.eye(assets) + 0.2
    return np.linspace(1.02, 1.09, assets), correlation * np.outer(volatility, volatility)


def return_tree(assets: int, depth: int) -> ScenarioTree:
    """Branch over the corners of a simplex: the fewest returns that have the market's moments."""
    mean, covariance = market(assets)
    corners = np.sqrt(assets + 1) * helmert(assets + 1).T
    returns = mean + corners @ np.linalg.cholesky(covariance).T
    return scenario_tree(returns, np.full(assets + 1, 1 / (assets + 1)), mean, depth, depth)


def normal(draws: np.ndarray, seed: int) -> np.ndarray:
    """Normal random numbers by their places in a stream, from the SplitMix64 generator."""
    bits = (draws.astype(np.uint64) + (seed << 40) + 1) * 0x9E3779B97F4A7C15
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        bits = (bits ^ (bits >> shift)) * factor
    return ndtri(((bits >> 12) + 0.5) / 2**52)


def dynamics(holdings: Array, returns: Array, buys: Array, sells: Array) -> Array:
    return returns * holdings + buys - sells


def cash_needed(buys: Array, sells: Array) -> Array:
    return (1 + FEE) * buys.sum() - (1 - FEE) * sells.sum()


def composition_margins(holdings: Array) -> Array:
    wealth = holdings.sum()
    return jnp.array(
        [holdings[0] - LEAST_SAFE_SHARE * wealth, MOST_RISKY_SHARE * wealth - holdings[-1]]
    )


def terminal_cost(holdings: Array, covariance: Array) -> Array:
    """The variance of the last period's gain, in percent of the initial wealth, squared."""
    return PERCENT**2 * holdings @ covariance @ holdings


@register("portfolio", "models", best=5.7817843)
def portfolio(depth: int = 3, assets: int = 3, seed: int = 0) -> nf.Problem:
    tree = return_tree(assets, depth)
    mean, covariance = market(assets)
    leaf_probability = tree.probability[-tree.leaves :]
    noise = np.random.default_rng(seed).normal(0, NOISE, tree.outcome.shape)

    def risk(x: dict[str, Array], params: dict[str, Array]) -> Array:
        final = x["holdings"][-tree.leaves :]
        return jax.vmap(terminal_cost, (0, None))(final, params["covariance"]) @ leaf_probability

    def initial_gap(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["holdings"][0] - (params["initial_holdings"] + x["buys"][0] - x["sells"][0])

    def gaps(x: dict[str, Array], params: dict[str, Array]) -> Array:
        before = x["holdings"][tree.parent]
        after = jax.vmap(dynamics)(before, params["returns"], x["buys"][1:], x["sells"][1:])
        return x["holdings"][1:] - after

    def cash(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return jax.vmap(cash_needed)(x["buys"], x["sells"])

    def composition(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return jax.vmap(composition_margins)(x["holdings"])

    def expected_wealth(x: dict[str, Array], params: dict[str, Array]) -> Array:
        return x["holdings"][-tree.leaves :] @ params["mean"] @ leaf_probability

    return nf.Problem(
        risk,
        {part: np.zeros((tree.nodes, assets)) for part in ("holdings", "buys", "sells")},
        constraints=[
            nf.eq(initial_gap),
            nf.eq(gaps),
            nf.eq(cash),
            nf.geq(composition),
            nf.eq(expected_wealth, TARGET_RETURN ** (depth + 1)),
        ],
        lower=0.0,
        params={
            "initial_holdings": np.full(assets, 1 / assets),
            "returns": tree.outcome + noise,
            "mean": mean,
            "covariance": covariance,
        },
        name="portfolio",
    )
