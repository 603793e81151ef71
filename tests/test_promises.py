"""What holds for every solve: honest successes, bounds, exceptions, messages and isolation."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess
from solving import assert_same_bits, assert_solved, both_engines, check, hs71, rosenbrock

import nlpfilter as nf
from nlpfilter import Status
from nlpfilter.journal import Evaluations


def callback_rosenbrock(objective=rosen):
    return nf.CallbackProblem(
        objective, [-1.2, 1], rosen_der, hessian=lambda x, y, w: w * rosen_hess(x)
    )


def failing_on_call(number, error):
    calls = iter(range(10**6))

    def objective(x):
        if next(calls) == number:
            raise error
        return rosen(x)

    return objective


@pytest.mark.parametrize("objective_scale", [1e-6, 1, 1e10])
@pytest.mark.parametrize("row_scale", [1e-6, 1, 1e8])
def test_a_success_holds_in_the_users_units(objective_scale, row_scale):
    problem = nf.Problem(
        lambda x: objective_scale * rosenbrock(x),
        [-300, 200],
        constraints=nf.leq(lambda x: row_scale * (x @ x - 1)),
    )
    result = nf.solve(problem)
    assert result.status in (Status.SOLVED, Status.ACCEPTABLE)
    assert check(problem, result).verified or not result.success


def test_scaling_at_a_far_start_does_not_make_a_poor_point_a_success():
    problem = nf.Problem(lambda x: jnp.sum(jnp.exp(x) - x), [60, 1])
    assert_solved(problem, result := nf.solve(problem))
    assert_allclose(result.x, 0, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_functions_are_never_called_outside_the_bounds(seed):
    random = np.random.default_rng(seed)
    lower = random.normal(size=3)
    upper = lower + random.choice([0, 1e-12, 1e-3, 1, 10], 3)
    seen = Evaluations()
    result = nf.solve(
        rosenbrock,
        10 * random.normal(size=3),
        constraints=nf.eq(lambda x: x @ x, random.uniform(1, 9)),
        lower=lower,
        upper=upper,
        journalist=seen,
    )
    points = np.array([result.x, *result.history.x, *(each.x for each in seen)])
    assert len(seen) and ((lower <= points) & (points <= upper)).all()


@pytest.mark.slow
def test_a_compiled_solver_stays_inside_the_bounds_too():
    seen = []

    def objective(x):
        jax.debug.callback(seen.append, x)
        return x @ jnp.log(x) + 30 * x[0]

    result = nf.compile(nf.Problem(objective, [-5, 9], lower=1e-3, upper=2))()
    jax.effects_barrier()
    assert result.success and len(seen) > result.nit
    assert np.min(seen) >= 1e-3 and np.max(seen) <= 2


@pytest.mark.parametrize("kind", [ValueError, TypeError, IndexError, FloatingPointError, KeyError])
def test_the_users_exception_passes_through_unchanged(kind):
    error = kind("mine")

    def fail(_argument):
        raise error

    for call in (
        lambda: nf.solve(fail, [0.0]),
        lambda: nf.solve(rosenbrock, [0, 0], constraints=nf.eq(fail)),
        lambda: nf.solve(rosenbrock, [0, 0], journalist=fail),
        lambda: nf.solve(hs71(), mu_strategy=fail),
        lambda: nf.solve(callback_rosenbrock(failing_on_call(6, error))),
    ):
        with pytest.raises(kind) as caught:
            call()
        assert caught.value is error


@both_engines
def test_a_nan_is_traced_to_its_block_row_and_variable(run):
    problem = nf.Problem(
        lambda x: x["flow"].sum() + x["level"],
        {"flow": [1, -2, 3], "level": 1},
        constraints=nf.geq(lambda x: jnp.log(x["flow"]), name="pressure"),
    )
    result = run(problem)
    assert result.status == Status.EVALUATION_ERROR
    assert "value of pressure[1] is NaN or infinite at flow[1] = -2" in result.message
    assert_allclose(result.x["flow"], [1, -2, 3])


def test_other_failures_say_where_and_what_to_try():
    slope = nf.solve(lambda x: jnp.sqrt(x[1]) + x[0] ** 2, [1, 0]).message
    assert "first derivative of the objective" in slope and "x[1] = 0" in slope
    unbounded = nf.solve(lambda x: x[0] ** 2 + x[1], [1, 1])
    assert unbounded.status == Status.UNBOUNDED
    assert "x[1]" in unbounded.message and "missing bound" in unbounded.message
    rows = nf.geq(lambda x: x, [0, 5, 0], name="demand")
    infeasible = nf.solve(jnp.sum, np.zeros(3), constraints=rows, upper=1).message
    assert "demand[1] (off by 4)" in infeasible and "demand[0]" not in infeasible


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: f,
        jax.jit,
        lambda f: lambda x: jax.lax.map(f, x[None])[0],
        lambda f: lambda x: jax.lax.cond(x[0] < 99, f, jnp.sum, x),
    ],
)
def test_an_edited_closure_gives_the_new_answer(wrap):
    shift, centre = 1.0, np.zeros(2)
    objective = wrap(lambda x: jnp.sum((x - centre - shift) ** 2))
    before = nf.Problem(objective, [0, 0])
    assert_allclose(nf.solve(objective, [0, 0]).x, [1, 1])
    shift = 2.0
    assert_allclose(nf.solve(objective, [0, 0]).x, [2, 2])
    centre[1] = 5
    assert_allclose(nf.solve(objective, [0, 0]).x, [2, 7])
    assert_allclose(nf.solve(before).x, [1, 1])


def test_threads_give_the_same_bits():
    starts = np.random.default_rng(0).uniform(1, 5, (12, 4))
    shared = hs71()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda x0: nf.solve(shared, x0), starts))
        apart = list(pool.map(lambda x0: nf.solve(hs71(), x0), starts))
    for x0, first, second in zip(starts, together, apart, strict=True):
        assert_same_bits(first, alone := nf.solve(shared, x0))
        assert_same_bits(second, alone)


def test_a_solve_leaves_no_trace(capsys):
    random_state = np.random.get_state()[1].copy()
    with np.errstate(all="raise"):
        assert nf.solve(lambda x: -jnp.exp(x), 1, lower=0).status == Status.UNBOUNDED
        assert set(np.geterr().values()) == {"raise"}
    assert (np.random.get_state()[1] == random_state).all()
    assert capsys.readouterr() == ("", "")


def test_ten_thousand_iterations_do_not_grow_the_stack():
    depths = set()

    def watch(record):
        frame, depth = inspect.currentframe(), 0
        while frame := frame.f_back:
            depth += 1
        depths.add(depth)

    # A Hessian that is far too large makes every step short.
    crawling = nf.CallbackProblem(
        lambda x: x @ x, [1.0], lambda x: 2 * x, hessian=lambda x, y, weight: [[1e7]]
    )
    result = nf.solve(crawling, max_iter=10_000, journalist=watch)
    assert (result.status, result.nit) == (Status.MAX_ITER, 10_000)
    assert len(depths) == 1


def assert_best_so_far(result):
    assert result.status == Status.STOPPED and "warm_start" in result.message
    assert result.fun == result.history.objective.min() == pytest.approx(rosen(result.x))
    assert result.fun < rosen([-1.2, 1])
    assert nf.solve(callback_rosenbrock(), warm_start=result).success


def test_ctrl_c_in_a_callback_keeps_the_best_point():
    assert_best_so_far(nf.solve(callback_rosenbrock(failing_on_call(12, KeyboardInterrupt))))


def test_ctrl_c_in_a_journalist_keeps_the_best_point():
    def interrupt(record):
        if record.iteration == 5:
            raise KeyboardInterrupt

    assert_best_so_far(result := nf.solve(callback_rosenbrock(), journalist=interrupt))
    assert result.nit == 5


def test_ctrl_c_before_the_first_iterate_gives_back_the_start():
    result = nf.solve(callback_rosenbrock(failing_on_call(0, KeyboardInterrupt)))
    assert (result.status, result.nit, list(result.x)) == (Status.STOPPED, 0, [-1.2, 1])
    assert "feasible" not in result.message


@pytest.mark.parametrize("limit", [0, 1, 4])
def test_max_iter(limit):
    result = nf.solve(hs71(), max_iter=limit)
    assert (result.status, result.nit, len(result.history)) == (Status.MAX_ITER, limit, limit + 1)
    assert f"max_iter={limit}" in result.message and np.isfinite(result.fun)


def test_a_solve_that_ends_on_its_last_iteration_is_solved():
    problem = hs71()
    assert nf.solve(problem, max_iter=nf.solve(problem).nit).success


def test_max_wall_time_stops_after_the_iteration_that_passes_it(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("nlpfilter.core.choice.time.monotonic", lambda: clock[0])
    tick = lambda record: clock.__setitem__(0, clock[0] + 1)
    result = nf.solve(callback_rosenbrock(), max_wall_time=3.5, journalist=tick)
    assert (result.status, result.nit) == (Status.MAX_TIME, 3)
    assert "max_wall_time=3.5" in result.message


@pytest.mark.slow
def test_max_wall_time_in_a_compiled_solver():
    assert nf.compile(hs71(), max_wall_time=1e-9)().status == Status.MAX_TIME
