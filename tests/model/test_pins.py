"""Equalities that hold a variable on its own bound leave a barrier no inside."""

import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.batch import verify

STEPS = 30


def braking(slope=1.0, repeats=1):
    """Minimize the sum of v^2 + u^2, with v[k + 1] = v[k] + u[k], v <= 1 and v[0] = 1."""
    k, n = np.arange(STEPS), 2 * STEPS + 1
    rows = np.concatenate([k, k, k, STEPS + np.arange(repeats)])
    columns = np.concatenate([k + 1, k, STEPS + 1 + k, np.zeros(repeats, int)])
    entries = np.concatenate([np.repeat([1.0, -1, -1], STEPS), np.full(repeats, slope)])
    limits = np.append(np.zeros(STEPS), np.full(repeats, slope))
    return nf.CallbackProblem(
        lambda x: x @ x, np.zeros(n), lambda x: 2 * x,
        lambda x: np.bincount(rows, entries * x[columns]), lambda x: entries,
        lambda x, y, weight: np.full(n, 2 * weight), (rows, columns), (np.arange(n),) * 2,
        upper=np.append(np.ones(STEPS + 1), np.full(STEPS, np.inf)),
        row_lower=limits, row_upper=limits,
    )  # fmt: skip


@pytest.mark.parametrize(("slope", "repeats"), [(1.0, 1), (-0.3, 1), (7.0, 2)])
def test_the_row_carries_the_least_multiplier(slope, repeats):
    problem, golden = braking(slope, repeats), (1 + 5**0.5) / 2
    result = nf.solve(problem)
    assert result.success and result.x[0] == 1 and result.fun == pytest.approx(golden)
    np.testing.assert_allclose(result.multipliers[0][STEPS:], -2 * golden / slope / repeats, 1e-6)
    np.testing.assert_array_equal(result.history[-1].multipliers, result.multipliers[0])
    assert result.bound_multipliers[0] == 0
    assert verify(problem, result.x, result.multipliers, result.bound_multipliers).verified
    assert nf.solve(problem, warm_start=result).nit == 0


def lone_row(row, slope, objective=lambda x: (x[0] - 2) ** 2, gradient=lambda x: 2 * (x - 2)):
    return nf.CallbackProblem(
        objective, [0.9], gradient, row, slope, jacobian_pattern=([0], [0]),
        lower=0, row_lower=0, row_upper=0,
    )  # fmt: skip


def test_a_curved_row_with_a_root_on_the_bound_keeps_its_other_root():
    result = nf.solve(lone_row(lambda x: x * (x - 1), lambda x: 2 * x - 1))
    assert result.success and result.x == pytest.approx(1)


def test_a_function_that_is_undefined_on_the_bound_is_approached_from_inside():
    entropy = lambda x: x[0] * np.log(x[0]), lambda x: 1 + np.log(x)
    result = nf.solve(lone_row(lambda x: x, np.ones_like, *entropy))
    assert np.isfinite(result.fun) and 0 < result.x[0] < 1e-6
