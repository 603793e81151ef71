"""The models of nlpfilter.problems written again in CasADi's SX, for the peers.

Each twin takes the variables and parameters as symbols under the JAX model's names and shapes, and
returns the same rows in the same order. Constants and data are shared with the JAX model.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from nlpfilter.problems import (
    bioreactor,
    double_integrator,
    masses,
    pde,
    portfolio,
    scattered_qp,
    van_der_pol,
)
from nlpfilter.problems.runge_kutta import rk4_step

Symbols = dict[str, ca.SX]
Sizes = dict[str, int]


class Block(NamedTuple):
    rows: ca.SX
    lower: float = 0.0
    upper: float = 0.0


Twin = tuple[ca.SX, Sequence[Block]]


def initial_gap(x: Symbols, p: Symbols) -> Block:
    return Block(x["states"][0, :].T - p["initial_state"])


def at_parents(values: ca.SX, parent: np.ndarray) -> ca.SX:
    return values[parent.tolist(), :]


def masses_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    a, b = masses.transition_matrices(sizes["masses"])
    states, inputs = x["states"], x["inputs"]
    gaps = states[1:, :] - (states[:-1, :] @ a.T + inputs @ b.T)
    cost = masses.STATE_WEIGHT * ca.sumsqr(states) + ca.sumsqr(inputs)
    return cost, [initial_gap(x, p), Block(gaps)]


def van_der_pol_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    step = van_der_pol.DURATION / sizes["steps"]
    states, inputs = x["states"], x["inputs"]

    def rate(states: ca.SX) -> ca.SX:
        a, b = ca.horzsplit(states)
        return ca.horzcat((1 - b**2) * a - b + inputs, a)

    gaps = states[1:, :] - rk4_step(rate, states[:-1, :], step)
    return step * (ca.sumsqr(states) + ca.sumsqr(inputs)), [initial_gap(x, p), Block(gaps)]


def rocket_motion(states: ca.SX, inputs: ca.SX, step: ca.SX) -> ca.SX:
    position, speed = states[:, 0], states[:, 1]
    return ca.horzcat(position + step * speed + step**2 / 2 * inputs, speed + step * inputs)


def rocket_car_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    states, step = x["states"], x["duration"] / sizes["steps"]
    gaps = states[1:, :] - rocket_motion(states[:-1, :], x["inputs"], step)
    return x["duration"], [initial_gap(x, p), Block(gaps), Block(states[-1, :])]


def staged_rocket_car_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    """Carry the duration as a third state: Fatrop has no variables that span the stages."""
    states, duration = x["states"], x["states"][:-1, 2]
    moved = rocket_motion(states[:-1, :], x["inputs"], duration / sizes["steps"])
    gaps = states[1:, :] - ca.horzcat(moved, duration)
    start = states[0, :2].T - p["initial_state"]
    return states[-1, 2], [Block(start), Block(gaps), Block(states[-1, :2])]


def tree_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    tree = double_integrator.disturbance_tree(**sizes)
    states, inputs = x["states"], x["inputs"]
    squares = ca.sum2(states**2)
    position, speed, drift, control = ca.horzsplit(
        at_parents(ca.horzcat(states, squares / 40, inputs), tree.parent)
    )
    reached = ca.horzcat(
        position + speed + drift + control / 2 + tree.outcome, speed + drift + control
    )
    costs = squares + double_integrator.CONTROL_WEIGHT * inputs**2
    return costs.T @ tree.probability, [initial_gap(x, p), Block(states[1:, :] - reached)]


def bioreactor_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    tree = bioreactor.consumption_tree(**sizes)
    states, inputs = x["states"], x["inputs"]
    flow = at_parents(states[:, 2] + inputs, tree.parent)
    ceiling = 1 + bioreactor.GROWTH

    def rate(mixture: ca.SX) -> ca.SX:
        cells, nutrient = ca.horzsplit(mixture)
        born = cells * (1 - nutrient) * ca.exp(nutrient / tree.outcome)
        eaten = born * ceiling / (ceiling - nutrient)
        return ca.horzcat(born - cells * flow, eaten - nutrient * flow)

    mixture = at_parents(states[:, :2], tree.parent)
    for _ in range(bioreactor.SUBSTEPS):
        mixture = rk4_step(rate, mixture, bioreactor.SAMPLE_TIME / bioreactor.SUBSTEPS)
    deviation = states[:, 0] - bioreactor.STEADY_STATE[0]
    costs = (bioreactor.CELL_WEIGHT * deviation**2 + bioreactor.CHANGE_WEIGHT * inputs**2) / 2
    gaps = states[1:, :] - ca.horzcat(mixture, flow)
    return costs.T @ tree.probability, [initial_gap(x, p), Block(gaps)]


def portfolio_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    tree = portfolio.return_tree(**sizes)
    holdings, buys, sells = x["holdings"], x["buys"], x["sells"]
    final, chances = holdings[-tree.leaves :, :], tree.probability[-tree.leaves :]
    grown = ca.vertcat(p["initial_holdings"].T, p["returns"] * at_parents(holdings, tree.parent))
    wealth = ca.sum2(holdings)
    margins = ca.horzcat(
        holdings[:, 0] - portfolio.LEAST_SAFE_SHARE * wealth,
        portfolio.MOST_RISKY_SHARE * wealth - holdings[:, -1],
    )
    target = portfolio.TARGET_RETURN ** (sizes["depth"] + 1)
    return portfolio.PERCENT**2 * ca.sum2(final @ p["covariance"] * final).T @ chances, [
        Block(holdings - (grown + buys - sells)),
        Block((1 + portfolio.FEE) * ca.sum2(buys) - (1 - portfolio.FEE) * ca.sum2(sells)),
        Block(margins, upper=np.inf),
        Block((final @ p["mean"]).T @ chances, target, target),
    ]


def pde_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    y, u, grid = x["state"], x["control"], sizes["grid"]
    dimensions, spacing = sizes.get("dimensions", 2), 1 / (grid + 1)
    along = sparse.diags([1.0, 1.0], [-1, 1], shape=(grid, grid))
    across = functools.reduce(sparse.kronsum, [along] * (dimensions - 1))
    stencil = 2 * dimensions * y - ca.DM(along.tocsc()) @ y - y @ ca.DM(across.tocsc())
    misfit = ca.sumsqr(y - p["target"]) + pde.CONTROL_WEIGHT * ca.sumsqr(u)
    return spacing**dimensions / 2 * misfit, [Block(stencil + spacing**2 * (y**3 - y - u))]


def scattered_qp_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    links, columns = scattered_qp.positions(**sizes)
    at = lambda indices: ca.horzcat(*[x["levels"][column.tolist()] for column in indices.T])
    cost = ca.sumsqr(x["levels"] - p["wishes"]) + ca.sumsqr(at(links[:, :1]) - at(links[:, 1:]))
    return cost, [Block(ca.sum2(p["weights"] * at(columns)) - p["totals"])]


def lasso_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    coefficients, magnitudes = x["coefficients"], x["magnitudes"]
    return ca.sumsqr(p["outputs"] - p["inputs"] @ coefficients), [
        Block(ca.vertcat(magnitudes - coefficients, magnitudes + coefficients), upper=np.inf),
        Block(ca.sum1(magnitudes) - p["budget"], lower=-np.inf),
    ]


def svm_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    margins = p["labels"] * (p["inputs"] @ x["weights"] + x["offset"]) + x["shortfalls"]
    loss = ca.sum1(x["shortfalls"]) / sizes["samples"] + p["penalty"] * ca.sumsqr(x["weights"])
    return loss, [Block(margins, 1.0, np.inf)]


def hougen_watson_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    coefficients, pressures = x["coefficients"], x["pressures"]
    numerators = coefficients[0] * pressures[:, 1] - coefficients[4] * pressures[:, 2]
    misfit = ca.sumsqr(x["rates"] - p["rates"]) + ca.sumsqr(pressures - p["pressures"])
    return misfit, [Block((1 + pressures @ coefficients[1:4]) * x["rates"] - numerators)]


def localization_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    path = x["path"]
    offsets = [path - ca.repmat(beacon, sizes["steps"]) for beacon in ca.vertsplit(p["beacons"])]
    ranges = ca.horzcat(*[ca.sqrt(ca.sum2(offset**2)) for offset in offsets])
    roughness = ca.sumsqr(ca.diff(path, 2, 0))
    return ca.sumsqr(ranges - p["distances"]) + p["smoothing"] * roughness, []


def arx_mpc_twin(x: Symbols, p: Symbols, sizes: Sizes) -> Twin:
    outputs = ca.vertcat(p["past_outputs"], x["outputs"])
    inputs = ca.vertcat(p["past_inputs"], x["inputs"])
    order = p["output_weights"].numel()
    gaps = x["outputs"]
    for lag in range(order):
        window = slice(order - 1 - lag, order - 1 - lag + sizes["steps"])
        gaps -= p["output_weights"][lag] * outputs[window]
        gaps -= p["input_weights"][lag] * inputs[window]
    return ca.sumsqr(x["outputs"]) + ca.sumsqr(x["inputs"]), [Block(gaps)]


TWINS: dict[str, Callable[[Symbols, Symbols, Sizes], Twin]] = {
    "masses": masses_twin,
    "van_der_pol": van_der_pol_twin,
    "rocket_car": rocket_car_twin,
    "tree": tree_twin,
    "bioreactor": bioreactor_twin,
    "portfolio": portfolio_twin,
    "pde": pde_twin,
    "scattered_qp": scattered_qp_twin,
    "lasso": lasso_twin,
    "svm": svm_twin,
    "hougen_watson": hougen_watson_twin,
    "localization": localization_twin,
    "arx_mpc": arx_mpc_twin,
}
