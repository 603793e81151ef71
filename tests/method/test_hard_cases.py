"""Small problems that break solvers, each of a kind, on both engines."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from solving import assert_solved, both_engines, eager, hs71, rosenbrock, traced

import nlpfilter as nf
from nlpfilter import Status


@both_engines
def test_a_fixed_variable_gets_its_multiplier(run):
    problem = nf.Problem(
        lambda x: 0.4 * x[0] ** 2 + 0.6 * x[0] * x[1] + 0.85 * x[1] ** 2 - 5 * x[1],
        [0, 0],
        lower=[0, None],
        upper=[0, None],
    )
    assert_solved(problem, result := run(problem))
    assert_allclose(result.x, [0, 50 / 17], atol=1e-8)
    assert_allclose(result.bound_multipliers, [-30 / 17, 0], atol=1e-8)


@both_engines
def test_everything_fixed_takes_no_iteration(run):
    result = run(nf.Problem(lambda x: 0.0, 0, lower=0, upper=0))
    assert (result.status, result.nit, result.x) == (Status.SOLVED, 0, 0)


@both_engines
def test_everything_fixed_can_be_infeasible(run):
    result = run(nf.Problem(lambda x: 0.0, 0, lower=0, upper=0, constraints=nf.eq(lambda x: x, 1)))
    assert (result.status, result.x, result.violation) == (Status.INFEASIBLE, 0, 1)


@both_engines
def test_more_equalities_than_variables(run):
    matrix = np.array([[0, 1], [2, 3], [4, 5]])
    problem = nf.Problem(rosenbrock, [1, 1], constraints=nf.eq(lambda x: matrix @ x, 1))
    assert_solved(problem, result := run(problem))
    assert_allclose([*result.x, result.fun], [-1, 1, 4], atol=1e-6)


@both_engines
def test_undefined_at_the_start(run):
    rows = [
        nf.geq(lambda x: x[1] - 1 / (x[0] + 0.1) + 0.5),
        nf.geq(lambda x: x[0] - 1 / x[1] ** 2 + 0.5),
        nf.geq(lambda x: 4 / (x[0] + x[1] + 0.1), 1),
    ]
    problem = nf.Problem(jnp.sum, [0, 0], constraints=rows, lower=0)
    assert_solved(problem, result := run(problem))
    assert result.fun == pytest.approx(1.5449724, abs=1e-6)


@both_engines
def test_nan_gradient_at_the_solution(run):
    result = run(nf.Problem(lambda u: jnp.sqrt(jnp.sum((u - 1) ** 2)) ** 2, [0, 0]))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


@both_engines
def test_a_fall_without_limit_at_finite_x_is_no_success(run):
    result = run(nf.Problem(lambda x: jnp.log(x - 3), 3.1, constraints=nf.geq(lambda x: x, 3)))
    assert not result.success
    assert result.fun < np.log(0.1)


@both_engines
def test_integer_start(run):
    problem = nf.Problem(rosenbrock, np.array([5, 5]))
    assert_solved(problem, result := run(problem))
    assert_allclose(result.x, 1, atol=1e-6)


@both_engines
def test_float32_start_and_data(run):
    problem = nf.Problem(
        lambda x, p: jnp.sum((1 - x[:-1]) ** 2 + p * (x[1:] - x[:-1] ** 2) ** 2),
        np.array([1.3, 0.7, 0.8, 1.9, 1.2], np.float32),
        params=np.float32(100),
    )
    assert_solved(problem, result := run(problem))
    assert result.x.dtype == result.fun.dtype == np.float64
    assert_allclose(result.x, 1, atol=1e-8)


@pytest.mark.parametrize("run", [eager, traced])
def test_infeasible_rows_are_named(run):
    rows = [
        nf.leq(lambda x: x[0] + x[1], -3, name="low sum"),
        nf.geq(lambda x: x[1] + x[2], 2, name="high sum"),
    ]
    result = run(nf.Problem(lambda x: 1, [-1.9, -0.6, -0.8], constraints=rows, lower=-2, upper=2))
    assert result.status == Status.INFEASIBLE
    assert "low sum" in result.message and "high sum" in result.message
    assert_allclose(result.x, [-2, -0.5, 2], atol=1e-3)


@both_engines
def test_overflow_on_the_way_down(run):
    result = run(nf.Problem(lambda x: -jnp.exp(x), 1, lower=0))
    assert result.status == Status.UNBOUNDED


@both_engines
def test_bad_scaling_with_bounds_only(run):
    upper = [1.5, 250e3, 125e3, 75e3]
    problem = nf.Problem(
        lambda x: -0.7 * (x[1:].sum() - 175000) * (x[0] ** 2 + 3 * x[0] + 3),
        np.zeros(4),
        lower=[0.5, 45e3, 10e3, 5e3],
        upper=upper,
    )
    assert_solved(problem, result := run(problem))
    assert_allclose([*result.x, -result.fun], [*upper, 1876875], rtol=1e-8)


@both_engines
def test_bounds_are_not_relaxed(run):
    result = run(nf.Problem(lambda x: 1e8 * x + x**2 / 2, 1, lower=0))
    assert result.success and result.x >= 0 and 0 <= result.fun < 1e-4


@both_engines
def test_stale_scaling(run):
    result = run(nf.Problem(lambda x: jnp.sum((x - np.arange(1, 1001)) ** 4), np.full(1000, 2)))
    assert result.success and result.fun < 1e-4


@both_engines
def test_a_symmetric_start_does_not_end_at_the_saddle(run):
    budget = nf.leq(jnp.sum, 10)
    problem = nf.Problem(lambda x: -(x @ x), [2, 2], constraints=budget, lower=0, upper=100)
    assert_solved(problem, result := run(problem))
    assert result.fun == pytest.approx(-100, abs=1e-4)


@both_engines
def test_false_infeasibility(run):
    rows = [nf.eq(lambda x: x[0] ** 2 - x[1], 1), nf.eq(lambda x: x[0] - x[2], 0.5)]
    problem = nf.Problem(lambda x: x[0], [-2, 3, 1], constraints=rows, lower=[None, 0, 0])
    assert_solved(problem, result := run(problem))
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


@both_engines
def test_the_maratos_effect_is_corrected(run):
    problem = nf.Problem(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.1), np.sin(0.1)],
        constraints=nf.eq(lambda x: x @ x, 1),
    )
    assert_solved(problem, result := run(problem, history=True))
    assert_allclose(result.x, [1, 0], atol=1e-7)
    assert (result.history.primal_step[1:] == 1).all()
    assert result.history.corrections.any()


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_warm_start_at_the_solution(compiled):
    problem = hs71()
    solver = nf.compile(problem) if compiled else lambda **given: nf.solve(problem, **given)
    assert_solved(problem, result := solver(warm_start=solver()))
    assert result.nit <= 1


@both_engines
def test_a_block_with_no_rows(run):
    problem = nf.Problem(lambda x: (x[0] - 1) ** 2, [0], constraints=nf.eq(lambda x: x[:0]))
    assert_solved(problem, result := run(problem))
    assert_allclose(result.x, [1])
    assert [block.shape for block in result.multipliers] == [(0,)]


@both_engines
@pytest.mark.parametrize(("low", "expected"), [(None, 0), (1, 1)])
def test_bounds_of_none_and_a_scalar_start(run, low, expected):
    result = run(nf.Problem(lambda x: x**2, 1, bounds=[(low, None)]))
    assert result.success and np.shape(result.x) == ()
    assert result.x == pytest.approx(expected, abs=1e-7)
