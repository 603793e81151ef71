"""Updated factors against fresh ones and against eigenvalues."""

import kkt_cases as cases
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER
from nlpfilter.interfaces.qp import quadratic_program
from nlpfilter.linalg.dense import lapack
from nlpfilter.linalg.dense.product_form import Base
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.linalg.interface import Kkt, Path


def base_of(matrix):
    return Base(matrix, lapack.factor_equilibrated(matrix, np.sqrt(abs(matrix).sum(axis=1)))[0])


@pytest.mark.parametrize("rank", [0, 1, 9])
@pytest.mark.parametrize(("size", "definite"), [(40, False), (129, False), (210, True)])
def test_the_update_is_exact_and_has_the_inertia(size, definite, rank):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        root, units = rng.normal(size=(size, size)), 10 ** rng.uniform(-3, 3, size)
        old = root @ root.T / size + np.eye(size) if definite else root + root.T
        change = np.zeros(size)
        change[rng.choice(size, rank, replace=False)] = rng.choice([-30.0, 30.0], rank)
        new, scale = old + np.diag(change), np.outer(units, units)
        factors, negative = base_of(old * scale).updated(new * scale)
        assert factors.rank == rank
        assert negative == np.sum(np.linalg.eigvalsh(new) < 0)
        x = rng.normal(size=size)
        np.testing.assert_allclose(factors.solve(units * (new @ x)) * units, x, atol=1e-6)


def test_small_changes_are_left_out_and_others_refused():
    base = base_of(np.eye(20))
    assert base.updated(np.diag(np.r_[5.0, 1.5, np.full(18, 1.001)]))[0].rank == 2
    assert base.updated(2 * np.eye(20)) is None
    assert base.updated(np.eye(20) + 1e-9 * np.eye(20)[::-1]) is None
    assert base.updated(np.eye(19)) is None


@pytest.mark.parametrize("least", [1e-3, -1e-3, 1e-7, -1e-7])
def test_entries_that_were_left_out_do_not_hide_the_inertia(least):
    """One large change takes an eigenvalue to nearly zero, and many small ones take it across."""
    for seed in range(20):
        rng, n = np.random.default_rng(seed), 30
        root = rng.normal(size=(n, n))
        hessian, rhs = root @ root.T / n + np.eye(n), rng.normal(size=n)
        change = -np.eye(n)[0] * (1 - least) / np.linalg.inv(hessian)[0, 0]
        change[1:] = -np.sign(least) * 8e-3
        solver = DenseSolver(EAGER, n, 0, "product-form")
        for diagonal in (np.zeros(n), change):
            found = solver.factor(Kkt(hessian, diagonal, np.zeros((0, n)), np.zeros(0)), rhs)
        assert found.negative == np.sum(np.linalg.eigvalsh(hessian + np.diag(change)) < 0)


def program(seed, n, equalities, inequalities):
    """Most inequalities are active; without any, there are bounds, of which few are."""
    rng = np.random.default_rng(seed)
    root, x = rng.normal(size=(n, n)), rng.normal(size=n)
    Q = root @ root.T / n + np.eye(n)
    A = rng.normal(size=(equalities, n))
    D = rng.normal(size=(inequalities, n)) / n**0.5 if inequalities else np.eye(n)
    active, sizes = rng.random(len(D)) < (0.9 if inequalities else 0.1), rng.uniform(0.1, 3, len(D))
    c, e = D.T @ (sizes * active) - Q @ x, D @ x - sizes * ~active
    limits = {"D": D, "e": e} if inequalities else {"lower": e}
    return quadratic_program(Q, c, **limits, **({"A": A, "b": A @ x} if equalities else {})), x


@pytest.mark.parametrize("strategy", ["mehrotra", "monotone"])
@pytest.mark.parametrize("shape", [(40, 5, 0), (210, 0, 0), (150, 10, 70)])
def test_the_steps_of_a_solve_are_those_of_fresh_factors(monkeypatch, shape, strategy):
    factor, solve, latest = DenseSolver.factor, DenseSolver.solve, []

    def compare(step, rhs):
        fresh = lapack.factor_equilibrated(*latest)[0].solve(rhs)
        assert abs(step - fresh).max() <= 1e-8 * abs(fresh).max()
        return step

    def checked_factor(solver, matrix, rhs):
        found, whole = factor(solver, matrix, rhs), cases.whole(matrix)
        latest[:] = whole, np.sqrt(abs(whole).max(axis=1))
        compare(found.solution, rhs)
        return found

    monkeypatch.setattr(DenseSolver, "factor", checked_factor)
    monkeypatch.setattr(DenseSolver, "solve", lambda *given: compare(solve(*given), given[-1]))
    problem, x = program(0, *shape)
    result = nf.solve(problem, linear_solver="product-form", mu_strategy=strategy, tol=1e-10)
    assert result.success
    np.testing.assert_allclose(result.x, x, atol=1e-7)
    assert Path.PRODUCT_FORM in [record.linear_solver for record in result.history]
