"""A mistake in the call is refused before any iteration, with its cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import nlpfilter as nf

both_doors = pytest.mark.parametrize("door", [nf.solve, nf.compile])


def bowl(x, params=1.0):
    return jnp.sum((x - params) ** 2)


def problem_with(objective=bowl, x0=(0.0, 0.0), **keywords):
    return nf.Problem(objective, x0, **keywords)


# Both engines take a Problem, so these never reach either.
BAD_PROBLEMS = [
    ({"lower": [0, 2], "upper": 1}, r"lower bound of x\[1\], 2.0, is above .* swap"),
    ({"lower": np.inf}, r"lower bound of x\[0\] is \+inf; use None"),
    ({"upper": -1e19}, r"upper bound of x\[0\] is -inf"),
    ({"lower": [0, np.nan]}, r"lower\[1\] is NaN"),
    ({"lower": [0, 0, 0]}, r"lower has shape \(3,\), which does not broadcast to \(2,\)"),
    ({"upper": 1j}, "upper is complex"),
    ({"lower": lambda p: p}, "lower is a function of params, but the problem has none"),
    ({"lower": 0, "bounds": [(0, 1)] * 2}, "either bounds, or lower and upper"),
    ({"bounds": (0, 1)}, "pair for each variable"),
    ({"bounds": [(0, 1)] * 3}, "3 pairs, but x0 has 2"),
    ({"x0": [0, np.nan]}, r"x0\[1\] is NaN"),
    ({"x0": [0, np.inf]}, r"x0 is infinite at x\[1\]"),
    ({"x0": [0, 1j]}, "x0 is complex"),
    ({"x0": []}, "x0 is empty"),
    ({"x0": None}, "x0 is missing"),
    ({"x0": "12"}, "x0 must hold real numbers"),
    ({"params": {"rate": np.nan}}, r"params\['rate'\] is NaN"),
    ({"params": 1j}, "params is complex"),
    ({"params": jax.random.key(0)}, "params is a random key"),
    ({"name": 3}, "name must be a string"),
    ({"objective": 3.0}, "objective must be a function"),
    ({"objective": lambda x: x}, r"objective must return one real number .* shape \(2,\)"),
    ({"objective": lambda x: None}, "objective returns None"),
    ({"objective": lambda x: 1j * x[0]}, "objective returns complex"),
    ({"objective": lambda x: np.sin(x[0])}, "cannot trace the objective.*jax.numpy"),
    ({"objective": lambda x: math.exp(x[0])}, "cannot trace the objective.*jax.numpy"),
    ({"objective": lambda x: x[0] if x[0] > 0 else x[1]}, "cannot trace the objective.*jnp.where"),
    ({"objective": lambda x: x[x > 0].sum()}, "cannot trace the objective.*boolean index"),
    ({"objective": lambda x: x @ x, "params": 1.0}, r"is called with \(x, params\)"),
    ({"objective": lambda x, p: x @ x}, "is called with x, with no params"),
    ({"constraints": [jnp.sum]}, r"constraints\[0\] .* eq, geq, leq or between"),
    ({"constraints": [[nf.eq(jnp.sum)]]}, "unpack it"),
    ({"constraints": {"budget": nf.eq(jnp.sum)}}, "must be a list"),
    ({"constraints": Bounds(0, 1)}, "pass it as bounds"),
    ({"constraints": {"type": "leq", "fun": jnp.sum}}, "'eq' or 'ineq'"),
    ({"constraints": LinearConstraint(np.ones((1, 3)), 0, 1)}, "3 columns"),
    ({"constraints": nf.between(jnp.sum, 2, 1, name="band")}, "lower limit of band, 2.0, is above"),
    ({"constraints": nf.leq(jnp.sum, np.nan)}, r"upper limit of constraints\[0\] is NaN"),
    ({"constraints": nf.eq(lambda x: x, [1, 2, 3])}, r"constraints\[0\] has shape \(3,\)"),
    ({"constraints": nf.geq(lambda x: x[0] >= 1)}, "returns a comparison"),
    ({"constraints": nf.geq(lambda x: np.exp(x), name="growth")}, "cannot trace growth"),
]


@pytest.mark.parametrize(("keywords", "cause"), BAD_PROBLEMS)
def test_a_bad_problem_is_refused_when_it_is_built(keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        problem_with(**keywords)


def test_bounds_must_fit_a_dict_of_variables():
    objective, x0 = lambda x: x["b"] ** 2 + x["a"] ** 2, {"b": 0, "a": 0}
    with pytest.raises(ValueError, match="lower has the key 'c'"):
        nf.Problem(objective, x0, lower={"c": 1})
    with pytest.raises(ValueError, match="goes by position"):
        nf.Problem(objective, x0, bounds=[(2, 3), (4, 5)])


def test_an_index_past_the_end_is_not_read_as_the_last_entry():
    with pytest.raises(IndexError, match="index 2 out of bounds"):
        problem_with(lambda x: x[1] ** 2 + x[2] ** 2)


@both_doors
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"maxiter": 5}, "unknown option 'maxiter'; did you mean 'max_iter'"),
        ({"args": ()}, "params="),
        ({"jac": bowl}, "nlpfilter.minimize"),
        ({"tol": 0}, r"tol must be in the range \(0, inf\)"),
        ({"tol": np.nan}, "tol must be in the range"),
        ({"tol": "1e-6"}, "tol must be a number"),
        ({"max_iter": -1}, "max_iter must be in the range"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"mu_strategy": "fast"}, "mu_strategy must be one of .*monotone"),
        ({"verbose": "no"}, "verbose must be True or False"),
        ({"options": {"tol": 1e-6}}, "pass a dict as keywords"),
    ],
)
def test_a_bad_option(door, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        door(problem_with(), **options)


@both_doors
def test_something_else_in_place_of_the_problem(door):
    with pytest.raises(TypeError, match="must be a Problem"):
        door("HS71")


@pytest.fixture(scope="module", params=["eager", pytest.param("traced", marks=pytest.mark.slow)])
def solver(request):
    problem = problem_with(params=[1.0, 2.0], lower=lambda p: p - 1, upper=5)
    if request.param == "traced":
        return nf.compile(problem)
    return lambda **given: nf.solve(problem, journalist=pytest.fail, **given)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x0": [0, np.nan]}, r"x0\[1\] is NaN"),
        ({"x0": [np.inf, 0]}, r"x0 is infinite at x\[0\]"),
        ({"x0": [0, 0, 0]}, r"x0 has shape \(3,\), but the problem was built for \(2,\)"),
        ({"x0": [0, 1j]}, "x0 is complex"),
        ({"params": [np.nan, 0]}, r"params\[0\] is NaN"),
        ({"params": 1.0}, r"params has shape \(\)"),
        ({"params": [0, 9]}, r"lower bound of x\[1\], 8.0, is above"),
        ({"warm_start": np.zeros(2)}, "warm_start must be a Result.*pass it as x0"),
    ],
)
def test_a_bad_argument_of_one_solve(solver, arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        solver(**arguments)


def test_a_warm_start_from_another_problem(solver):
    with pytest.raises(ValueError, match=r"warm_start\.x has shapes"):
        solver(warm_start=nf.solve(bowl, np.zeros(3)))


def test_arguments_in_the_wrong_place():
    problem = problem_with()
    with pytest.raises(TypeError, match="lower belongs to the Problem"):
        nf.solve(problem, lower=0)
    with pytest.raises(TypeError, match="params is given, but the problem has none"):
        nf.solve(problem, params=1.0)
    with pytest.raises(TypeError, match="x0 is a Result"):
        nf.solve(problem, nf.solve(problem))
    with pytest.raises(TypeError, match="compile takes a Problem"):
        nf.compile(bowl)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_solve_under_a_transform_points_to_compile(transform):
    problem = problem_with(params=1.0)
    for function in (
        lambda p: nf.solve(problem, params=p).fun,
        lambda p: nf.solve(bowl, [0.0], params=p).fun,
        lambda p: nf.solve(lambda x: bowl(x, p), [0.0]).fun,
    ):
        with pytest.raises(TypeError, match=r"compile\(\)"):
            transform(function)(2.0)
