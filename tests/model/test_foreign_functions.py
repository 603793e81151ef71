"""Functions that use what JAX alone cannot: SciPy's sparse matrices, and reverse-only rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import sparse
from scipy.sparse.linalg import spsolve

import nlpfilter as nf

DENSE = np.array([[2.0, 0, 1], [0, 3, 0], [1, 0, 0], [0, -1, 4]])
FIT = np.linalg.lstsq(DENSE, np.ones(4), rcond=None)[0]


def fit(product, x0=(0, 0, 0)):
    return nf.Problem(lambda x: ((product(x) - 1) ** 2).sum(), x0)


@pytest.mark.parametrize(
    "product",
    [
        lambda x: sparse.csr_matrix(DENSE) @ x,
        lambda x: sparse.csc_matrix(DENSE) * x,
        lambda x: sparse.coo_array(DENSE).dot(x),
        lambda x: x @ sparse.coo_array(DENSE).T,
        lambda x: sparse.dia_array(DENSE) @ jnp.stack([x, x], axis=1),
        lambda x: jnp.stack([x, x]) * sparse.lil_matrix(DENSE.T),
        jax.jit(lambda x: sparse.dok_array(DENSE.astype(int)) @ x),
    ],
)
def test_products_with_sparse_matrices_are_traced(product):
    own = sparse.csr_array.__matmul__
    assert nf.solve(fit(product)).x == pytest.approx(FIT)
    assert sparse.csr_array.__matmul__ is own


def test_a_large_sparse_matrix_keeps_the_derivatives_sparse():
    n = 20_000
    matrix = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    found = nf.minimize(lambda x: ((matrix @ x - 1) ** 2).sum(), np.zeros(n))
    assert found.derivatives == "JAX" and abs(matrix @ found.x - 1).max() < 1e-8


@pytest.mark.parametrize(
    "use",
    [
        lambda A, x: jnp.dot(A, x),
        lambda A, x: A * x,
        lambda A, x: spsolve(A[:3], x),
    ],
)
def test_any_other_use_names_the_matrix_and_a_remedy(use):
    with pytest.raises(TypeError, match=r"csr_array of shape \([34], 3\).*A @ x.*toarray"):
        fit(lambda x: use(sparse.csr_array(DENSE), x))


def test_a_sparse_matrix_is_refused_as_params_or_with_the_wrong_shape():
    with pytest.raises(TypeError, match=r"params is a sparse csr_array; .* close over it"):
        nf.Problem(lambda x, A: (A @ x).sum(), np.zeros(3), params=sparse.csr_array(DENSE))
    with pytest.raises(ValueError, match=r"shape \(4, 3\) cannot multiply shape \(4,\)"):
        fit(lambda x: sparse.csr_array(DENSE) @ x, np.zeros(4))


@pytest.mark.slow
def test_a_fit_through_odeint():
    times = np.linspace(0, 2, 10)
    decay = lambda p: odeint(lambda y, t, k: -k * y, p[0], times, p[1])
    result = nf.solve(lambda p: ((decay(p) - 2 * np.exp(-0.7 * times)) ** 2).sum(), [1, 1])
    assert result.success and result.x == pytest.approx([2, 0.7], abs=1e-6)


def test_a_reverse_rule_may_index_a_constant_inside_a_loop():
    def backward(kept, cotangent):
        x, weights = kept
        return cotangent * jax.lax.map(lambda i: 2 * weights[i] * x[i], jnp.arange(3)), None

    squares = jax.custom_vjp(lambda x, weights: weights @ x**2)
    squares.defvjp(lambda x, weights: (weights @ x**2, (x, weights)), backward)
    weights = jnp.array([1.0, 2.0, 3.0])
    assert nf.solve(lambda x: squares(x - 1, weights), np.zeros(3)).x == pytest.approx(1)


def test_a_gradient_from_a_callback_gets_limited_memory():
    def outside(function, x, shape):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(shape, float), x)

    cost = jax.custom_vjp(lambda x: outside(lambda x: np.cosh(x - 1).sum(), x, ()))
    slope = lambda x, cotangent: (cotangent * outside(lambda x: np.sinh(x - 1), x, x.shape),)
    cost.defvjp(lambda x: (cost(x), x), slope)
    result = nf.solve(cost, np.zeros(3))
    assert result.x == pytest.approx(1) and "limited-memory" in result.derivatives
