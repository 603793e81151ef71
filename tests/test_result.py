"""A result as a pytree, a pickle, a copy and a warm start."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from solving import HS71_MINIMUM, assert_same_bits, assert_solved, hs71

import nlpfilter as nf
from nlpfilter import Status


def reloaded(result):
    return pickle.loads(pickle.dumps(result))


@pytest.fixture(scope="module")
def problem():
    return hs71()


@pytest.fixture
def result(problem):
    return nf.solve(problem)


def test_the_fields_describe_the_returned_point(problem, result):
    assert result.status is Status.SOLVED and result.success is True
    assert result.problem is problem
    assert result.fun == pytest.approx(HS71_MINIMUM) == float(problem.objective(result.x))
    assert_allclose(result.constraint_values, [np.prod(result.x), result.x @ result.x])
    assert_allclose(result.multipliers, [-0.55229366, 0.16146856], atol=1e-6)
    assert_allclose(result.bound_multipliers, [-1.08787121, 0, 0, 0], atol=1e-6)
    assert 0 <= result.violation < 1e-6
    assert list(result.history.iteration) == list(range(result.nit + 1))


def test_a_result_passes_through_jit(result):
    returned = jax.jit(lambda result: result)(result)
    assert_same_bits(returned, result)
    assert returned.status is Status.SOLVED and returned.message == result.message
    with pytest.raises(TypeError, match="no message inside jit"):
        jax.jit(lambda result: result.message)(result)


def test_results_stack_into_a_batch(problem, result):
    short = nf.solve(problem, max_iter=1)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), short, result)
    assert batch.x.shape == (2, 4) and list(batch.success) == [False, True]
    assert batch.message == reloaded(batch).message == [short.message, result.message]


@pytest.mark.parametrize(
    "clone",
    [
        copy.copy,
        copy.deepcopy,
        dataclasses.replace,
        reloaded,
        lambda result: reloaded(reloaded(result)),
        lambda result: copy.deepcopy(reloaded(result)),
    ],
)
def test_a_clone_says_the_same(clone):
    rule = lambda now: 0.1 * now.mean
    for result in (
        nf.solve(hs71(), max_iter=2, mu_strategy=rule),
        nf.solve(lambda x: jnp.log(x["rate"]), {"rate": -1}),
        nf.solve(lambda x, p: x, 0, constraints=nf.geq(lambda x, p: x, 2), upper=abs, params=1),
    ):
        twin = clone(result)
        assert_same_bits(twin, result)
        assert (twin.message, twin.derivatives) == (result.message, result.derivatives)
        assert repr(twin) == repr(result)
        assert_allclose(twin.history.objective, result.history.objective)


def test_writing_to_a_result_harms_nothing_else(problem, result):
    twin, last = copy.deepcopy(result), result.history.x[-1]
    result.x[:] = 0
    assert_allclose([twin.x, result.history.x[-1], nf.solve(problem).x], [last] * 3)


def test_replace_drops_what_was_derived(result):
    assert "Solved" in result.message
    stopped = dataclasses.replace(result, status=Status.STOPPED)
    assert not stopped.success and "Stopped" in stopped.message
    assert dataclasses.asdict(result)["nit"] == result.nit


def test_a_pickled_result_starts_a_solve_but_has_no_problem(problem, result):
    assert nf.solve(problem, warm_start=reloaded(result)).nit <= 1
    with pytest.raises(TypeError, match="does not keep its problem"):
        nf.solve(reloaded(result).problem)


def test_a_warm_start_saves_iterations_after_a_change_of_params():
    problem = nf.Problem(
        lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        constraints=[nf.geq(lambda x, p: jnp.prod(x), lambda p: p), nf.eq(lambda x, p: x @ x, 40)],
        lower=1,
        upper=5,
        params=25.0,
    )
    cold = nf.solve(problem, params=25.2)
    warm = nf.solve(problem, params=25.2, warm_start=nf.solve(problem))
    assert warm.success and warm.nit < cold.nit
    assert_allclose(warm.x, cold.x, atol=1e-6)


def test_a_warm_start_follows_a_change_of_the_active_bounds():
    problem = nf.Problem(lambda x, p: jnp.sum((x - p) ** 2), [1, 1], lower=0, params=[-3, 4])
    result = nf.solve(problem, params=[5, -2], warm_start=nf.solve(problem))
    assert result.success
    assert_allclose(result.x, [5, 0], atol=1e-7)


def test_a_warm_start_serves_as_the_start_of_a_bare_objective():
    objective = lambda x: jnp.sum((x - 2) ** 2)
    assert nf.solve(objective, upper=1, warm_start=nf.solve(objective, [0, 0], upper=1)).nit <= 1


@pytest.mark.parametrize(
    "damage",
    [
        {"x": np.full(4, np.nan)},
        {"x": [1e9, -1e9, 0, 3]},
        {"multipliers": (1e12, -1e12)},
        {"multipliers": (np.inf, np.nan)},
        {"bound_multipliers": np.full(4, 1e15)},
        {"mu": 0.0},
        {"mu": 1e30},
        {"mu": np.nan},
    ],
)
def test_an_absurd_warm_start_is_survived(problem, result, damage):
    assert_solved(problem, nf.solve(problem, warm_start=dataclasses.replace(result, **damage)))


@pytest.mark.parametrize("iterations", [0, 3])
def test_an_unfinished_solve_goes_on(problem, iterations):
    result = nf.solve(problem, warm_start=nf.solve(problem, max_iter=iterations))
    assert_solved(problem, result)
    assert result.fun == pytest.approx(HS71_MINIMUM)


@pytest.mark.parametrize(
    ("bad", "status"), [([-1, 0], Status.EVALUATION_ERROR), ([1, 9], Status.INFEASIBLE)]
)
def test_a_warm_start_from_a_failure(bad, status):
    problem = nf.Problem(
        lambda x, p: (x - jnp.sqrt(p[0])) ** 2,
        0.5,
        constraints=nf.geq(lambda x, p: x - p[1]),
        upper=3,
        params=[4, 0],
    )
    failed = nf.solve(problem, params=bad)
    assert failed.status == status
    assert_solved(problem, result := nf.solve(problem, warm_start=failed))
    assert result.x == pytest.approx(2)
