"""Trees of every shape, for solves on several ranks."""

import jax.numpy as jnp
import numpy as np

import nlpfilter as nf
from nlpfilter import problems


def irregular_tree(inner=40, seed=0):
    return nf.Tree(np.repeat(np.arange(inner), np.random.default_rng(seed).integers(1, 5, inner)))


def irregular(**settings):
    """Each node has the rows of Wächter and Biegler's example, on which a line search jams."""
    tree = irregular_tree()
    rng = np.random.default_rng(1)
    return nf.StageProblem(
        lambda x, u, push: 0.5 * jnp.tanh(x) + 0.1 * u[:1] + push,
        lambda x, u, price: price * u[0] + 0.1 * x @ x + 0.01 * u[2] ** 2,
        {"states": [0.0], "inputs": [-2.0, 3.0, 1.0]},
        tree=tree,
        initial_state=[0.3],
        constraints=[
            nf.eq(lambda x, u, price: u[0] ** 2 - u[1] - 1, name="parabola"),
            nf.eq(lambda x, u, price: u[0] - u[2] + 0.1 * x[0], rng.uniform(0.4, 0.6, tree.inner)),
        ],
        terminal_cost=lambda x, price: price * x @ x,
        coupling=[nf.geq(nf.Expectation(terminal=lambda x, price: x), 0.25, name="mean")],
        node_data=rng.uniform(1, 2, tree.nodes),
        edge_data=rng.normal(0, 0.05, tree.nodes - 1),
        lower={"inputs": [None, 0, 0]},
        **settings,
    )


def fan(scenarios=1100):
    """A newsvendor: one order, then many demands. Its last rank holds no node with an input."""
    tree = nf.Tree.regular([np.full(scenarios, 1 / scenarios)])
    return nf.StageProblem(
        lambda stock, order, demand: stock + order - demand,
        lambda stock, order: 0.1 * order.sum(),
        {"states": [0.0], "inputs": [0.0]},
        tree=tree,
        initial_state=[0.0],
        edge_data=nf.ByNode(lambda nodes: 1 + np.sin(nodes)),
        terminal_cost=lambda stock: stock @ stock,
        lower={"inputs": 0},
    )


def smoother(steps=40):
    """A chain with a free start, a fixed state, and limits for each node."""
    lower = np.full((steps + 1, 2), -np.inf)
    upper = -lower
    lower[25, 0] = upper[25, 0] = 0.4
    return nf.StageProblem(
        lambda x, w: x + 0.2 * jnp.array([x[1], w[0] - jnp.sin(x[0])]),
        lambda x, w, seen: (x[0] - seen) ** 2 + w @ w,
        {"states": nf.ByNode(lambda nodes: np.outer(np.cos(nodes / 5), [1, 0])), "inputs": [0.0]},
        steps=steps,
        initial_state=None,
        node_data=nf.ByNode(lambda nodes: np.cos(nodes / 5)),
        terminal_constraints=[nf.eq(lambda x, seen: x[1])],
        lower={"states": lower},
        upper={"states": upper},
    )


MODELS = {
    "tree": lambda: problems.load("tree_staged", branchings=4),
    "portfolio": lambda: problems.load("portfolio_staged", depth=4),
    "irregular": irregular,
    "estimates": lambda: problems.load(
        "tree_staged", branchings=3, hessian="sr1", convexify="nodes"
    ),
    "fan": fan,
    "chain": smoother,
}
