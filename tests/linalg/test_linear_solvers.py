"""The contract of `LinearSolver`, for every solver on both engines."""

from concurrent.futures import ThreadPoolExecutor

import jax
import kkt_cases as cases
import numpy as np
import pytest
from kkt_cases import M, N

from nlpfilter.linalg.interface import Kkt, Path

SEEDS = range(12)
PATHS = {
    "dense": {Path.DENSE},
    "product-form": {Path.DENSE, Path.PRODUCT_FORM},
    "fixed-order": {Path.FIXED_ORDER},
    "pivoting": {Path.PIVOTING},
    "auto": {Path.FIXED_ORDER, Path.PIVOTING},
    "auto by fronts": {Path.PIVOTING},
    "fixed-order by fronts": {Path.FIXED_ORDER},
}

SOLVERS = [(engine, choice) for engine in ("eager", "traced") for choice in PATHS]
SOLVERS.remove(("traced", "fixed-order by fronts"))
SOLVERS.remove(("traced", "product-form"))

pytestmark = pytest.mark.parametrize(("engine", "choice"), SOLVERS)


class Case:
    """A matrix with two known solutions, handed over in units that span `decades` either way."""

    def __init__(self, kind, seed, decades=0):
        rng = np.random.default_rng(seed)
        matrix = kind(rng)
        whole = cases.whole(matrix)
        self.units = 10 ** rng.uniform(-decades, decades, N + M)
        self.sizes = np.sqrt(np.maximum(abs(whole.diagonal()), 1))
        self.solutions = rng.normal(size=(2, N + M)) / self.sizes
        self.negative = np.sum(np.linalg.eigvalsh(whole / np.outer(self.sizes, self.sizes)) < 0)
        self.arguments = cases.rescaled(matrix, self.units), *(self.solutions @ whole * self.units)

    def error(self, outcome):
        found = np.array([outcome.solution, outcome.second_solution]) * self.units
        return abs((found - self.solutions) * self.sizes).max()


@pytest.mark.parametrize("decades", [0, 3, 8])
@pytest.mark.parametrize("kind", [cases.convex, cases.nonconvex, cases.linear, cases.near_solution])
def test_gives_the_inertia_and_the_step(engine, choice, kind, decades):
    # Only the fixed order, left without its fallback, may give up on a regular matrix. At three
    # decades it does so for one in a hundred, and round-off decides which.
    allowed = {0: 0, 3: 1, 8: len(SEEDS)}[decades] if choice.startswith("fixed-order") else 0
    for seed in SEEDS:
        case = Case(kind, seed, decades)
        outcome = cases.shared_solver(engine, choice)(*case.arguments)
        assert int(outcome.path) in PATHS[choice]
        if outcome.singular:
            allowed -= 1
            assert allowed >= 0
            continue
        assert outcome.negative == case.negative
        if case.negative == M:
            assert case.error(outcome) < 1e-5


@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize("kind", [cases.dependent_rows, cases.empty_row, cases.flat])
def test_notices_a_singular_matrix_even_if_the_equations_have_a_solution(
    engine, choice, kind, decades
):
    for seed in SEEDS:
        assert cases.shared_solver(engine, choice)(*Case(kind, seed, decades).arguments).singular


@pytest.mark.parametrize("shift", [1e-6, 1e-10])
def test_a_shift_of_the_rows_cures_their_dependence(engine, choice, shift):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        matrix = cases.dependent_rows(rng)
        matrix = matrix._replace(row_diagonal=matrix.row_diagonal + shift)
        rhs = rng.normal(size=N + M)
        outcome = cases.shared_solver(engine, choice)(matrix, rhs, rhs)
        assert not outcome.singular
        assert outcome.negative == M
        expected = np.linalg.solve(cases.whole(matrix), rhs)
        assert abs(outcome.solution - expected).max() < 1e-3 * abs(expected).max()


@pytest.mark.parametrize("curvature", [1e-4, 1e-7, 1e-9, 1e-11])
def test_regularization_does_not_hide_slight_negative_curvature(engine, choice, curvature):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        # The only direction that the rows and the stiff variables leave free curves down.
        diagonal = np.where(np.arange(N) <= M, 0.0, 1e3)
        hessian = -curvature * np.diag(cases.HESSIAN_MASK.diagonal() & (np.arange(N) <= M))
        matrix = Kkt(hessian, diagonal, cases.convex(rng).jacobian, np.zeros(M))
        rhs = cases.whole(matrix) @ rng.normal(size=N + M)
        outcome = cases.shared_solver(engine, choice)(matrix, rhs, rhs)
        if outcome.singular:
            assert choice.startswith("fixed-order")
        else:
            assert outcome.negative == M + 1


def test_a_plainly_wrong_inertia_needs_no_fallback(engine, choice):
    wrong = [case for seed in SEEDS if (case := Case(cases.nonconvex, seed)).negative > M]
    assert wrong
    first = Path.PRODUCT_FORM if choice == "product-form" else min(PATHS[choice])
    for case in wrong:
        assert int(cases.shared_solver(engine, choice)(*case.arguments).path) == first


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_singular_and_leaves_no_trace(engine, choice, value):
    solver, case = cases.shared_solver(engine, choice), Case(cases.convex, 0)
    before = solver(*case.arguments)
    matrix, *rhs = Case(cases.convex, 1).arguments
    matrix.jacobian[0, 0] = value
    assert solver(matrix, *rhs).singular
    np.testing.assert_array_equal(solver(*case.arguments).solution, before.solution)


def test_a_zero_right_hand_side_gives_a_zero_step(engine, choice):
    zero = np.zeros(N + M)
    outcome = cases.shared_solver(engine, choice)(Case(cases.convex, 0).arguments[0], zero, zero)
    assert not outcome.singular
    assert not np.any(outcome.solution)
    assert not np.any(outcome.second_solution)


def test_threads_and_order_do_not_change_a_bit(engine, choice):
    solver = cases.shared_solver(engine, choice)
    kinds = [cases.convex, cases.near_solution, cases.dependent_rows, cases.linear]
    tasks = [Case(kind, seed, 8).arguments for seed in range(8) for kind in kinds]
    alone = [solver(*task) for task in tasks]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda task: solver(*task), tasks[::-1]))[::-1]
    jax.tree.map(np.testing.assert_array_equal, alone, together)
