"""Problems in stages, solved: against closed forms and against the same models in plain JAX."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.interface import Path
from nlpfilter.problems import info, load, names
from nlpfilter.stages.quasi_newton import UPDATES

A, B = np.array([[1.0, 0.5], [0.0, 1.0]]), np.array([[0.1], [0.5]])
COST_TO_GO = solve_discrete_are(A, B, np.eye(2), np.eye(1))
GAIN = np.linalg.solve(1 + B.T @ COST_TO_GO @ B, B.T @ COST_TO_GO @ A)
START = np.array([1.0, -2.0])
ZEROS = {"states": np.zeros(2), "inputs": np.zeros(1)}


@cache
def regulator():
    """Its solution is that of the infinite horizon, so it repeats itself one stage on."""
    return nf.StageProblem(
        lambda x, u, start: A @ x + B @ u,
        lambda x, u, start: x @ x + u @ u,
        ZEROS,
        steps=8,
        initial_state=lambda start: start,
        terminal_cost=lambda x, start: x @ COST_TO_GO @ x,
        params=START,
    )


def simple(**changes):
    arguments = {
        "dynamics": lambda x, u: A @ x + B @ u,
        "cost": lambda x, u: x @ x + u @ u,
        "x0": ZEROS,
        "initial_state": START,
        "steps": 4,
    }
    return nf.StageProblem(**arguments | changes)


def test_a_regulator_follows_the_riccati_gain():
    for start in (START, np.array([0.3, 0.7])):
        result = nf.solve(regulator(), params=start)
        assert result.success
        assert result.fun == pytest.approx(start @ COST_TO_GO @ start)
        np.testing.assert_allclose(result.x["inputs"], -result.x["states"][:-1] @ GAIN.T, atol=1e-9)
        np.testing.assert_allclose(result.multipliers[0], -2 * COST_TO_GO @ start)
    assert result.derivatives == "JAX, node by node"


def test_a_shifted_result_is_the_next_solution_but_for_its_last_stage():
    result = nf.solve(regulator())
    shifted, later = result.shift(), nf.solve(regulator(), params=result.x["states"][1])
    for part in ("states", "inputs"):
        np.testing.assert_allclose(shifted.x[part][:-1], later.x[part][:-1], atol=1e-8)
        np.testing.assert_array_equal(shifted.x[part][-1], result.x[part][-1])
    np.testing.assert_allclose(shifted.multipliers[0], later.multipliers[0], atol=1e-8)
    np.testing.assert_allclose(shifted.multipliers[1][:-1], later.multipliers[1][:-1], atol=1e-8)


def test_a_tree_shifts_along_the_chosen_branch():
    tree = nf.Tree.regular([[0.25, 0.75], [0.5, 0.5], [1]])
    source = simple(steps=None, tree=tree, constraints=nf.geq(lambda x, u: u))._source
    number = lambda count, size: np.repeat(np.arange(count, dtype=float), size)
    x = np.concatenate([number(7, 1), number(11, 2)])
    y = np.concatenate([np.repeat(tree.probabilities, 2), tree.probabilities[:7]])
    moved, multipliers, _ = source.shift(x, y, x, branch=1)
    moved = source.variables.unflatten(moved)
    assert moved["states"][:, 0].tolist() == [2, 5, 6, 9, 9, 10, 10, 9, 9, 10, 10]
    assert moved["inputs"][:, 0].tolist() == [2, 5, 6, 5, 5, 6, 6]
    np.testing.assert_allclose(multipliers, y)
    with pytest.raises(ValueError, match="branch must be from 0 to 1"):
        source.shift(x, y, x, branch=2)


@pytest.mark.parametrize(
    "name",
    [n if n == "tree_staged" else pytest.param(n, marks=pytest.mark.slow) for n in names("staged")],
)
def test_staged_models_reach_the_objectives_of_the_plain_ones(name):
    result = nf.solve(load(name))
    assert result.success
    assert result.fun == pytest.approx(info(name.removesuffix("_staged")).best, rel=1e-5)


def test_the_tree_has_the_variables_of_the_plain_model():
    assert load("tree_staged")._source.variables.size == 2307


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"hessian": "sr1"}, {"hessian": "psb"}, {"convexify": "nodes"}]
)
def test_estimates_and_convexification_reach_the_same_minimum(settings):
    result = nf.solve(load("van_der_pol_staged", **settings))
    assert result.success
    assert result.fun == pytest.approx(info("van_der_pol").best, rel=1e-6)
    assert result.nit < 60


@pytest.mark.parametrize("rule", ["sr1", "psb"])
def test_each_estimate_is_symmetric_and_meets_its_secant_equation(rule):
    step, error = np.random.default_rng(0).normal(size=(2, 6, 3))
    update = np.asarray(UPDATES[rule](step, error))
    np.testing.assert_allclose(update, update.transpose(0, 2, 1), atol=1e-12)
    np.testing.assert_allclose(np.einsum("nij,nj->ni", update, step), error, atol=1e-10)


@pytest.mark.slow
def test_a_free_start_estimates_the_state_by_least_squares():
    seen = np.random.default_rng(0).normal(size=7)
    problem = nf.StageProblem(
        lambda x, u: A @ x,
        lambda x, u, y: (x[0] - y) ** 2,
        {"states": [0, 0], "inputs": []},
        steps=6,
        initial_state=None,
        leaf_inputs=True,
        node_data=seen,
    )
    speed, position = np.polyfit(0.5 * np.arange(7), seen, 1)
    np.testing.assert_allclose(nf.solve(problem).x["states"][0], [position, speed], atol=1e-8)


@pytest.mark.slow
def test_every_kind_of_row_gives_what_the_general_solver_gives():
    problem = simple(
        dynamics=lambda x, u: A @ x + B @ jnp.tanh(u),
        initial_state=START / 4,
        steps=12,
        constraints=nf.geq(lambda x, u: x[0] + 0.1 * u[0] ** 2, -0.02),
        terminal_constraints=nf.eq(lambda x: x, [0.1, 0]),
        coupling=nf.leq(lambda x, u: u @ u, 0.6),
    )
    staged, general = nf.solve(problem), nf.solve(problem, linear_solver="dense")
    assert staged.success and general.success
    np.testing.assert_allclose(staged.x["inputs"], general.x["inputs"], atol=1e-6)
    for ours, theirs in zip(staged.multipliers, general.multipliers, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.slow
def test_a_target_out_of_reach_is_infeasible():
    problem = simple(
        lower={"inputs": -0.1}, upper={"inputs": 0.1}, terminal_constraints=nf.eq(lambda x: x)
    )
    assert nf.solve(problem).status == nf.Status.INFEASIBLE


@pytest.mark.slow
def test_a_compiled_solver_works_under_vmap_and_grad():
    solver, starts = nf.compile(regulator()), np.random.default_rng(0).normal(size=(3, 2))
    values, slopes = jax.vmap(jax.value_and_grad(lambda start: solver(params=start).fun))(starts)
    np.testing.assert_allclose(values, np.sum(starts @ COST_TO_GO * starts, axis=1))
    np.testing.assert_allclose(slopes, 2 * starts @ COST_TO_GO)


def test_a_problem_is_a_snapshot_of_what_its_functions_close_over():
    weight, data = np.ones(2), np.ones(5)
    source = simple(cost=lambda x, u, d: d * (weight @ x), node_data=data)._source
    weight[:] = data[:] = 7
    model = source.model(EAGER, nf.Options(), ())
    assert model.functions.values(np.ones(14))[0] == 8


def test_trees_know_their_probabilities_and_branches():
    tree = nf.Tree([0, 0, 1, 1, 1, 2])
    assert (tree.nodes, tree.inner, tree.leaves) == (7, 3, 4)
    assert tree.branches.tolist() == [0, 1, 0, 1, 2, 0]
    np.testing.assert_allclose(tree.probabilities, np.array([6, 3, 3, 1, 1, 1, 3]) / 6)
    regular = nf.Tree.regular([[0.2, 0.8], [1]])
    assert regular.parents.tolist() == [0, 0, 1, 2]
    np.testing.assert_allclose(regular.probabilities, [1, 0.2, 0.8, 0.2, 0.8])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nf.Tree([-1, 0, 0]), "Leave out the root"),
        (lambda: nf.Tree([0, 1, 0]), r"parents\[2\]"),
        (lambda: nf.Tree([0, 0, 2]), "leaves last"),
        (lambda: nf.Tree([0, 0], [0.5, 0.5]), "3 nodes"),
        (lambda: nf.Tree([0, 0, 1, 2], [1, 0.5, 0.5, 1, 1]), "node 1 has 0.5"),
        (lambda: nf.Tree.regular([0.5, 0.5]), r"chances\[0\]"),
        (lambda: simple(steps=0), "steps must be at least 1"),
        (lambda: simple(steps=2.5), "steps must be a whole number"),
        (lambda: simple(steps=None), "either steps"),
        (lambda: simple(x0=np.zeros(2)), "x0 must be a dict"),
        (lambda: simple(x0=ZEROS | {"inputs": np.zeros((5, 1))}), "each of the 4 nodes"),
        (lambda: simple(initial_state=[1, 2, 3]), "initial_state has shape"),
        (lambda: simple(initial_state=lambda p: p), "the problem has none"),
        (lambda: simple(dynamics=lambda x, u: u), "must return the next state"),
        (lambda: simple(cost=lambda x, u: x), "cost must return one real number"),
        (lambda: simple(cost=lambda x, u: x[0] if x[1] > 0 else 0.0), "cannot trace"),
        (lambda: simple(params=1.0), r"dynamics is called with \(state, input, params\)"),
        (lambda: simple(terminal_cost=lambda x, u: 0.0), r"terminal_cost is called with \(state\)"),
        (lambda: simple(cost=lambda x, u, d: d, node_data=np.ones(4)), "each of the 5 nodes"),
        (lambda: simple(constraints=[lambda x, u: u]), r"constraints\[0\] is a function"),
        (lambda: simple(constraints=[nf.eq(nf.Expectation(lambda x, u: u))]), "`coupling`"),
        (lambda: simple(lower={"input": 0}), "has the key 'input'"),
        (lambda: simple(hessian="bfgs"), "hessian must be one of"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.slow
def test_active_rows_beside_flat_directions_need_no_pivoting():
    """Buying and selling at once changes nothing but the cash, which is in excess at some nodes."""
    result = nf.compile(load("portfolio_staged", depth=5), history=True, history_bytes=0)()
    assert result.success
    assert (result.history.linear_solver[1 : result.nit + 1] == Path.STAGES).all()
