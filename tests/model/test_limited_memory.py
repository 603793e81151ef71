"""The estimate against textbook BFGS, its solver against a dense solve, and whole solves."""

import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.batch import verify
from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.dense.solver import DenseLayout, DenseSolver
from nlpfilter.linalg.interface import Kkt
from nlpfilter.linalg.low_rank import LowRankSolver
from nlpfilter.model.as_callbacks import as_callbacks
from nlpfilter.model.limited_memory import LimitedMemory
from nlpfilter.model.standard import Limits, Model

N, M, PAIRS = 7, 3, 4
LIMITED = {"hessian_approximation": "limited-memory"}
ENGINES = pytest.mark.parametrize("engine", [EAGER, TRACED], ids=["eager", "traced"])


def estimate_along(engine, points, hessian):
    """The estimate for a quadratic whose Hessian is shared between the objective and one row."""
    limits = Limits(np.full(N, -np.inf), np.full(N, np.inf), np.zeros(1), np.zeros(1))
    model = Model(None, None, limits, None, DenseLayout(engine, N, 1), None)
    curvature = LimitedMemory(engine, model, PAIRS, dense=False)
    gradients = lambda x: (hessian @ x, (hessian @ x)[None])
    update = lambda memory, x: curvature.hessian(memory, x, gradients(x), 0.25, np.array([0.75]))
    update = jax.jit(update) if engine.traced else update
    memory = curvature.start(points[0], gradients(points[0]), np.ones(len(points[0])))
    for x in points:
        estimate, memory = update(memory, x)
    return estimate


@ENGINES
@pytest.mark.parametrize("count", [2, 9])
def test_the_estimate_is_textbook_bfgs(engine, count):
    random = np.random.default_rng(count)
    hessian, points = np.diag(random.uniform(1, 3, N)), random.normal(size=(count + 1, N))
    steps = np.diff(points, axis=0)[-PAIRS:]
    expected = np.eye(N) * np.linalg.norm(hessian @ steps[-1]) / np.linalg.norm(steps[-1])
    for step in steps:
        change, image = hessian @ step, expected @ step
        expected += np.outer(change, change) / (step @ change)
        expected -= np.outer(image, image) / (step @ image)
    repeated = np.repeat(points, 2, axis=0)
    found = estimate_along(engine, repeated, hessian).whole(np)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_estimate_stays_positive_definite():
    random = np.random.default_rng(0)
    for scale in (0, 1e-6, 1, 1e6):
        for _ in range(5):
            hessian = scale * np.diag(random.normal(size=N))
            estimate = estimate_along(EAGER, random.normal(size=(8, N)), hessian)
            assert np.linalg.eigvalsh(estimate.whole(np)).min() > 0


@pytest.mark.parametrize("engine", [EAGER, pytest.param(TRACED, marks=pytest.mark.slow)])
def test_the_low_rank_solver_matches_a_dense_solve(engine):
    random = np.random.default_rng(1)
    estimate = estimate_along(EAGER, random.normal(size=(4, N)), np.diag(np.logspace(-2, 3, N)))
    jacobian, (first, second) = random.normal(size=(M, N)), random.normal(size=(2, N + M))
    diagonal, row_diagonal = 10.0 ** random.uniform(-8, 8, N), np.array([0, 1e-8, 1])
    solver = LowRankSolver(engine, DenseLayout(engine, N, M), DenseSolver(engine, N, M))

    def run(matrix):
        found = solver.factor(matrix, first)
        return found.negative, found.singular, found.solution, solver.solve(found.factor, second)

    run = jax.jit(run) if engine.traced else run
    negative, singular, *solutions = run(Kkt(estimate, diagonal, jacobian, row_diagonal))
    top = estimate.whole(np) + np.diag(diagonal)
    whole = np.block([[top, jacobian.T], [jacobian, -np.diag(row_diagonal)]])
    assert negative == M and not singular
    np.testing.assert_allclose(
        whole @ np.array(solutions).T, np.array([first, second]).T, atol=1e-9
    )
    assert run(Kkt(estimate, diagonal, 0 * jacobian, row_diagonal))[1]


@pytest.mark.parametrize("path", ["dense", "fixed-order", "pivoting"])
def test_a_fixed_variable_with_a_nan_slope_does_no_harm(path):
    problem = nf.CallbackProblem(
        lambda x: (x[0] - 2) ** 4 + (x[0] - 2 * x[1]) ** 2 + x[1] ** 2 / 2,
        np.zeros(3),
        lambda x: [4 * (x[0] - 2) ** 3 + 2 * (x[0] - 2 * x[1]), 9 * x[1] - 4 * x[0], np.nan],
        lower=[-9, -9, 0],
        upper=[1, 9, 0],
    )
    result = nf.solve(problem, linear_solver=path)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 4 / 9, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_both_engines_take_the_same_steps(path):
    problem = problems.load("HS71")
    eager = nf.solve(problem, linear_solver=path, **LIMITED)
    traced = nf.compile(problem, linear_solver=path, **LIMITED)()
    assert eager.success and traced.success and eager.nit == traced.nit
    assert jnp.allclose(traced.x, eager.x, atol=1e-8)


def test_memory_is_linear_in_n():
    n = 5000
    weights = np.linspace(1, 4, n)
    problem = nf.CallbackProblem(
        lambda x: weights @ x**2 / 2,
        np.zeros(n),
        lambda x: weights * x,
        lambda x: x[::2] + x[1::2],
        lambda x: np.ones(n),
        jacobian_pattern=(np.arange(n) // 2, np.arange(n)),
        row_lower=1,
    )
    tracemalloc.start()
    result = nf.solve(problem, history_bytes=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    expected = 1 - weights / np.repeat(weights[::2] + weights[1::2], 2)
    assert result.success and peak < 8 * n * 1000
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.slow
def test_the_hock_schittkowski_set():
    failed = []
    for name in problems.names("hs"):
        problem = as_callbacks(problems.load(name))
        result = nf.solve(replace(problem, hessian=None))
        verified = verify(problem, result.x, result.multipliers, result.bound_multipliers).verified
        assert verified or not result.success, name
        if not (verified and result.status <= nf.Status.ACCEPTABLE):
            failed.append(name)
    assert len(failed) <= 3, failed
