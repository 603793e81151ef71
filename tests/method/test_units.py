"""Units do not change the answer."""

import functools
import sys
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from solving import both_engines

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.model.as_callbacks import with_patterns

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
import units


@functools.cache
def loaded(name):
    problem = replace(with_patterns(problems.load(name)), name=name)
    return problem, nf.solve(problem).fun


@pytest.mark.parametrize("part", units.PARTS)
@pytest.mark.parametrize("name", ["HS19", "HS32", "HS71"])
def test_a_solution_in_other_units_is_one_in_the_original(name, part):
    problem, least = loaded(name)
    for power in (-8, -5, -3, 3, 8, units.MIXED):
        factors = units.factors_for(problem, part, power)
        result = nf.solve(units.rescaled(problem, factors))
        assert result.success and units.is_verified(problem, factors, result), power
        assert result.fun / factors.objective == pytest.approx(least, rel=1e-6), power


@both_engines
def test_a_small_objective(run):
    target, weights = np.array([0.2, 0.3, 0.5]), np.arange(1, 4)
    objective = lambda x: 1e-9 * weights @ (x - target) ** 2
    result = run(nf.Problem(objective, np.full(3, 1 / 3), constraints=nf.eq(jnp.sum, 1), lower=0))
    assert result.success
    assert_allclose(result.x, target, atol=1e-6)


def test_a_portfolio_of_daily_variances():
    variances = 1e-7 * np.arange(1, 9)
    result = nf.solve(
        lambda w: variances @ w**2, np.full(8, 1 / 8), constraints=nf.eq(jnp.sum, 1), lower=0
    )
    assert result.success
    assert_allclose(result.x, (1 / variances) / (1 / variances).sum(), rtol=1e-6)


def test_a_small_row_is_not_met_at_the_start():
    result = nf.solve(lambda x: x @ x, [0.0, 0.0], constraints=nf.geq(lambda x: 1e-9 * x[0], 2e-9))
    assert result.success
    assert_allclose(result.x, [2, 0], atol=1e-6)


def test_farads_and_ohms_in_one_model():
    def misfit(part):
        return (part["R"] * part["C"] / 1e-3 - 1) ** 2 + (part["R"] / 2e6 - 1) ** 2

    result = nf.solve(misfit, {"R": 1e6, "C": 1e-10}, lower=0)
    assert result.success and result.nit < 20
    assert_allclose([result.x["R"], result.x["C"]], [2e6, 5e-10], rtol=1e-6)


def test_a_start_that_only_avoids_zero_sets_no_unit():
    result = nf.solve(lambda x: -jnp.log(x).sum(), np.full(3, 1e-9), lower=0,
                      constraints=nf.eq(jnp.sum, 6))  # fmt: skip
    assert result.success and result.nit < 20
    assert_allclose(result.x, 2, rtol=1e-7)
