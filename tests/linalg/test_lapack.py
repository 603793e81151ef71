"""LAPACK's two factorizations, at a size where Cholesky's is tried first."""

import numpy as np
import pytest

from nlpfilter.linalg.dense import lapack


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("negative", [0, 1, 20])
def test_inertia_and_solutions_with_a_positive_diagonal(negative, order):
    rng = np.random.default_rng(negative)
    basis = np.linalg.qr(rng.normal(size=(220, 220)))[0]
    matrix = basis * np.where(np.arange(220) < negative, -0.5, 2.0) @ basis.T
    assert matrix.diagonal().min() > 0
    factors, found = lapack.factor(matrix.copy(order))
    assert found == negative
    for rhs in (rng.normal(size=220), rng.normal(size=(220, 3))):
        np.testing.assert_allclose(matrix @ lapack.solve(factors, rhs.copy()), rhs, atol=1e-11)


def test_a_value_that_is_no_number_reaches_the_solution():
    matrix = np.eye(220)
    matrix[3, 7] = matrix[7, 3] = np.nan
    assert np.isnan(lapack.solve(lapack.factor(matrix)[0], np.ones(220))).any()
