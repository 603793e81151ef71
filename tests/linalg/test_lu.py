"""LU on each of its paths, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.choice import Request
from nlpfilter.linalg.interface import Path
from nlpfilter.linalg.lu import Lu
from nlpfilter.native.routine import Routine


@pytest.mark.parametrize(
    ("engine", "choice", "path"),
    [
        (EAGER, "dense", Path.DENSE),
        (EAGER, "sparse", Path.PIVOTING),
        (TRACED, "dense", Path.DENSE),
        (TRACED, "fixed-order", Path.FIXED_ORDER),
        (TRACED, "pivoting", Path.PIVOTING),
    ],
)
def test_it_solves_and_knows_a_singular_matrix(engine, choice, path):
    random, size = np.random.default_rng(0), 50
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 0.08)
    diagonal, rhs = 10 ** random.uniform(0, 12, size), random.normal(size=size)
    rows, columns = np.nonzero(matrix)
    lu, request = Lu(rows, columns, np.ones(size)), Request(choice, 2**30, True, engine.traced)
    solve = lambda entries, diagonal: lu.solve(engine, request, entries, diagonal, rhs)
    if engine.traced:
        solve = Routine(solve, matrix[rows, columns], diagonal)
    found = solve(matrix[rows, columns], diagonal)
    assert not found.singular and found.path == path
    assert_allclose(found.solution, np.linalg.solve(matrix + np.diag(diagonal), rhs), rtol=1e-7)
    with np.errstate(all="ignore"):
        assert solve(
            matrix[rows, columns] * (rows != 3), diagonal * (np.arange(size) != 3)
        ).singular
