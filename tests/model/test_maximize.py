"""`maximize=True`: the same solve as that of the negative, told in the user's own values."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from solving import assert_solved, both_engines

import nlpfilter as nf
from nlpfilter.batch.settings import Settings
from nlpfilter.batch.solvers import prepare

SHARES = np.array([1.0, 2.0, 3.0])
BEST = float(SHARES @ np.log(2 * SHARES))
"""Of a Cobb-Douglas utility with a budget of 12, whose marginal value is 1/2."""


def utility():
    return nf.Problem(
        lambda x, budget: SHARES @ jnp.log(x),
        np.ones(3),
        constraints=nf.leq(lambda x, budget: x.sum(), lambda budget: budget),
        lower=0,
        params=12.0,
        maximize=True,
    )


def utility_by_callbacks(order):
    given = {
        "gradient": lambda x: SHARES / x,
        "jacobian": lambda x: np.ones((1, 3)),
        "hessian": lambda x, y, weight: np.diag(-weight * SHARES / x**2),
    }
    return nf.CallbackProblem(
        lambda x: SHARES @ np.log(x),
        np.ones(3),
        constraints=lambda x: [x.sum()],
        row_upper=12,
        lower=0,
        maximize=True,
        **dict(list(given.items())[: (0, 2, 3)[order]]),
    )


@both_engines
def test_the_result_and_the_history_hold_the_users_own_values(run):
    result = run(utility(), history=True)
    assert_solved(result.problem, result)
    assert result.fun == pytest.approx(BEST) and "maximum" in result.message
    assert result.multipliers[0] == pytest.approx(0.5)
    assert result.history.objective == pytest.approx(np.log(result.history.x) @ SHARES)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_callbacks_describe_the_objective_as_it_is(order):
    problem, seen = utility_by_callbacks(order), []
    result = nf.solve(problem, journalist=seen.append)
    assert_solved(problem, result)
    assert result.fun == pytest.approx(BEST) == seen[-1].objective
    assert result.multipliers[0] == pytest.approx(0.5, abs=1e-6)


def test_a_pickled_maximum_is_a_warm_start():
    stored = pickle.loads(pickle.dumps(nf.solve(utility())))
    assert stored.fun == pytest.approx(BEST) and "maximum" in repr(stored)
    assert nf.solve(utility(), warm_start=stored).nit <= 1


@pytest.mark.slow
def test_the_derivative_of_a_maximum_is_its_multiplier():
    solver = nf.compile(utility())
    assert jax.grad(lambda budget: solver(params=budget).fun)(12.0) == pytest.approx(0.5)


def test_an_unbounded_maximum_is_rising():
    result = nf.solve(jnp.exp, 1.0, lower=0, maximize=True)
    assert result.status == nf.Status.UNBOUNDED and result.fun > 1e20
    assert "rising" in result.message


def test_a_peer_maximizes_too():
    pytest.importorskip("cyipopt")
    outcome = prepare("ipopt", utility(), np.ones(3), Settings())()()
    assert outcome.objective == pytest.approx(BEST)
    assert nf.batch.verify(utility(), *outcome.point).verified


def test_maximize_must_be_a_truth_value():
    with pytest.raises(TypeError, match="maximize must be True or False"):
        nf.solve(jnp.sin, 1.0, maximize="min")
