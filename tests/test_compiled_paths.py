"""Compiled solvers beyond the small dense case: sparse models, callbacks, kernels and the cache."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.compiled.batching import as_operation
from nlpfilter.compiled.routine import Routine

MATRIX = np.random.default_rng(0).normal(size=(70, 70))
PICKS = np.array([3, 3, 0, 69, 5])
BODIES = {
    "elementary": lambda x: jnp.tanh(x) * jnp.tan(x) + jnp.arctan(x) + special.erf(x) + x % 0.3,
    "powers": lambda x: (1 + x * x) ** x + jnp.logaddexp(x, 1.0) + jax.nn.sigmoid(x) + jnp.expm1(x),
    "indexing": lambda x: x.at[PICKS].add(x[PICKS] ** 2).at[PICKS[1:]].set(1.0).at[PICKS].max(0.1),
    "small products": lambda x: x[:50] @ MATRIX[:50] + (x @ x) * jnp.outer(x, x[:3]).sum(axis=1),
    "large products": lambda x: MATRIX @ x + (x.reshape(10, 7) @ MATRIX[:7, :7]).ravel(),
    "long sums": lambda x: jnp.sin(x[:, None] * np.arange(2000)).sum(axis=1) + jnp.cumsum(x),
    "libraries": lambda x: jnp.sort(x) + jnp.linalg.solve(MATRIX, x) + jnp.fft.fft(x).real,
    "unused work": lambda x: lax.cond(x[0] > 0, lambda: (x[:0], x + 1), lambda: (x[:0], -x))[1],
    "callback": lambda x: jax.pure_callback(np.cos, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
}


@pytest.mark.parametrize("body", BODIES.values(), ids=BODIES)
def test_kernels_compute_what_plain_jit_does(body):
    def function(x):
        for _ in range(4):
            x = 0.5 * x + 0.1
        return lax.fori_loop(
            0, 3, lambda _, x: jnp.sin(body(x) / 2 + 1) * 0.9 - x / 7 + x**2 / 9, x
        )

    x = np.linspace(-1, 1, 70)
    found = Routine(function, x, len(x)).execute(x)
    np.testing.assert_allclose(found, jax.jit(function)(x), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["in jit", "alone"])
def test_a_large_batch_keeps_its_members_in_order(wrap):
    routine = Routine(lambda pair: MATRIX[:, :5] @ pair[0] + pair[1], (np.ones(5), np.ones(70)), 70)
    rows = np.random.default_rng(1).normal(size=(5001, 5))
    mapped = wrap(jax.vmap(lambda row: as_operation(routine, (row, MATRIX[0]))))
    for some in (rows, rows[:100], rows[:3]):
        np.testing.assert_allclose(mapped(some), some @ MATRIX[:, :5].T + MATRIX[0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["masses", "masses_staged"])
def test_a_structured_solver_is_mapped_and_differentiated(name):
    problem = problems.load(name)
    solver = nf.compile(problem)
    assert solver().fun == pytest.approx(53.212172, rel=1e-6)
    scaled = lambda share: solver(params=jax.tree.map(lambda p: share * p, problem.params))

    shares = np.array([1.0, np.nan, 0.5, 30.0, 0.9999, 1.0001])
    batch = jax.vmap(scaled)(shares)
    assert batch.success.tolist() == [True, False, True, False, True, True]
    assert batch.fun[2] == scaled(0.5).fun

    difference = float(batch.fun[5] - batch.fun[4]) / 2e-4
    slope = float(jax.grad(lambda share: scaled(share).fun)(1.0))
    assert slope == pytest.approx(difference, rel=1e-4)
    slopes = jax.jvp(lambda share: scaled(share).x, (1.0,), (1.0,))[1]
    for slope, x in zip(jax.tree.leaves(slopes), jax.tree.leaves(batch.x), strict=True):
        np.testing.assert_allclose(slope, (x[5] - x[4]) / 2e-4, atol=2e-3)


@pytest.mark.slow
def test_a_sparse_solver_is_mapped_inside_jit():
    problem = problems.load("masses")
    solver = nf.compile(problem)
    cost = lambda share: solver(params=jax.tree.map(lambda p: share * p, problem.params)).fun
    found = jax.jit(jax.vmap(cost))(np.array([1.0, 0.5]))
    np.testing.assert_allclose(found, [53.212172, cost(0.5)], rtol=1e-6)


@pytest.mark.slow
def test_the_wall_time_ends_a_solve():
    problem = nf.Problem(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1.0])
    result = nf.compile(problem, max_wall_time=1e-9)()
    assert result.status is nf.Status.MAX_TIME
    assert result.nit <= 1
    assert np.isfinite(result.fun)


CACHED = """
import sys, jax, nlpfilter as nf
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
problem = nf.Problem(lambda x: ((x - 2) ** 4).sum(), [0.0] * 60, upper=1)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
result = nf.compile(problem, linear_solver="fixed-order")()
print(round(result.fun, 4), *(sum(kind in e for e in events) for kind in ("_hits", "_misses")))
"""


@pytest.mark.slow
def test_a_new_process_finds_the_solver_in_the_persistent_cache(tmp_path):
    def run():
        environment = os.environ | {"PYTHONPATH": str(Path(nf.__file__).parents[1])}
        command = [sys.executable, "-c", CACHED, tmp_path]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return tuple(map(float, done.stdout.split()))

    fun, _, misses = run()
    assert fun == 60
    assert list(tmp_path.glob("jit_solve-*"))
    assert run() == (fun, misses, 0)
