"""The core takes the eager engine's steps, and behaves as it does around the user's code."""

import gc
import os
import pickle
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from solving import assert_solved, hs71

import nlpfilter as nf
from nlpfilter import Status
from nlpfilter.core import running
from nlpfilter.journal import Evaluations
from nlpfilter.journal.record import Move, Phase
from nlpfilter.native.session import Session
from nlpfilter.problems import staged

each_algebra = pytest.mark.parametrize("linear_solver", ["dense", "sparse", "pivoting"])


def assert_same_steps(problem, **options):
    eager, core = (nf.solve(problem, engine=name, **options) for name in ("eager", "core"))
    assert (eager.engine, core.engine) == ("eager", "core")
    assert (core.status, core.nit) == (eager.status, eager.nit)
    for column in "iteration", "phase", "move", "trials", "corrections":
        assert_array_equal(getattr(core.history, column), getattr(eager.history, column))
    for column in "x", "mu", "objective", "primal_step", "dual_step":
        expected = getattr(eager.history, column)
        assert_allclose(getattr(core.history, column), expected, rtol=1e-4, atol=1e-6)
    return core


def blocked():
    """Wächter and Biegler's example, on which every step along the linear model is cut short."""
    return nf.Problem(
        lambda x: x[0],
        [-2.0, 3.0, 1.0],
        constraints=nf.eq(lambda x: jnp.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5])),
        lower=[-np.inf, 0.0, 0.0],
    )


def rosenbrock(objective=None):
    value = lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    slope = lambda x: [-2 * (1 - x[0]) - 400 * x[0] * (x[1] - x[0] ** 2), 200 * (x[1] - x[0] ** 2)]
    wrapped = lambda x: (objective and objective(x), value(x))[1]
    return nf.CallbackProblem(wrapped, [-1.2, 1.0], gradient=slope)


@each_algebra
def test_the_same_steps_through_restoration(linear_solver):
    result = assert_same_steps(blocked(), linear_solver=linear_solver)
    assert (result.history.phase != Phase.MAIN).any()
    assert_allclose(result.x, [1.0, 0.0, 0.5], atol=1e-6)


@each_algebra
@pytest.mark.parametrize("mu", [1e-9, 1e-2])
def test_the_same_steps_from_a_warm_start(linear_solver, mu):
    problem = hs71()
    earlier = nf.solve(problem)
    stale = replace(earlier, x=1.02 * earlier.x, mu=mu)
    assert_solved(
        problem, assert_same_steps(problem, warm_start=stale, linear_solver=linear_solver)
    )


@each_algebra
def test_the_same_steps_through_restarts(linear_solver):
    rows = nf.geq(lambda x: x[0] + x[1], 3.0), nf.leq(lambda x: x[0] + x[1], 1.0)
    problem = nf.Problem(lambda x: x @ x, [0.3, 0.1], constraints=rows)
    result = assert_same_steps(problem, linear_solver=linear_solver)
    assert result.status == Status.INFEASIBLE
    assert np.count_nonzero(result.history.move == Move.START) > 1


@each_algebra
def test_the_same_steps_with_limited_memory(linear_solver):
    options = {"hessian_approximation": "limited-memory", "linear_solver": linear_solver}
    assert_allclose(assert_same_steps(hs71(), **options).fun, 17.0140173, rtol=1e-7)


@each_algebra
def test_the_same_steps_away_from_a_saddle(linear_solver):
    problem = nf.Problem(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0.0, 1.0])
    assert assert_same_steps(problem, linear_solver=linear_solver).fun < 1e-12


def test_the_same_steps_in_stages():
    assert assert_same_steps(staged.van_der_pol_staged(20)).success


def test_numeric_options_need_no_other_core():
    result = assert_same_steps(hs71(), tol=1e-3, mu_init=5.0, max_iter=4, tau_min=0.9)
    assert result.nit == 4


@pytest.mark.parametrize("linear_solver", ["dense", "sparse"])
@pytest.mark.parametrize("seed", range(18))
def test_sizes_on_both_sides_of_a_vectors_width(linear_solver, seed):
    random = np.random.default_rng(seed)
    n, m = seed + 1, int(random.integers(seed + 1))
    target, rows = random.normal(size=n), random.normal(size=(m, n))
    lower = np.where(random.random(n) < 0.5, -0.3, -np.inf)
    problem = nf.CallbackProblem(
        lambda x: np.cosh(x - target).sum(),
        np.zeros(n),
        gradient=lambda x: np.sinh(x - target),
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=lambda x, y, weight: np.diag(weight * np.cosh(x - target)),
        row_lower=np.where(random.random(m) < 0.5, 0.0, -1.0),
        row_upper=np.zeros(m),
        lower=lower,
    )
    result = assert_same_steps(problem, linear_solver=linear_solver)
    residual = np.sinh(result.x - target) + result.multipliers[0] @ rows + result.bound_multipliers
    assert result.success
    assert_allclose(residual, 0, atol=1e-6)


def test_a_solve_leaves_nothing_behind_for_the_next():
    first = nf.solve(hs71(), engine="core")
    nf.solve(hs71(), x0=[5.0, 1.0, 5.0, 1.0], engine="core", max_iter=2)
    again = nf.solve(hs71(), engine="core")
    assert_array_equal(again.history.x, first.history.x)


def test_a_users_exception_arrives_whole_and_the_core_still_works():
    class Broken(Exception):
        pass

    def breaks(x):
        if x[0] > 0:
            raise Broken(42)

    with pytest.raises(Broken, match="42"):
        nf.solve(rosenbrock(breaks), engine="core")
    with pytest.raises(ZeroDivisionError):
        nf.solve(rosenbrock(), engine="core", journalist=lambda record: 1 / 0)
    assert_allclose(nf.solve(rosenbrock(), engine="core").x, 1, atol=1e-5)


def test_ctrl_c_in_a_users_function_returns_the_best_point():
    calls = iter(range(20))

    def interrupts(x):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    result = nf.solve(rosenbrock(interrupts), engine="core")
    assert result.status == Status.STOPPED
    assert result.nit > 0
    assert result.fun == result.history.objective.min()


@pytest.mark.usefixtures("pythons_sigint")
def test_a_signal_that_arrives_in_native_code_stops_the_solve():
    problem = nf.Problem(lambda x: -jnp.log(x).sum(), np.ones(200_000), lower=0.0)
    endless = {"max_iter": 10**9, "max_wall_time": 60, "diverging_iterates_tol": np.inf}
    endless |= {"tol": 1e-300, "acceptable_iter": 0, "max_restarts": 10**9, "history_bytes": 0}
    timer = threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT))
    start = lambda record: timer.start() if record.iteration == 1 else None
    result = nf.solve(problem, engine="core", journalist=start, **endless)
    assert result.status == Status.STOPPED
    assert np.isfinite(result.fun)


def test_the_time_limit_and_a_journalists_stop():
    slow = nf.solve(rosenbrock(lambda x: time.sleep(0.01)), engine="core", max_wall_time=0.001)
    assert (slow.status, slow.nit) == (Status.MAX_TIME, 0)
    stopped = nf.solve(hs71(), engine="core", journalist=lambda record: record.iteration == 3)
    assert (stopped.status, stopped.nit) == (Status.STOPPED, 3)


def test_a_journalist_hears_of_evaluations_in_native_code():
    heard = Evaluations()
    result = nf.solve(hs71(), engine="core", journalist=heard)
    assert heard.counts["values"] == result.nfev > result.nit


def test_threads_and_a_solve_inside_a_solve():
    problem = hs71()
    expected = nf.solve(problem, engine="core").x
    inner = []
    nested = lambda record: inner.append(nf.solve(problem, engine="core").x)
    with ThreadPoolExecutor(4) as threads:
        solve = lambda _: nf.solve(problem, engine="core", journalist=nested).x
        outer = [*threads.map(solve, range(12))]
    assert len(inner) > len(outer)
    for x in inner + outer:
        assert_array_equal(x, expected)


def test_a_rule_of_the_users_runs_eagerly():
    rule = lambda now: 0.1 * now.mean
    assert nf.solve(hs71(), mu_strategy=rule).engine == "eager"
    with pytest.raises(ValueError, match="function as mu_strategy"):
        nf.solve(hs71(), mu_strategy=rule, engine="core")


def test_a_pickle_keeps_the_engine():
    assert pickle.loads(pickle.dumps(nf.solve(hs71(), engine="core"))).engine == "core"


def test_a_large_solve_frees_its_memory_without_the_collector(monkeypatch):
    sessions = weakref.WeakSet()

    def watched(*given):
        sessions.add(session := Session(*given))
        return session

    monkeypatch.setattr(running, "_LARGEST_KEPT", 0)
    monkeypatch.setattr(running, "Session", watched)
    gc.disable()
    try:
        result = nf.solve(
            lambda x: x @ x, [1.0, 2.0], lower=0.5, linear_solver="sparse", engine="core"
        )
        assert result.success and result.engine == "core" and not sessions
    finally:
        gc.enable()
