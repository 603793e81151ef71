"""Compiled cone programs: transforms, and derivatives against closed forms and differences."""

import cone_programs as known
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import nlpfilter as nf
from nlpfilter import Status, problems


@pytest.fixture(scope="module")
def projection():
    """Of -c onto the unit ball and x[0] >= -0.5, in the plane x[2] = b."""
    rows = np.vstack([[-1, 0, 0], np.zeros(3), -np.eye(3)])
    curvature = sparse.csr_array(([1.0, 0, 0, 1, 1], ([0, 0, 1, 1, 2], [0, 1, 0, 1, 2])))
    problem = nf.ConeProblem(
        [-3, -4, 0], rows, [0.5, 1, 0, 0, 0], linear=1, cones=[4], A=[[0, 0, 1]], b=0, P=curvature
    )
    return nf.compile(problem, tol=1e-11)


def test_it_is_native_and_takes_the_steps_of_solve(projection):
    result = projection()
    assert projection.obstacle is None and result.engine == "compiled" and result.success
    np.testing.assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-5)
    assert abs(result.nit - nf.solve(projection.problem, tol=1e-11, engine="eager").nit) <= 1
    moved = {"c": [-3.01, -4, 0]}
    assert projection(params=moved, warm_start=result).nit < projection(params=moved).nit


def test_a_batch_has_a_verdict_for_each_member(projection):
    solve = jax.jit(jax.vmap(lambda b, p: projection(params={"b": b, "P": p})))
    signs = np.array([1, 1, 1, -1, 1])[:, None, None] * np.eye(3)
    signs[4, 0, 2] = signs[4, 2, 0] = 0.1
    batch = solve(np.array([[0.6], [2], [np.nan], [0], [0]]), signs)
    assert batch.status.tolist() == [
        Status.SOLVED,
        Status.INFEASIBLE,
        *[Status.EVALUATION_ERROR] * 3,
    ]
    np.testing.assert_allclose(batch.x[0], [0.48, 0.64, 0.6], atol=1e-5)
    none, (y, z), *_ = batch.certificate
    assert none is None and 2 * y[0] + projection.problem.h @ z == pytest.approx(-1)
    assert "cone 0" in batch.message[1] and "not convex" in batch.message[3]


def test_derivatives_by_all_the_data(projection):
    def outputs(params):
        result = projection(params=params)
        return jnp.hstack([result.x, result.fun, *result.multipliers, *result.constraint_values])

    random, backward = np.random.default_rng(0), jax.jit(jax.jacrev(outputs))
    for c in [-3.0, -4, 0], [3.0, -4, 0.5], [0.2, -0.1, 0]:
        params = projection.problem.params | {"c": np.array(c), "b": np.array([0.1])}
        for key, slopes in backward(params).items():
            step = random.normal(size=params[key].shape)
            step = step[[0, 1, 1, 3, 4]] if key == "P" else step
            ends = [outputs(params | {key: params[key] + side * step}) for side in (5e-3, -5e-3)]
            np.testing.assert_allclose(slopes @ step, (ends[0] - ends[1]) / 1e-2, 5e-3, 5e-3)
    by_c = backward(projection.problem.params)["c"][:2, :2]
    np.testing.assert_allclose(by_c, (np.outer([0.6, 0.8], [0.6, 0.8]) - np.eye(2)) / 5, atol=1e-5)
    assert np.isnan(backward(params | {"b": np.array([2.0])})["b"][0]).all()


def test_history_and_a_ray():
    result = nf.compile(known.unbounded(), history=True, linear_solver="fixed-order")()
    assert result.status == Status.UNBOUNDED and len(result.history) == result.nit + 1
    np.testing.assert_allclose(result.certificate, [1, 0.5], atol=1e-7)


def test_a_controller_with_tiles_and_with_pivoting():
    problem = problems.load("robust_tracking")
    for options in {}, {"linear_solver": "pivoting"}:
        result = nf.compile(problem, **options)()
        assert result.success and result.fun == pytest.approx(problems.info(problem.name).best)
