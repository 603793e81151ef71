"""The line search's cubic."""

import numpy as np
import pytest
from solving import assert_solved, both_engines

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.engine.eager import EAGER
from nlpfilter.method.safeguards.interpolation import least_of_cubic


@pytest.mark.parametrize("seed", range(10))
def test_it_finds_the_minimum_of_a_cubic_from_two_values(seed):
    a, b, slope = np.random.default_rng(seed).uniform([0.1, -1, -2], [3, 3, -0.1])
    least = least_of_cubic(EAGER, slope, (0.4, b + 0.4 * a), (1.0, b + a))
    assert least == pytest.approx(np.roots([3 * a, 2 * b, slope]).max())


def test_one_value_gives_a_parabola():
    assert least_of_cubic(EAGER, -3.0, (1.0, 5.0), (np.nan, np.nan)) == pytest.approx(0.3)


def test_it_needs_fewer_trials_for_a_step_that_is_far_too_long():
    problem = nf.Problem(lambda x: (1 + x @ x) ** 0.5, [100.0])
    halved, fitted = (nf.solve(problem, line_search_interpolation=on) for on in (False, True))
    assert_solved(problem, fitted)
    assert fitted.history[1].trials < halved.history[1].trials


@both_engines
def test_it_solves_with_rows_and_bounds(run):
    problem = problems.load("HS27")
    assert_solved(problem, run(problem, line_search_interpolation=True))
