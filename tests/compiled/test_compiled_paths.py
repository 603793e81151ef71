"""Compiled solvers beyond the small dense case: sparse models, batches, XLA and the cache."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.jaxpr.operation import as_operation
from nlpfilter.native.routine import Routine

MATRIX = np.random.default_rng(0).normal(size=(70, 70))


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["in jit", "alone"])
@pytest.mark.parametrize("by_xla", [False, True])
def test_a_batch_keeps_its_members_in_order(wrap, by_xla):
    same = (lambda row: jnp.fft.ifft(jnp.fft.fft(row)).real) if by_xla else jnp.asarray
    function = lambda pair: MATRIX[:, :5] @ same(pair[0]) + pair[1]
    routine = Routine(function, (np.ones(5), np.ones(70)))
    assert bool(routine.obstacle) == by_xla
    rows = np.random.default_rng(1).normal(size=(501, 5))
    mapped = wrap(jax.vmap(lambda row: as_operation(routine, (row, MATRIX[0]))))
    for some in (rows, rows[:1], rows[:0]):
        np.testing.assert_allclose(mapped(some), some @ MATRIX[:, :5].T + MATRIX[0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["dense", "sparse"])
def test_xla_compiles_a_model_that_native_code_cannot_hold(linear_solver):
    cost = lambda x, p: (special.gammaln(x) + special.i0(x - 1.461632145)).sum() + (x[0] - p) ** 2
    problem = nf.Problem(cost, [1.0, 3.0], lower=0.1, params=2.0)
    solver = nf.compile(problem, linear_solver=linear_solver)
    assert "bessel" in solver.obstacle
    assert solver.obstacle in repr(solver)
    # The gamma function is least at 1.4616...
    assert solver().x[1] == pytest.approx(1.461632145, abs=1e-6)
    batch = jax.jit(jax.vmap(lambda p: solver(params=p).fun))(np.array([2.0, 5.0]))
    assert batch[1] == pytest.approx(nf.solve(problem, params=5.0).fun)


def test_a_solver_inside_jit_outlives_its_python_object():
    solver = nf.compile(nf.Problem(lambda x, p: ((x - p) ** 2).sum(), np.zeros(70), params=1.0))
    compiled = jax.jit(lambda p, solver=solver: solver(params=p).x).lower(2.0).compile()
    assert solver.obstacle is None
    assert "callback" not in compiled.as_text()
    del solver
    jax.clear_caches()
    gc.collect()
    np.testing.assert_allclose(compiled(3.0), 3.0)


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
import nlpfilter as nf
from nlpfilter.native.llvm import machine
compilations, compile = [], machine._compile
machine._compile = lambda *given: compilations.append(1) or compile(*given)
problem = nf.Problem(lambda x: ((x - 2) ** 4).sum(), [0.0] * 60, upper=1)
print(round(nf.compile(problem)().fun, 4), len(compilations))
"""


@pytest.mark.slow
def test_a_new_process_finds_the_solver_in_the_persistent_cache(tmp_path):
    def run():
        environment = os.environ | {"PYTHONPATH": str(Path(nf.__file__).parents[1])}
        environment["NLPFILTER_CACHE"] = str(tmp_path)
        command = [sys.executable, "-c", CACHED]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return tuple(map(float, done.stdout.split()))

    fun, compilations = first = run()
    assert fun == 60 and compilations > 0
    assert run() == (60, 0)
    for entry in tmp_path.glob("*.entry"):
        entry.write_bytes(entry.read_bytes()[:-1])
    assert run() == first
