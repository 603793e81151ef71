"""Seeded problems, checked against a planted solution, SciPy or the KKT conditions."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from solving import HS71_MINIMUM, assert_solved, both_engines, hs71

import nlpfilter as nf

N = 6
STRATEGIES = ["monotone", "adaptive", "mehrotra", "loqo"]


def planted_qp(seed, rank=N):
    """A convex program built around a chosen solution, with rows and bounds of every kind."""
    random = np.random.default_rng(seed)
    root, rows = random.normal(size=(rank, N)), random.normal(size=(4, N))
    x, hessian = 3 * random.normal(size=N), root.T @ root
    y = random.uniform(0.5, 2, 4) * [random.choice([-1, 1]), 1, -1, 0]
    z = random.uniform(0.5, 2, N) * [1, -1, 0, 0, 0, 0]
    slope = -(hessian @ x + rows.T @ y + z)
    problem = nf.Problem(
        lambda v: v @ hessian @ v / 2 + slope @ v,
        10 * random.normal(size=N),
        constraints=nf.between(
            lambda v: rows @ v, rows @ x - [0, np.inf, 0, 1], rows @ x + [0, 0, 2, 1]
        ),
        lower=x - [np.inf, 0, 1, 5, np.inf, np.inf],
        upper=x + np.array([0, 4, 1, np.inf, 5, np.inf]),
    )
    return problem, x, y, z


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("seed", range(6))
def test_a_convex_qp_gives_the_planted_solution(seed, strategy):
    problem, x, y, z = planted_qp(seed)
    assert_solved(problem, result := nf.solve(problem, mu_strategy=strategy))
    assert_allclose(result.x, x, atol=1e-4)
    assert_allclose([*result.multipliers[0], *result.bound_multipliers], [*y, *z], atol=1e-3)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("seed", range(5))
def test_a_singular_or_linear_program_gives_the_planted_objective(seed, rank):
    problem, x, _, _ = planted_qp(seed, rank)
    assert_solved(problem, result := nf.solve(problem))
    assert result.fun == pytest.approx(problem.objective(x), rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_a_convex_nlp_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    slopes, centre = random.normal(size=(8, 4)), 0.3 * random.normal(size=4)
    objective = lambda x, xp=jnp: xp.log(xp.exp(slopes @ x).sum()) + 2 * x[0]
    rows = [
        {"type": "ineq", "fun": lambda x: 2 - (x - centre) @ (x - centre)},
        {"type": "eq", "fun": lambda x: x.sum() - centre.sum()},
    ]
    given = {"constraints": rows, "bounds": [(-1, 1)] * 4}
    problem = nf.Problem(objective, 5 * random.normal(size=4), **given)
    peer = scipy.optimize.minimize(objective, centre, (np,), "SLSQP", tol=1e-10, **given)
    assert_solved(problem, result := nf.solve(problem))
    assert result.fun == pytest.approx(peer.fun, abs=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_a_nonconvex_nlp_ends_at_a_kkt_point(seed):
    random = np.random.default_rng(seed)
    square, waves = random.normal(size=(2, 5, 5))
    problem = nf.Problem(
        lambda x: x @ square @ x + jnp.sin(waves @ x).sum(),
        2 * random.normal(size=5),
        constraints=[nf.eq(lambda x: x @ x, 4), nf.leq(lambda x: x[0] * x[1] + x[2], 0.5)],
        lower=-1.5,
    )
    assert_solved(problem, nf.solve(problem))


@pytest.mark.parametrize("seed", range(5))
def test_disjoint_balls_are_infeasible(seed):
    random = np.random.default_rng(seed)
    centre = random.normal(size=3)
    centre *= 3 / np.linalg.norm(centre)
    balls = nf.leq(lambda x: [x @ x, (x - centre) @ (x - centre)], 1)
    result = nf.solve(jnp.sum, 5 * random.normal(size=3), constraints=balls)
    assert result.status == nf.Status.INFEASIBLE
    assert_allclose(result.x, centre / 2, atol=1e-2)


def test_the_strategies_take_different_paths_to_one_minimum():
    results = [nf.solve(hs71(), mu_strategy=strategy) for strategy in STRATEGIES]
    assert all(result.success for result in results)
    assert_allclose([result.fun for result in results], HS71_MINIMUM)
    assert len({tuple(result.history.mu) for result in results}) == len(STRATEGIES)
    assert (np.diff(results[0].history.mu) <= 0).all()


@both_engines
def test_a_users_function_chooses_mu(run):
    problem = hs71()
    rule = lambda now: now.xp.maximum(0.5 * now.mu, 1e-12)
    assert_solved(problem, result := run(problem, mu_strategy=rule, history=True))
    mu = result.history.mu
    assert np.median(mu[1:] / mu[:-1]) == pytest.approx(0.5)


def test_a_rule_need_not_be_hashable():
    class Shrinking:
        __hash__ = None

        def __call__(self, centrality):
            return 0.2 * centrality.mean

    assert_solved(problem := hs71(), nf.solve(problem, mu_strategy=Shrinking()))
