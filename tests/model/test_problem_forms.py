"""The ways to state variables, parameters, bounds and constraints."""

import copy
import dataclasses
import pickle
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from solving import assert_solved, both_engines

import nlpfilter as nf


class Pose(NamedTuple):
    position: np.ndarray
    angle: float


def bowl(x):
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))


@both_engines
def test_pytrees_of_variables_and_parameters(run):
    def objective(x, p):
        return jnp.sum((x["gain"] - p["goal"]) ** 2) + p["weight"] * bowl(x["pose"])

    goal = np.arange(6.0).reshape(2, 3)
    problem = nf.Problem(
        objective,
        {"pose": Pose([0, 0], 0), "gain": np.zeros((2, 3))},
        constraints=[
            nf.eq(lambda x, p: x["pose"].position.sum(), lambda p: p["weight"]),
            nf.leq(lambda x, p: x["gain"], [9, 9, 1]),
        ],
        lower={"pose": Pose(None, 2)},
        params={"goal": goal, "weight": 3},
    )
    assert_solved(problem, result := run(problem))
    assert_allclose(result.x["gain"], [[0, 1, 1], [3, 4, 1]], atol=1e-6)
    assert_allclose([*result.x["pose"].position, result.x["pose"].angle], [1.5, 1.5, 2], atol=1e-6)
    # Positive at an upper limit and negative at a lower one.
    assert_allclose(result.multipliers[0], -3, atol=1e-6)
    assert_allclose(result.multipliers[1], [[0, 0, 2], [0, 0, 8]], atol=1e-6)
    assert_allclose(result.bound_multipliers["pose"].angle, -6, atol=1e-6)
    assert jax.tree.map(np.shape, result.bound_multipliers) == jax.tree.map(np.shape, result.x)


@pytest.mark.parametrize(
    "x0",
    [
        (0, 3),
        range(2),
        np.array([True, False]),
        jnp.zeros(2, jnp.bfloat16),
        [Fraction(1, 2), 1],
        np.array([0, 3], object),
        [[0, 3], [1, 2]],
        np.zeros((2, 1, 2)),
    ],
)
def test_a_start_of_any_real_kind(x0):
    result = nf.solve(lambda x: jnp.sum((x - 1) ** 2), x0)
    assert result.x.shape == np.shape(x0) and result.x.dtype == np.float64
    assert_allclose(result.x, 1)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: {"lower": [2, None], "upper": [None, 0]},
        lambda: {"lower": [2, -1e19], "upper": [10**30, 0]},
        lambda: {"bounds": [(2, None), (-np.inf, 0)]},
        lambda: {"bounds": np.array([[2, 9], [-9, 0]])},
        lambda: {"bounds": (pair for pair in [(2, 9), (-9, 0)])},
        lambda: {"bounds": Bounds([2, -np.inf], [np.inf, 0])},
    ],
)
def test_forms_of_bounds(bounds):
    problem = dataclasses.replace(nf.Problem(bowl, [0, 0], **bounds()), name="again")
    assert_solved(problem, result := nf.solve(problem))
    assert_allclose([result.x, result.bound_multipliers], [[2, 0], [-2, 2]], atol=1e-6)


def test_bounds_that_differ_by_round_off_fix_the_variable():
    result = nf.solve(bowl, [0, 0], lower=[0.3, None], upper=[0.1 + 0.2, None])
    assert result.success
    assert_allclose([result.x, result.bound_multipliers], [[0.3, 1], [1.4, 0]], atol=1e-8)


@pytest.mark.parametrize(
    ("constraint", "multiplier"),
    [
        (nf.leq(jnp.sum, 1), 1),
        (nf.geq(lambda x: -x.sum(), -1), -1),
        (nf.between(lambda x: [x[0] + x[1]], -5, 1), 1),
        (nf.between(jnp.sum, 1, 1), 1),
        ({"type": "ineq", "fun": lambda x: 1 - x.sum()}, -1),
        ({"type": "eq", "fun": lambda x, a: x.sum() - a, "args": (1,)}, 1),
        ({"type": "eq", "fun": lambda x, a: x.sum() - a, "args": 1}, 1),
        (LinearConstraint([1, 1], ub=1), 1),
        (LinearConstraint(scipy.sparse.csr_array([[1.0, 1.0]]), -np.inf, 1), 1),
        (NonlinearConstraint(lambda x: x @ x, 0, 0.5), 1),
    ],
)
def test_forms_of_constraints(constraint, multiplier):
    problem = nf.Problem(bowl, [0.1, 0.2], constraints=constraint)
    assert_solved(problem, result := nf.solve(problem))
    assert_allclose(result.x, 0.5, atol=1e-6)
    assert_allclose(result.multipliers[0], multiplier, atol=1e-6)


@pytest.mark.parametrize("constraints", [None, [], {}, nf.between(jnp.sum, None, None)])
def test_constraints_that_ask_nothing(constraints):
    assert_allclose(nf.solve(bowl, [0, 0], constraints=constraints).x, 1)


def test_new_params_move_the_functions_and_the_limits():
    problem = nf.Problem(
        lambda x, p: jnp.sum((x - p[0]) ** 2), [0, 0], upper=lambda p: p[1:], params=[1, 5, 5]
    )
    assert_allclose(nf.solve(problem, params=[2.5, 9, 0.5]).x, [2.5, 0.5], atol=1e-7)
    assert_allclose(nf.solve(problem).x, [1, 1], atol=1e-7)


def test_only_the_params_that_index_stay_whole():
    objective = lambda x, p: bowl(x) + p["weight"] * x[p["index"]]
    problem = nf.Problem(objective, [0, 0], params={"index": 1, "weight": 2})
    assert_allclose(nf.solve(problem, params={"index": 0, "weight": 0.5}).x, [0.75, 1])
    with pytest.raises(TypeError, match="index must hold whole numbers"):
        nf.solve(problem, params={"index": 0.5, "weight": 1})


def test_random_keys_in_a_closure_and_in_params():
    key = jax.random.key(3)
    objective = lambda x, key: jnp.sum((x - jax.random.normal(key, (2,))) ** 2)
    expected = jax.random.normal(key, (2,))
    assert_allclose(nf.solve(lambda x: objective(x, key), [0, 0]).x, expected)
    assert_allclose(nf.solve(objective, [0, 0], params=jax.random.key_data(key)).x, expected)


def test_a_solve_of_plain_numbers_is_a_constant_under_jit():
    assert_allclose(jax.jit(lambda a: a * nf.solve(bowl, [0, 0, 0]).x)(2.0), 2)


def test_a_problem_is_immutable_and_keeps_its_own_arrays():
    x0, lower = np.zeros(2), np.full(2, 3.0)
    problem = nf.Problem(bowl, x0, lower=lower)
    x0[:], lower[:] = 7, 9
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.lower = 0
    assert_allclose([problem.x0, problem.lower, nf.solve(problem).x], [[0, 0], [3, 3], [3, 3]])


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_a_problem_can_be_copied_and_pickled(clone):
    problem = clone(nf.Problem(bowl, [0, 0], constraints=nf.leq(jnp.sum, 1), name="bowl"))
    assert problem.name == "bowl"
    assert_allclose(nf.solve(problem).x, 0.5, atol=1e-6)
