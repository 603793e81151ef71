"""The checker passes right derivatives, and names exactly the entry that was made wrong."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.model.as_callbacks import as_callbacks
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.derivative_check import check_derivatives


@pytest.fixture(scope="module")
def hs71():
    return as_callbacks(problems.load("HS71"))


def places(report):
    return [(each.row, each.variables) for each in report.mismatches]


def bump(shape, *index):
    error = np.zeros(shape)
    error[index] = 0.01
    return error


def test_right_derivatives_pass(hs71):
    report = check_derivatives(hs71)
    assert report and report.checked == ("gradient", "Jacobian", "Hessian")


def test_each_wrong_first_derivative_is_named(hs71):
    for j in range(4):
        wrong = replace(hs71, gradient=lambda x, j=j: hs71.gradient(x) + bump(4, j))
        assert places(check_derivatives(wrong)) == [(None, (j,))]
        wrong = replace(hs71, jacobian=lambda x, j=j: hs71.jacobian(x) + bump((2, 4), j % 2, j))
        report = check_derivatives(wrong)
        assert places(report) == [(j % 2, (j,))]
        assert f"jacobian[{j % 2}, {j}]" in str(report)


def test_a_wrong_second_derivative_is_named_with_its_row(hs71):
    error = bump((4, 4), 3, 1) + bump((4, 4), 1, 3)
    wrong = replace(hs71, hessian=lambda x, y, w: hs71.hessian(x, y, w) + y[1] * error)
    assert places(check_derivatives(wrong)) == [(1, (3, 1))]
    assert check_derivatives(wrong, order=1)


def test_a_forgotten_objective_weight_is_named(hs71):
    report = check_derivatives(replace(hs71, hessian=lambda x, y, w: hs71.hessian(x, y, 1.0)))
    assert not report and "multiply each term by its weight" in str(report)


def test_an_entry_outside_the_pattern_is_found(hs71):
    rows, columns = np.nonzero(bump((2, 4), 1, 2) == 0)
    jacobian = lambda x: hs71.jacobian(x)[rows, columns]
    report = check_derivatives(replace(hs71, jacobian=jacobian, jacobian_pattern=(rows, columns)))
    assert places(report) == [(1, (2,))] and "missing from the pattern" in str(report)


def test_a_start_of_zeros_hides_nothing():
    problem = CallbackProblem(lambda x: x @ x, np.zeros(2), lambda x: x * [2, 3])
    assert places(check_derivatives(problem)) == [(None, (1,))]
    assert check_derivatives(problem, radius=0)


def test_round_off_in_a_large_value_is_not_blamed_on_the_gradient():
    assert check_derivatives(CallbackProblem(lambda x: 1e9 + x @ x, np.ones(3), lambda x: 2 * x))


def test_it_stays_inside_the_bounds():
    def objective(x):
        assert (x >= [0, 1]).all() and (x <= [1e-3, 1]).all()
        return x @ x

    problem = CallbackProblem(objective, [-1, 5], lambda x: 2 * x, lower=[0, 1], upper=[1e-3, 1])
    assert check_derivatives(problem) and check_derivatives(problem, radius=0)


def test_a_wrong_custom_rule_is_named_by_its_key():
    square = jax.custom_jvp(jnp.square)
    square.defjvps(lambda tangent, _, x: 3 * x * tangent)
    problem = nf.Problem(lambda x: x["a"] + square(x["speed"]), {"a": 1.0, "speed": 2.0})
    (mismatch,) = check_derivatives(problem).mismatches
    assert "by speed" in mismatch.description
    assert mismatch.given == pytest.approx(1.5 * mismatch.estimate)


@pytest.mark.slow
def test_no_false_alarm_on_the_hock_schittkowski_set():
    reports = {name: check_derivatives(problems.load(name)) for name in problems.names("hs")[::5]}
    assert {name: report for name, report in reports.items() if not report} == {}
