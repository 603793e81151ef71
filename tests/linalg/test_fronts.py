"""The multifrontal factorization, on matrices with trees, wide panels and pivots that fail."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from kkt_cases import HeavyAnalysis, pattern_of

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.interface import Kkt, Path
from nlpfilter.linalg.sparse import analysis as analysis_module
from nlpfilter.linalg.sparse.fronts import factorization, orders, plan, planner
from nlpfilter.linalg.sparse.fronts.factorization import Fronts
from nlpfilter.linalg.sparse.fronts.orders import Groups
from nlpfilter.linalg.sparse.fronts.plan import extents, make_plan, thread_count
from nlpfilter.linalg.sparse.symbolic import count_updates


def laplacian(points, dimensions):
    line = whole = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (points, points))
    for _ in range(dimensions - 1):
        whole = sp.kronsum(whole, line)
    return whole.toarray()


def sprinkled(rng, shape, density):
    return rng.normal(size=shape) * (rng.random(shape) < density)


def scattered(rng, n=150, m=70):
    """Indefinite, with hardly a diagonal."""
    lower = np.tril(sprinkled(rng, (n, n), 3 / n)) + np.eye(n, k=-1)
    return lower + lower.T, sprinkled(rng, (m, n), 3 / n) + np.eye(m, n)


def equations(rng):
    """Every pivot is 2 x 2."""
    jacobian = laplacian(12, 2) * rng.uniform(0.9, 1.1, (144, 144))
    return np.zeros((144, 144)), jacobian


def dense_rows(rng):
    return np.diag(rng.choice([-1.0, 1.0], 400)), rng.normal(size=(40, 400))


def full(rng):
    """One front that is high enough for BLAS's threads."""
    square = rng.normal(size=(400, 400))
    return square + square.T, rng.normal(size=(30, 400))


def islands(rng):
    hessians, jacobians = zip(*(scattered(rng, n, n // 3) for n in (2, 9, 30, 50)), strict=True)
    return sp.block_diag(hessians).toarray(), sp.block_diag(jacobians).toarray()


class Case:
    def __init__(self, hessian, jacobian):
        m, n = jacobian.shape
        self.analysis = HeavyAnalysis(pattern_of(jacobian), pattern_of(np.tril(hessian)))
        self.assembly = assembly = self.analysis.assembly
        lower = np.tril(hessian)
        kkt = Kkt(lower[lower != 0], np.zeros(n), jacobian[jacobian != 0], np.zeros(m))
        self.matrix = assembly.measure(EAGER, assembly.values(EAGER, kkt))
        self.whole = np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]])
        self.groups = Groups(assembly.whole, np.arange(n + m))

    def check(self, plan, threshold=1e-2):
        fronts, rhs = Fronts(plan), np.cos(np.arange(len(self.whole)))
        negative = fronts.factor(self.matrix.values, self.matrix.diagonal, threshold, len(rhs))
        assert negative == np.sum(np.linalg.eigvalsh(self.whole) < 0)
        solution = fronts.solve(rhs)
        assert abs(self.whole @ solution - rhs).max() < 1e-10 * abs(solution).max()
        return fronts


@pytest.fixture
def eager_threads(monkeypatch):
    monkeypatch.setattr(plan, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(plan, "_SUBTREES_FOR_EACH_THREAD", 2)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", [scattered, equations, dense_rows, full, islands])
def test_inertia_and_residual_in_every_order(eager_threads, kind, threads):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        case = Case(*kind(rng))
        size = case.assembly.size
        random_groups = Groups(case.assembly.whole, rng.integers(0, size, size))
        for order in (case.groups.by_degree, case.groups.by_dissection, random_groups.by_degree):
            case.check(make_plan(case.assembly, order(), threads))


def test_threads_change_no_bit(eager_threads):
    case = Case(np.eye(900), laplacian(30, 2))
    plans = [make_plan(case.assembly, case.groups.by_degree(), threads) for threads in (1, 2)]
    assert all(len(lane) for lane in plans[1].lanes) and len(plans[1].lanes) == 3
    np.testing.assert_array_equal(*(case.check(each).solve(np.ones(1800)) for each in plans))


def test_the_procedures_also_run_as_python_which_checks_their_indices(monkeypatch):
    class Interpreted:
        __getitem__ = staticmethod(lambda procedure: procedure)

    for module in (factorization, orders, plan, planner):
        monkeypatch.setattr(module, "NATIVE", Interpreted())
    case = Case(*scattered(np.random.default_rng(0), 70, 30))
    case.check(planner.Planner(case.assembly, case.groups.by_degree()).plan_for(case.matrix, True))


def test_the_room_grows_for_pivots_that_are_put_off():
    case = Case(*equations(np.random.default_rng(0)))
    order = case.groups.by_degree()
    assert case.check(make_plan(case.assembly, order, 1))._slack > 1


def test_pairs_leave_no_pivot_of_a_differential_equation_to_be_put_off():
    case = Case(*equations(np.random.default_rng(0)))
    paired = planner.Planner(case.assembly, case.groups.by_degree()).plan_for(case.matrix, False)
    factors = case.check(paired)._factors
    np.testing.assert_array_equal(factors.taken, extents(paired.tree)[0])


def test_counts_agree_with_a_dense_factor():
    matrix = laplacian(9, 2)
    order, parents, lengths = Case(matrix, np.zeros((0, 81))).groups.by_dissection()
    below = np.tril(np.linalg.cholesky(matrix[np.ix_(order, order)]), -1) != 0
    np.testing.assert_array_equal(lengths, below.sum(axis=0))
    np.testing.assert_array_equal(parents[:-1], below.argmax(axis=0)[:-1])


@pytest.mark.parametrize("has_metis", [True, False])
def test_dissection_fills_a_cube_less_than_minimum_degree(monkeypatch, has_metis):
    if has_metis:
        pytest.importorskip("pymetis")
    else:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    groups = Groups(pattern_of(laplacian(15, 3)), np.arange(15**3))
    assert count_updates(groups.by_dissection().lengths) < count_updates(groups.by_degree().lengths)


def test_the_complements_of_dense_rows_are_not_all_kept_at_once():
    case = Case(np.eye(2000), np.ones((60, 2000)))
    made = make_plan(case.assembly, case.groups.by_degree(), 1)
    assert made.tree.fronts < 100
    assert made.block_room <= 2 * 61**2


@pytest.mark.parametrize(("shift", "definite"), [(0.0, True), (-1.0, False)])
def test_without_rows_it_tells_whether_the_matrix_is_definite(shift, definite):
    case = Case(laplacian(20, 2) + shift * np.eye(400), np.zeros((0, 400)))
    found = case.analysis.pivoting().factor(case.matrix, np.ones(400))
    assert not found.singular
    assert (found.negative == 0) == definite
    assert np.allclose(case.whole @ found.solution, 1.0) == definite


@pytest.mark.parametrize(("limit", "most"), [("1", 1), ("", 8), ("many", 8), ("0", 8)])
def test_the_threads_of_blas_limit_ours(monkeypatch, limit, most):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert 1 <= thread_count() <= most


def test_solve_and_compile_reach_the_fronts(monkeypatch):
    problem = nf.problems.load("pde", grid=13)
    expected = nf.solve(problem, linear_solver="dense")
    for limit in ("_HEAVY", "_FOR_EACH_ROW", "_MOST_FOR_TILES"):
        monkeypatch.setattr(analysis_module, limit, 0)
    calls, factor = [], Fronts.factor
    monkeypatch.setattr(Fronts, "factor", lambda *given: calls.append(1) or factor(*given))
    eager = nf.solve(problem)
    assert eager.history[-1].linear_solver == Path.PIVOTING
    for result in (eager, nf.compile(problem)()):
        assert (result.status, result.nit) == (nf.Status.SOLVED, expected.nit)
        np.testing.assert_allclose(result.x["control"], expected.x["control"], atol=1e-6)
    assert len(calls) >= 2 * expected.nit
