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
    assert result.multipliers[0][STEPS:].sum() == pytest.approx(-2 * golden / slope)
    np.testing.assert_array_equal(result.history[-1].multipliers, result.multipliers[0])
    assert abs(result.bound_multipliers[0]) < 1e-12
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


def with_rows(rows, slopes, pattern, wanted, **keywords):
    """The nearest point to `wanted` at which the rows are zero."""
    n = len(wanted)
    return nf.CallbackProblem(
        lambda x: (x - wanted) @ (x - wanted), np.ones(n), lambda x: 2 * (x - wanted), rows, slopes,
        jacobian_pattern=pattern, row_lower=0, row_upper=0, **keywords,
    )  # fmt: skip


def is_verified(problem, result):
    return (
        result.success
        and verify(problem, result.x, result.multipliers, result.bound_multipliers).verified
    )


def test_an_empty_tank_leaves_every_flow_after_it_at_zero():
    k, size = np.arange(19), 20  # flow[k + 1] = flow[k] * share[k], and flow[0] = 0.
    problem = with_rows(
        lambda x: np.append(x[k + 1] - x[k] * x[size + k], x[0]),
        lambda x: np.concatenate([np.ones(19), -x[size + k], -x[k], [1]]),
        (np.concatenate([k, k, k, [19]]), np.concatenate([k + 1, k, size + k, [0]])),
        np.full(39, 0.9), lower=0, upper=9,
    )  # fmt: skip
    result = nf.solve(problem)
    assert is_verified(problem, result) and not result.x[:size].any()
    np.testing.assert_allclose(result.x[size:], 0.9, 1e-6)
    assert abs(result.multipliers[0]).max() == pytest.approx(18 * (1 - 0.9**size))


@pytest.mark.parametrize("seed", range(20))
def test_rows_that_meet_the_box_in_a_corner_get_valid_multipliers(seed):
    random, n = np.random.default_rng(seed), 12
    point = np.append(random.choice([-1.0, 2.0], 8), random.uniform(-1, 2, 4))
    matrix = np.zeros((7, n))
    for row in matrix[:5]:
        chosen = random.choice(8, random.integers(1, 4), replace=False)
        row[chosen] = random.choice([-1, 1]) * np.sign(point[chosen]) * random.uniform(0.5, 2)
    matrix[5:] = random.normal(size=(2, n))
    pattern = np.nonzero(matrix)
    problem = with_rows(
        lambda x: matrix @ (x - point), lambda x: matrix[pattern], pattern,
        random.normal(size=n), lower=-1, upper=2,
    )  # fmt: skip
    result, pinned = nf.solve(problem), matrix[:5].any(axis=0)
    assert is_verified(problem, result) and abs(result.multipliers[0]).max() < 1e3
    np.testing.assert_array_equal(result.x[pinned], point[pinned])


def test_a_row_that_only_seemed_to_pin_is_solved_as_it_is_stated():
    excess = lambda x: max(x[1] - 2, 0.0)
    problem = with_rows(
        lambda x: [x[0] - excess(x) ** 3], lambda x: [1, -3 * excess(x) ** 2], ([0, 0], [0, 1]),
        np.array([8.0, 4.0]), lower=0,
    )  # fmt: skip
    result = nf.solve(problem)
    assert is_verified(problem, result) and result.x == pytest.approx([8, 4])
