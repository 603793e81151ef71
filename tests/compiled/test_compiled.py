"""A compiled solver under plain calls and JAX's transforms, on a problem with a closed form."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import nlpfilter as nf

USUAL = {
    "target": np.array([3.0, 4.0, 2.0]),
    "radius": np.float64(1.0),
    "low": np.float64(-1.0),
    "high": np.float64(1.0),
    "total": np.float64(0.5),
}
CASES = {
    "row and upper bound active": USUAL,
    "lower bound active": USUAL | {"target": np.array([0.3, -0.2, -3.0])},
    "nothing active": USUAL | {"target": np.array([0.3, -0.2, 0.4])},
}
each_case = pytest.mark.parametrize("params", CASES.values(), ids=CASES)


def projection():
    """The nearest point of a cylinder, with a fourth variable that an equation fixes."""
    return nf.Problem(
        lambda x, p: 0.5 * ((x[:3] - p["target"]) ** 2).sum() + 0.5 * x[3] ** 2,
        np.zeros(4),
        constraints=[
            nf.leq(lambda x, p: x[:2] @ x[:2], lambda p: p["radius"] ** 2),
            nf.eq(lambda x, p: x[3] - p["total"]),
        ],
        lower=lambda p: jnp.array([-np.inf, -np.inf, p["low"], -np.inf]),
        upper=lambda p: jnp.array([np.inf, np.inf, p["high"], np.inf]),
        params=USUAL,
    )


def closed_form(p):
    target, total = p["target"], p["total"]
    excess = jnp.maximum(jnp.linalg.norm(target[:2]) / p["radius"], 1.0)
    height = jnp.clip(target[2], p["low"], p["high"])
    x = jnp.concatenate([target[:2] / excess, jnp.array([height, total])])
    fun = 0.5 * ((x[:3] - target) ** 2).sum() + 0.5 * total**2
    return ravel_pytree((x, fun, (excess - 1) / 2, -total, 0.0, 0.0, target[2] - height, 0.0))[0]


def numbers(result):
    parts = result.x, result.fun, *result.multipliers, result.bound_multipliers
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def stacked(*members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], atol=tolerance)


@contextmanager
def compilations():
    names = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module")
def solver():
    return nf.compile(projection())


@each_case
def test_a_plain_call_meets_the_closed_form_in_the_eager_steps(solver, params):
    result = solver(params=params)
    assert result.status is nf.Status.SOLVED
    assert_close(numbers(result), closed_form(params))
    assert result.nit == nf.solve(solver.problem, params=params).nit
    assert result.history is None


def test_new_values_of_any_number_type_compile_nothing(solver):
    whole = {"target": [3, 4, 2], "radius": 2, "low": -1, "high": 1, "total": 0}
    single, start = jax.tree.map(np.float32, USUAL), jnp.ones(4)
    with compilations() as names:
        first = solver([1, 0, 0, 0], params=whole)
        second = solver(start, params=single, warm_start=first)
    assert names == []
    assert_close(first.x, [1.2, 1.6, 1.0, 0.0])
    assert_close(second.x, [0.6, 0.8, 1.0, 0.5])


def test_a_warm_start_saves_iterations_and_a_bad_one_does_no_harm(solver):
    cold = solver()
    assert solver(warm_start=cold).nit <= 1
    nearby = USUAL | {"radius": 1.01}
    assert solver(params=nearby, warm_start=cold).nit < solver(params=nearby).nit
    broken = jax.tree.map(lambda leaf: leaf * np.nan if leaf.dtype == float else leaf, cold)
    assert_close(solver(warm_start=broken).x, cold.x)


def test_mistakes_in_a_call_are_named(solver):
    with pytest.raises(ValueError, match="x0"):
        solver(np.zeros(5))
    with pytest.raises(ValueError, match="lower"):
        solver(params=USUAL | {"low": 2.0})
    with pytest.raises(TypeError, match="warm_start"):
        solver(warm_start=np.zeros(4))
    with pytest.raises(ValueError, match="progress"):
        nf.compile(solver.problem, progress=True)


def test_each_member_of_a_batch_has_its_own_status(solver):
    crossed, undefined = USUAL | {"low": np.float64(2)}, USUAL | {"total": np.float64("nan")}
    members = [crossed, *CASES.values(), undefined]
    with compilations() as names:
        batch = jax.vmap(lambda p: solver(params=p))(stacked(*members))
    assert "jit(solve)" not in names
    expected = [nf.Status.INFEASIBLE, *[nf.Status.SOLVED] * 3, nf.Status.EVALUATION_ERROR]
    assert batch.status.tolist() == expected
    assert len(batch.message) == len(members)
    for x, params in zip(batch.x[1:-1], CASES.values(), strict=True):
        np.testing.assert_array_equal(x, solver(params=params).x)


def test_batches_nest_along_any_axis_and_may_be_empty(solver):
    targets = np.random.default_rng(0).normal(0, 2, (3, 40))
    radii = np.array([0.5, 1.0, 2.0])

    def over_both(function):
        one = lambda target, radius: function(USUAL | {"target": target, "radius": radius})
        return jax.vmap(jax.vmap(one, (1, None)), (None, 0))(targets, radii)

    found = over_both(lambda p: solver(params=p).x)
    assert_close(found, over_both(jax.jit(closed_form))[..., :4], 1e-5)
    assert jax.vmap(solver)(np.zeros((0, 4))).x.shape == (0, 4)


@each_case
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivatives_meet_the_closed_form(solver, jacobian, params):
    found = jacobian(lambda p: numbers(solver(params=p)))(params)
    assert_close(found, jax.jit(jax.jacfwd(closed_form))(params))


def test_the_start_has_no_effect_on_the_solution(solver):
    assert_close(jax.grad(lambda x0: solver(x0).fun)(np.ones(4)), np.zeros(4), 0)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_failed_solve_has_nan_derivatives(solver, jacobian):
    found = jacobian(lambda p: numbers(solver(params=p)))(USUAL | {"low": np.float64(2)})
    assert np.isnan(found["target"]).all()


def test_a_weakly_active_bound_has_a_one_sided_derivative(solver):
    params = USUAL | {"target": np.array([0.3, -0.2, 1.0])}
    slope = jax.jacfwd(lambda p: numbers(solver(params=p)))(params)["target"][2, 2]
    assert min(abs(slope), abs(slope - 1)) < 1e-9


@pytest.mark.slow
def test_a_scan_passes_warm_starts_on(solver):
    def advance(last, radius):
        result = solver(params=USUAL | {"radius": radius}, warm_start=last)
        return result, (result.x, result.nit)

    radii, cold = np.linspace(1.0, 1.1, 12), solver()
    last, (path, iterations) = jax.lax.scan(advance, cold, radii)
    assert last.status is nf.Status.SOLVED
    assert_close(path[:, :2], np.outer(radii, [0.6, 0.8]))
    assert iterations.mean() <= cold.nit / 2


@pytest.mark.slow
def test_gradients_of_a_batch_inside_jit(solver):
    targets = np.random.default_rng(1).normal(0, 2, (50, 3))
    targets[7] = np.nan
    slopes = lambda cost: jax.vmap(jax.grad(lambda t: cost(USUAL | {"target": t})))(targets)
    found = np.array(jax.jit(lambda: slopes(lambda p: solver(params=p).fun))())
    expected = np.array(slopes(lambda p: closed_form(p)[4]))
    assert np.isnan(found[7]).all()
    assert_close(np.delete(found, 7, 0), np.delete(expected, 7, 0), 1e-4)


@pytest.mark.slow
def test_a_verbose_solver_keeps_the_eager_history(capsys):
    solver = nf.compile(projection(), verbose=True, max_iter=50)
    result = solver()
    assert len(capsys.readouterr().out.splitlines()) > result.nit
    objectives = lambda history: [record.objective for record in history]
    assert_close(objectives(result.history), objectives(nf.solve(solver.problem).history))
    batch = jax.vmap(lambda p: solver(params=p))(stacked(*CASES.values()))
    assert [len(history) for history in batch.history] == (batch.nit + 1).tolist()
    assert_close(jax.grad(lambda p: solver(params=p).fun)(USUAL)["total"], 0.5)
