"""The dense solver eliminates once the block that no iteration changes."""

import kkt_cases as cases
import numpy as np
import pytest

from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.dense import lapack
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.linalg.interface import Kkt

N, EQUALITIES, INEQUALITIES = 170, 20, 30
M = EQUALITIES + INEQUALITIES


@pytest.fixture
def sizes(monkeypatch):
    """The size of each matrix that LAPACK is given."""
    seen, factor = [], lapack.factor
    monkeypatch.setattr(lapack, "factor", lambda matrix: seen.append(len(matrix)) or factor(matrix))
    return seen


def solve_in_turn(curvatures, shifts):
    """Factor one matrix for each shift of the Hessian, and check it against NumPy."""
    rng = np.random.default_rng(0)
    solver, jacobian = DenseSolver(EAGER, N, M), rng.normal(size=(M, N))
    for shift in shifts:
        row_diagonal = np.append(np.zeros(EQUALITIES), 10 ** rng.uniform(-6, 3, INEQUALITIES))
        matrix = Kkt(np.diag(curvatures), np.full(N, shift), jacobian, row_diagonal)
        whole, rhs = cases.whole(matrix), rng.normal(size=N + M)
        found = solver.factor(matrix, rhs)
        assert not found.singular
        assert found.negative == np.sum(np.linalg.eigvalsh(whole) < 0)
        np.testing.assert_allclose(whole @ solver.solve(found.factor, rhs), rhs, atol=1e-7)


@pytest.mark.parametrize("least_curvature", [1.0, -0.5])
def test_only_the_changing_block_is_factored_again(sizes, least_curvature):
    solve_in_turn(np.linspace(least_curvature, 2, N), [0.0, 0.0, 0.0, 0.1, 0.0])
    few = INEQUALITIES
    assert sizes == [N + M, N + EQUALITIES, few, few, N + M, few]


def test_a_singular_constant_block_is_given_up_after_one_try(sizes):
    solve_in_turn(1.0 * (np.arange(N) >= EQUALITIES + 5), [0.0] * 4)
    assert sizes == [N + M, N + EQUALITIES, INEQUALITIES, N + M, N + M, N + M]
