"""Quadratic programs against their optimality conditions, and against SciPy's LP solver."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import nlpfilter as nf
from nlpfilter.interfaces.qp import read_folder
from nlpfilter.linalg.interface import Path


def planted(seed, n=8, density=1.0):
    """A convex program that is built around its solution and multipliers."""
    random = np.random.default_rng(seed)
    draw = lambda rows: random.normal(size=(rows, n)) * (random.random((rows, n)) < density)
    root, A, D = draw(n), draw(2) + np.eye(2, n, 2), draw(3) + np.eye(3, n, 4)
    Q, x = root.T @ root + np.eye(n), random.normal(size=n)
    y, w, z = random.normal(size=2), np.array([-1.5, 0, 0]), np.eye(n)[0] - np.eye(n)[1]
    data = {
        "Q": Q,
        "c": -(Q @ x + A.T @ y + D.T @ w + z),
        "A": A,
        "b": A @ x,
        "D": D,
        "e": D @ x - [0, 1, np.inf],
        "lower": np.where(z < 0, x, -np.inf),
        "upper": np.where(z > 0, x, np.inf),
    }
    return data, (x, y, w, z)


def assert_solution(result, solution):
    assert result.success
    found = result.x, *result.multipliers, result.bound_multipliers
    np.testing.assert_allclose(np.hstack(found), np.hstack(solution), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_dense_programs(seed):
    data, solution = planted(seed)
    assert_solution(nf.solve(nf.quadratic_program(**data)), solution)


def test_a_sparse_program():
    data, solution = planted(0, n=300, density=0.005)
    forms = {"Q": sparse.csc_matrix, "A": sparse.coo_array, "D": sparse.lil_array}
    data |= {name: form(data[name]) for name, form in forms.items()}
    result = nf.solve(nf.quadratic_program(**data))
    assert_solution(result, solution)
    assert result.history[-1].linear_solver != Path.DENSE


def test_a_linear_program_matches_linprog():
    random = np.random.default_rng(0)
    c, D = random.normal(size=6), random.normal(size=(4, 6))
    result = nf.solve(nf.quadratic_program(None, c, D=D, e=-1, lower=-2, upper=2))
    assert result.fun == pytest.approx(optimize.linprog(c, -D, np.ones(4), bounds=(-2, 2)).fun)


@pytest.mark.slow
def test_a_compiled_program_takes_new_vectors():
    problem = nf.quadratic_program(np.diag([1.0, 3.0]), A=[1, 1], b=1)
    solver = nf.compile(problem)
    found = jax.vmap(lambda b: solver(params=problem.params | {"b": b}).x)(np.array([[4.0], [8.0]]))
    np.testing.assert_allclose(found, [[3, 1], [6, 2]], atol=1e-8)


def test_a_folder(tmp_path):
    data, solution = planted(5)
    for name, values in data.items():
        np.savetxt(tmp_path / f"{name}.csv", values, delimiter=",")
    assert_solution(nf.solve(read_folder(tmp_path)), solution)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"Q": sparse.triu(np.ones((8, 8)))}, ValueError, "Q is not symmetric"),
        ({"Q": np.ones((8, 7))}, ValueError, "Q must be square"),
        ({"Q": sparse.eye(8) * np.nan}, ValueError, r"Q\[0, 0\] is nan"),
        ({"Q": np.eye(8) * 1j}, TypeError, "complex"),
        ({"c": np.ones(7)}, ValueError, r"c has shape \(7,\), but Q has 8 variables"),
        ({"c": np.inf}, ValueError, r"c\[0\] is infinite"),
        ({"A": np.ones((8, 2))}, ValueError, "A has 2 columns"),
        ({"b": [1.0]}, ValueError, "but A has 2 rows"),
        ({"e": None}, TypeError, "D and e go together"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        nf.quadratic_program(**planted(0)[0] | change)
