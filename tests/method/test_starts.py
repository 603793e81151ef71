"""Cold starts that suit the problem's scale, and warm starts that guess the active bounds."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from solving import assert_solved

import nlpfilter as nf
from nlpfilter.linalg.interface import Path
from nlpfilter.problems import load


def test_slacks_of_violated_rows_leave_room_for_long_steps():
    result = nf.solve(load("svm"))
    assert result.success and result.nit <= 14


def test_a_finer_grid_takes_no_more_iterations():
    coarse, fine = (nf.solve(load("van_der_pol", steps=steps)) for steps in (100, 2000))
    assert fine.success and fine.nit <= coarse.nit + 2


def test_a_long_chain_without_curvature_needs_no_pivoting():
    records = []
    assert nf.solve(load("rocket_car", steps=2000), journalist=records.append).success
    assert {record.linear_solver for record in records[1:]} == {Path.FIXED_ORDER}


def projection(size):
    target = np.linspace(-2, 2, size)
    distance = lambda x, p: jnp.sum((x - p) ** 2)
    return nf.Problem(distance, np.zeros(size), lower=-1, upper=1, params=target)


def test_a_quadratic_program_with_the_same_active_bounds_takes_one_step():
    problem = projection(10)
    result = nf.solve(problem, params=1.01 * problem.params, warm_start=nf.solve(problem))
    assert result.success and result.nit == 1


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_many_bounds_change_sides_at_once(compiled):
    problem = projection(50)
    solver = nf.compile(problem) if compiled else lambda **given: nf.solve(problem, **given)
    target = np.roll(problem.params, 20)
    result = solver(params=target, warm_start=solver())
    assert result.success and result.nit <= 3
    assert_allclose(result.x, np.clip(target, -1, 1), atol=1e-7)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_whole_step_to_an_undefined_point_gives_way_to_a_line_search(compiled):
    problem = nf.Problem(lambda x, p: p * x - jnp.log(x), 1.0, upper=100, params=0.1)
    solver = nf.compile(problem) if compiled else lambda **given: nf.solve(problem, **given)
    result = solver(params=5.0, warm_start=solver())
    assert result.success
    assert result.x == pytest.approx(0.2)


def test_whole_steps_that_diverge_give_way_to_a_line_search():
    problem = nf.Problem(
        lambda x, p: jnp.sqrt(1 + (x - p) ** 2), 1.0, lower=-50, upper=50, params=0.0
    )
    result = nf.solve(problem, params=3.0, warm_start=nf.solve(problem))
    assert result.success and result.nit < 20
    assert result.x == pytest.approx(3)


def test_a_warm_start_does_not_step_to_a_maximum():
    problem = nf.Problem(lambda x, p: p * (x - 0.1 * p) ** 2, 0.5, lower=-1, upper=1, params=1.0)
    result = nf.solve(problem, params=-1.0, warm_start=nf.solve(problem))
    assert result.success
    assert result.x == pytest.approx(1)


def test_a_solution_with_huge_multipliers_stays_solved():
    problem = load("HS72")
    result = nf.solve(problem, warm_start=nf.solve(problem))
    assert_solved(problem, result)
    assert result.nit <= 1
