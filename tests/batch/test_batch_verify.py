"""The independent check, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.batch import verify
from nlpfilter.model.as_callbacks import as_callbacks, is_large, with_patterns
from nlpfilter.model.callbacks import CallbackProblem

# The least of |x - (2, 2)|^2 with x0 + x1 <= 2 and x0 <= 0.5 is at (0.5, 1.5), with y = 1, z0 = 2.
X, Y, Z = np.array([0.5, 1.5]), np.array([1.0]), np.array([2.0, 0.0])


def corner(**derivatives):
    return CallbackProblem(
        lambda x: ((x - 2) ** 2).sum(),
        [0.0, 0.0],
        constraints=lambda x: x.sum(keepdims=True),
        row_upper=[2],
        upper=[0.5, 1e20],
        **derivatives,
    )


EXACT = corner(gradient=lambda x: 2 * (x - 2), jacobian=lambda x: np.ones((1, 2)))


def test_a_solution_passes_with_any_kind_of_derivative():
    repeated = corner(jacobian=lambda x: [1, 0.5, 0.5], jacobian_pattern=([0, 0, 0], [0, 1, 1]))
    assert verify(EXACT, X, Y, Z) == (0, 0, 0)
    assert verify(corner(), X, Y, Z).verified
    assert verify(repeated, X, Y, Z).verified


def test_each_error_has_its_closed_form():
    assert verify(EXACT, [0.5, 1.7], Y, Z).violation == pytest.approx(0.2 / 2)
    assert verify(EXACT, X, [1.3], Z).stationarity == pytest.approx(0.3 / 3)
    assert verify(EXACT, [0.5, 1.25], Y, Z).complementarity == pytest.approx(0.25 / 3)
    assert verify(EXACT, [0.5, 1.7], Y, Z).complementarity == 0


def test_a_multiplier_of_the_wrong_sign_fails_though_it_is_stationary():
    uphill = CallbackProblem(lambda x: x[0], [0.0], gradient=np.ones_like, upper=1)
    assert verify(uphill, [1.0], [], [-1.0]) == (0, 0, 1)


def test_nan_never_passes_and_fixed_variables_need_no_stationarity():
    assert not verify(EXACT, [np.nan, 1.5], Y, Z).verified
    assert not verify(EXACT, X, [np.nan], Z).verified
    fixed = CallbackProblem(lambda x: x[0], [0.0], gradient=np.ones_like, lower=1, upper=1)
    assert verify(fixed, [1.0], [], [0.0]).verified


def test_a_wrong_size_is_named():
    with pytest.raises(ValueError, match="multipliers has 2 entries"):
        verify(EXACT, X, [1, 1], Z)


def test_pytrees_and_parameters():
    problem = nf.Problem(
        lambda x, p: (x["a"] - p) ** 2 + (x["b"] - p) ** 2,
        {"a": 0.0, "b": 0.0},
        constraints=[nf.leq(lambda x, p: x["a"] + x["b"], lambda p: p)],
        upper={"a": 0.5, "b": None},
        params=2.0,
    )
    assert verify(problem, {"a": 0.5, "b": 1.5}, (1.0,), {"a": 2.0, "b": 0.0}) == (0, 0, 0)


def test_large_problems_get_the_same_errors_and_derivatives_without_dense_matrices():
    random, n = np.random.default_rng(0), 120
    chain = nf.eq(lambda x: x[1:] ** 2 - 5 * x[:-1])
    problem = nf.Problem(lambda x: jnp.sum(x**3), np.ones(n), constraints=[chain], lower=-1)
    assert is_large(problem)
    x, y, z = random.normal(size=n), 9 * random.normal(size=n - 1), random.normal(size=n)
    dense, sparse = as_callbacks(problem), with_patterns(problem)
    assert verify(problem, x, y, z) == pytest.approx(verify(dense, x, y, z))
    assert verify(sparse, x, y, z) == pytest.approx(verify(dense, x, y, z))
    expected = np.asarray(dense.hessian(x, y, 2.0))[sparse.hessian_pattern]
    assert sparse.hessian(x, y, 2.0) == pytest.approx(expected)
