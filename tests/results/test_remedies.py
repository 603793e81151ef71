"""One small problem for each cause of failure that the method has a remedy for."""

import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.journal import Phase


def with_rows(rows, jacobian, curvature, x0, lower, upper):
    """Minimize sum(x) subject to limits on the rows."""
    return nf.CallbackProblem(
        np.sum, x0, np.ones_like, rows, jacobian, curvature, row_lower=lower, row_upper=upper
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_square_system_without_a_root_ends_at_its_least_violation(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 3
    mixing = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    problem = with_rows(
        lambda x: (mixing @ x) ** 2,
        lambda x: 2 * (mixing @ x)[:, None] * mixing,
        lambda x, y, _: 2 * mixing.T @ (y[:, None] * mixing),
        3 * rng.normal(size=n),
        *[-np.ones(n)] * 2,
    )
    result = nf.solve(problem)
    assert result.status == nf.Status.INFEASIBLE
    assert result.x == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_two_circles_apart_end_halfway_between_them(seed):
    problem = with_rows(
        lambda x: np.array([x @ x, (x - 3) @ (x - 3)]),
        lambda x: np.array([2 * x, 2 * (x - 3)]),
        lambda x, y, _: 2 * y.sum() * np.eye(2),
        3 * np.random.default_rng(seed).normal(size=2),
        [1 if seed % 2 else -np.inf] * 2,
        [1, 1],
    )
    result = nf.solve(problem)
    assert result.status == nf.Status.INFEASIBLE
    assert result.x == pytest.approx(1.5, abs=1e-4)


def test_an_inconsistent_fit_ends_at_the_least_squares_point_in_the_users_units():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(6, 2)) * np.logspace(0, 4, 6)[:, None]
    data = 10 * rng.normal(size=6)
    result = nf.solve(lambda x: 0.0, [1.0, 1.0], constraints=nf.eq(lambda x: matrix @ x, data))
    assert result.status == nf.Status.INFEASIBLE
    assert result.x == pytest.approx(np.linalg.lstsq(matrix, data)[0], rel=1e-6)
    assert Phase.LEAST_SQUARES in result.history.phase


def test_widening_gives_complementarity_rows_an_inside():
    either = nf.leq(lambda x: x[0] * x[1])
    problem = nf.Problem(lambda x: ((x - 1) ** 2).sum(), [0.5, 0.6], constraints=either, lower=0)
    result = nf.solve(problem)
    assert result.success
    assert sorted(result.x) == pytest.approx([0, 1], abs=1e-7)
    assert nf.solve(problem, row_relax_factor=0).nit > 3 * result.nit


@pytest.mark.parametrize(
    "problem",
    [
        lambda: nf.Problem(lambda x: (x**4).sum(), [3.0, -2.0]),
        lambda: nf.Problem(lambda x: 0.0, [3.0], constraints=nf.eq(lambda x: x**2)),
    ],
    ids=["flat minimum", "double root"],
)
def test_extrapolation_hastens_the_way_to_a_singular_solution(problem):
    problem = problem()
    result, plain = nf.solve(problem), nf.solve(problem, max_extrapolations=0)
    assert result.success and plain.success
    assert result.x == pytest.approx(0, abs=2e-3)
    assert result.nit < 0.6 * plain.nit


def test_a_crawl_along_a_bound_hands_over_to_restoration():
    # The largest eigenvalue of diag(1, 2), held to at most 1.
    problem = nf.Problem(
        lambda x: -x[0],
        [1.0, 2**-0.5, 2**-0.5],
        constraints=[
            nf.eq(lambda x: x[1:] @ x[1:], 1),
            nf.eq(lambda x: (x[0] - np.array([1.0, 2.0])) * x[1:]),
        ],
        lower=-1,
        upper=1,
    )
    result = nf.solve(problem, max_iter=200)
    assert result.success
    assert abs(result.x) == pytest.approx([1, 1, 0], abs=1e-6)


def test_a_hessian_that_is_never_finite_is_named():
    result = nf.solve(lambda x: (x[0] - 1) ** 2 + (0 * x[1]) ** 1.5, [0.0, 1.0])
    assert result.status == nf.Status.EVALUATION_ERROR
    assert "second derivative of the objective" in result.message


def test_a_slow_warm_start_keeps_its_progress():
    problem = nf.problems.load("rosenbrock")
    cold = nf.solve(problem)
    nearly = nf.solve(problem, max_iter=cold.nit - 5)
    result = nf.solve(problem, warm_start=nearly, warm_start_max_iter=1)
    assert result.success
    assert result.nit < 10 < cold.nit


def test_many_small_gaps_do_not_add_up_in_the_objective():
    n = 20_000
    target = np.linspace(-1, 1, n)
    result = nf.solve(lambda x: ((x - target) ** 2).mean() / 100, np.ones(n), lower=0)
    assert result.success
    assert result.fun == pytest.approx((np.minimum(target, 0) ** 2).mean() / 100, abs=4e-6)
