"""The cone programs of Domahidi, Methods and Tools for Embedded Optimization and Control.

The thesis leaves out many of their numbers. Each docstring says which ones are ours. In the three
controllers, what changes from one solve to the next is the first entries of b.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import nlpfilter as nf

from .masses import STATE_WEIGHT, transition_matrices
from .registry import register

STATE_LIMIT, FORCE_LIMIT = 4.0, 0.5


@register("factor_portfolio", "cones", best=-0.26372992)
def factor_portfolio(assets: int = 200, factors: int = 10) -> nf.ConeProblem:
    """(9.67): the best return, less its risk, as four cones. All the data are ours."""
    conic, random = nf.conic, np.random.default_rng(0)
    returns, own_risks = random.normal(0.1, 0.1, assets), random.uniform(0.05, 0.3, assets)
    loadings, aversion = random.normal(0.0, 0.2, (assets, factors)), 2.0
    x, t, s, u, v = conic.variables(assets, (), (), (), ())
    rows = [x.sum() == 1, x >= 0, conic.norm(own_risks * x, u), conic.norm(x @ loadings, v)]
    rows += [conic.quadratic(u, t), conic.quadratic(v, s)]
    return conic.program(aversion * (t + s) - returns @ x, rows, name="factor_portfolio")


@register("masses_qcqp", "cones", best=53.408087)
def masses_qcqp(masses: int = 6, steps: int = 10) -> nf.ConeProblem:
    """BP2, (8.22): `masses` with a terminal ellipsoid and a budget for the cost.

    b starts with the state and the budget. Both are ours, as are the springs.
    """
    conic, (a, b) = nf.conic, transition_matrices(masses)
    riccati, gain = _regulator(a, b)
    level = min(_level(riccati, np.eye(len(a)), STATE_LIMIT), _level(riccati, gain, FORCE_LIMIT))
    start = _displaced(masses)
    x, u, costs, budget = conic.variables(
        (steps + 1, len(a)), (steps, masses - 1), steps, steps + 1
    )
    weighted = np.sqrt(STATE_WEIGHT) * x[:-1]
    rows = [
        *(x[0] == start, budget[0] == 1.5 * start @ riccati @ start),
        *(x[1:] == x[:-1] @ a.T + u @ b.T, budget[1:] == budget[:-1] - costs),
        *_within(x[1:], STATE_LIMIT),
        *_within(u, FORCE_LIMIT),
        *(conic.quadratic([weighted[k], u[k]], costs[k]) for k in range(steps)),
        *(conic.quadratic(x[-1], limit, riccati) for limit in (budget[-1], level)),
    ]
    return conic.program(0, rows, squares=[weighted, u, (x[-1], riccati)], name="masses_qcqp")


@register("robust_tracking", "cones", best=10.436673)
def robust_tracking(masses: int = 3, steps: int = 10) -> nf.ConeProblem:
    """(8.37): a tube around a plan that takes the middle mass from -0.9 to 0.9, despite noise.

    b starts with the state, the reference and the limit on the cost. The weights, the gain, both
    ellipsoids and that limit are ours.
    """
    conic, (a, b), noise = nf.conic, transition_matrices(masses, 0.3, 0.1), 0.02
    (riccati, gain), (size, inputs) = _regulator(a, b), b.shape
    closed, steady = a - b @ gain, np.linalg.solve(np.eye(size) - a, b)
    # An ellipsoid e'Te <= 1 that holds its image under the gain, plus any noise.
    share = abs(np.linalg.eigvals(closed)).max()
    spread = noise**2 / (1 - share) * np.eye(size)
    tube = np.linalg.inv(solve_discrete_lyapunov(closed / np.sqrt(share), spread))
    positions = np.eye(masses, size)
    reach = STATE_LIMIT - _level(tube, positions, 1.0) ** -0.5
    force = 1.0 - _level(tube, gain, 1.0) ** -0.5
    level = min(_level(riccati, positions, reach), _level(riccati, gain, force)) / 2
    calm = min(force, reach / np.linalg.norm(positions @ steady, axis=1).max()) ** 2 / 2
    reference = 0.9 * np.linalg.pinv(steady[[masses // 2]])[:, 0]

    shapes = size, inputs, (), (steps + 1, size), (steps, inputs), inputs
    state, target, limit, x, u, theta = conic.variables(*shapes)
    errors, root = x - steady @ theta, np.linalg.cholesky(riccati).T
    terms = [np.sqrt(STATE_WEIGHT) * errors[:-1], u - theta, root @ errors[-1]]
    terms += [10 * (theta - target), root @ (state - x[0])]
    rows = [
        *(state == -steady @ reference, target == reference, limit == 100.0),
        x[1:] == x[:-1] @ a.T + u @ b.T,
        *_within(x[:-1, :masses], reach),
        *_within(u, force),
        conic.quadratic(state - x[0], 1.0, tube),
        conic.norm([root @ errors[-1] / np.sqrt(level), theta / np.sqrt(calm)], 1.0),
        conic.rotated(terms, limit / 10, 10.0),
    ]
    return conic.program(
        0, rows, squares=[term / np.sqrt(2) for term in terms], name="robust_tracking"
    )


@register("soft_mpc", "cones", best=39.657194)
def soft_mpc(masses: int = 4, steps: int = 10) -> nf.ConeProblem:
    """(9.68): the masses may pass their limits, at a price. The reference is rest.

    b starts with the state. That, the horizon, the margin and the terminal sets are ours.
    """
    conic, (a, b), price, margin = nf.conic, transition_matrices(masses), 100.0, 0.01
    (riccati, gain), (size, inputs) = _regulator(a, b), b.shape
    level, root = _level(riccati, gain, FORCE_LIMIT) / 2, np.linalg.cholesky(riccati).T
    shapes = (steps + 1, size), (steps, inputs), size, inputs, (steps + 1, 1), (), ()
    x, u, resting, holding, excess, state_gap, force_gap = conic.variables(*shapes)
    last, slack = root @ (x[-1] - resting), excess[-1, 0]
    spans = np.sqrt(np.diag(np.linalg.inv(riccati)) / level)
    rows = [
        *(x[0] == _displaced(masses), x[1:] == x[:-1] @ a.T + u @ b.T),
        resting == a @ resting + b @ holding,
        *_within(u, FORCE_LIMIT),
        *_within(x[:-1], STATE_LIMIT + excess[:-1]),
        *_within((1 + margin) * resting, STATE_LIMIT + slack),
        *(*_within(resting, state_gap), *_within(holding, force_gap), excess >= 0),
        conic.norm([last / np.sqrt(level), holding * np.sqrt(2) / FORCE_LIMIT], 1.0),
        *(
            conic.quadratic(np.sqrt(spans[j]) * last, STATE_LIMIT + slack - sign * resting[j])
            for j in range(size)
            for sign in (1, -1)
        ),
    ]
    squares = [
        np.sqrt(STATE_WEIGHT) * (x[:-1] - resting),
        u - holding,
        last,
        np.sqrt(price) * excess,
    ]
    cost = price * (slack + state_gap + force_gap)
    return conic.program(cost, rows, squares=squares, name="soft_mpc")


def _regulator(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Riccati matrix, and the K of the best law u = -Kx without limits."""
    ones = np.eye(b.shape[1])
    riccati = solve_discrete_are(a, b, STATE_WEIGHT * np.eye(len(a)), ones)
    return riccati, np.linalg.solve(ones + b.T @ riccati @ b, b.T @ riccati @ a)


def _level(weights: np.ndarray, rows: np.ndarray, limit: float) -> float:
    """The largest x' weights x up to which no row of x passes the limit."""
    return limit**2 / np.diag(rows @ np.linalg.solve(weights, rows.T)).max()


def _displaced(masses: int) -> np.ndarray:
    return np.append(np.sin(1 + 2 * np.arange(masses)), np.zeros(masses))


def _within(values: nf.conic.Affine, limit: object) -> list:
    return [values <= limit, -values <= limit]
