"""Enclosures hold every value on a cell, shrink as its square, and never hide a NaN."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlpfilter.jaxpr.enclosures import affine
from nlpfilter.jaxpr.intervals import Enclosable, NoEnclosure

MATRIX = np.random.default_rng(0).normal(size=(4, 3))
POWERS = np.array([[0, 1, 2], [3, 0, 1], [1, 1, 4]])
SMOOTH = {
    "products": lambda x: jnp.concatenate([MATRIX @ x, x @ MATRIX.T, jnp.outer(x, x).ravel()]),
    "matrices": lambda x: ((x * MATRIX).T @ (MATRIX + x) @ MATRIX.T).ravel(),
    "batched": lambda x: jnp.einsum("ij,ij->i", MATRIX - x, MATRIX) + x @ x,
    "monomials": lambda x: jnp.prod(x**POWERS, axis=1) + x**3 - x**2.0,
    "gaussians": lambda x: jnp.exp(-((x - MATRIX) ** 2).sum(1) / 3),
    "steps": lambda x: jnp.stack([jnp.tanh(x), jax.nn.sigmoid(3 * x), jnp.arctan(x)]).ravel(),
    "erf": lambda x: jax.scipy.special.erf(x) + jnp.expm1(x / 3),
    "waves": lambda x: jnp.append(jnp.sin(5 * x), jnp.cos(x[0] * x[1])),
    "hyperbolic": lambda x: jnp.append(jnp.sinh(x), jnp.cosh(x)),
    "quotients": lambda x: x / (1 + x @ x) + jax.lax.rsqrt(1 + x * x) + jnp.log1p(x**2),
    "powers": lambda x: (1 + x**2) ** x[::-1] + 2.0**x + jnp.log(2 + jnp.square(x)),
    "moves": lambda x: jnp.pad(x, 1).at[1].set(x[2])[np.array([4, 1, 2])] + jnp.cumsum(x),
    "constants": lambda x: jnp.linalg.inv(MATRIX[:3]) @ x + jnp.arange(3),
}
KINKED = {
    "cones": lambda x: (1 - jnp.linalg.norm(x - MATRIX, axis=1) / 20) ** 3 + jnp.sqrt(x @ x),
    "hinges": lambda x: jax.nn.relu(MATRIX @ x - 1) + abs(x).max() - x.min(),
    "clipped": lambda x: jnp.clip(x, -1, 0.5) + abs(x) ** 1.5 + jax.nn.softplus(x),
    "half open": lambda x: jnp.clip(x, np.array([0, -np.inf, -1]), np.inf),
    "jumps": lambda x: jnp.where((x > 0) & ~(x[0] >= 1), x**2, -x) + jnp.sign(x) + (x < 1),
    "flags": lambda x: jnp.where((x == 0) | (x < -1), 1, 2) * jnp.floor(x),
}


def on_cells(function, centres, edges):
    """`edges` has a matrix for each cell."""
    centre = centres.T[:, None]
    return Enclosable(function, 3).enclose(affine(centre, edges.transpose(1, 2, 0), 0 * centre))


@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_every_value_on_a_cell_is_enclosed(name):
    function, rng = (SMOOTH | KINKED)[name], np.random.default_rng(1)
    centres = rng.normal(size=(400, 3)) * rng.choice([0, 1, 2], (400, 1))
    edges = rng.normal(size=(400, 3, 3)) * 10 ** rng.uniform(-9, 0, (400, 1, 1)).clip(-8)
    edges[::2] = rng.normal(size=(200, 3, 3)) * 0.4
    found = on_cells(function, centres, edges)
    assert np.isfinite(found.error).all()
    places = np.clip(rng.uniform(-1.5, 1.5, (60, 3)), -1, 1)
    points = centres + np.einsum("cij,pj->pci", edges, places)
    both = jax.jit(jax.vmap(jax.vmap(lambda x: (function(x), Enclosable(function, 3)(x)))))
    values, own = (np.transpose(each, (2, 0, 1)) for each in both(points))
    assert np.allclose(values, own, rtol=1e-12, atol=1e-12)
    assert (abs(values - found.centre - places @ found.slopes) <= found.error).all()
    assert ((found.low <= values) & (values <= found.high)).all()


@pytest.mark.parametrize("name", SMOOTH)
def test_the_error_shrinks_as_the_square_of_the_cell(name):
    edges = np.eye(3) * np.array([1e-2, 1e-3])[:, None, None]
    error = on_cells(SMOOTH[name], np.array([[0.3, -0.7, 1.1]] * 2), edges).error
    assert (error[..., 1] <= error[..., 0] / 80 + 1e-9).all()


def test_rounding_goes_outward():
    points = np.random.default_rng(2).normal(size=(50, 3))
    formula = lambda x: (x[0] + 10**9) * x[1] - 10**9 * x[1] + x[2] / 3
    found = on_cells(formula, points, np.zeros((50, 3, 3)))
    for point, low, high in zip(points, found.low[0], found.high[0], strict=True):
        assert Fraction(low) < formula([*map(Fraction, point)]) < Fraction(high)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sqrt,
        jnp.log,
        lambda x: 1 / x,
        lambda x: x**-2,
        lambda x: jnp.exp(1e4 * x),
        lambda x: jnp.where(x > -0.05, jnp.sqrt(x), 0),
    ],
)
@pytest.mark.parametrize("after", [lambda y: jnp.clip(y, -1, 1), jnp.sin, lambda y: 0 * y])
def test_a_value_that_may_not_be_a_number_is_unknown(function, after):
    found = on_cells(lambda x: after(function(x)), np.full((1, 3), 0.1), 0.2 * np.eye(3)[None])
    assert np.isnan(found.centre + found.error).all()


def test_a_branch_that_is_not_taken_may_be_nan():
    function = lambda x: jnp.where(x > 0, jnp.log(x), x)
    found = on_cells(function, np.full((1, 3), -1.0), 0.5 * np.eye(3)[None])
    assert np.allclose(found.low, -1.5) and np.allclose(found.high, -0.5)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jnp.sort, "sort"),
        (jnp.tan, "tan"),
        (lambda x: x.astype(np.float32), "float32"),
        (lambda x: x[jnp.argmax(x)], "argmax"),
        (lambda x: x.astype(int), "integers"),
        (lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), "cond"),
    ],
)
def test_an_operation_without_a_rule_is_named(function, cause):
    with pytest.raises(NoEnclosure, match=cause):
        Enclosable(function, 3)


def test_a_later_change_of_the_users_array_changes_nothing():
    weights = np.ones(3)
    snapshot = Enclosable(lambda x: weights @ x, 3)
    weights[:] = 0
    assert snapshot(np.ones(3)) == 3
