"""Ctrl-C and the time limit, in a solve whose evaluations are slow."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf

SLOW = 2e6


def slow_rosenbrock(x, turns):
    """Its value takes as long as one wishes."""
    idle = jax.lax.fori_loop(0, turns.astype(int), lambda _, t: jnp.cos(t), 0.0)
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1e-300 * idle


@pytest.fixture(scope="module")
def solver():
    problem = nf.Problem(slow_rosenbrock, [-1.2, 1.0], params=0.0)
    found = nf.compile(problem, max_wall_time=0.3)
    assert found.obstacle is None
    return found


@pytest.fixture
def ctrl_c(pythons_sigint):
    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    yield timer.start
    timer.cancel()


def test_the_time_limit_needs_no_python(solver):
    assert solver(params=0.0).success
    assert solver(params=SLOW).status == nf.Status.MAX_TIME
    assert solver._routine._find_callbacks() == []


def test_ctrl_c_ends_a_batch_that_would_take_an_hour(solver, ctrl_c):
    batch = jax.vmap(lambda turns: solver(params=turns).fun)
    batch(np.zeros(20_000))
    with pytest.raises(KeyboardInterrupt):
        ctrl_c()
        batch(np.full(20_000, SLOW))
    assert solver(params=0.0).success


def test_a_handler_of_the_users_lets_the_solve_go_on(solver, ctrl_c):
    solver(params=0.0)
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    ctrl_c()
    assert solver(params=SLOW).status == nf.Status.MAX_TIME
    assert heard == [True]


def test_other_threads_go_on(solver, ctrl_c):
    with ThreadPoolExecutor(1) as threads:
        other = threads.submit(solver, params=SLOW)
        with pytest.raises(KeyboardInterrupt):
            ctrl_c()
            solver(params=SLOW)
        assert other.result().status == nf.Status.MAX_TIME
