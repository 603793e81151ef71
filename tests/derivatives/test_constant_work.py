"""Work on the data alone is done once, and unit vectors pick columns. Against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.derivatives.modes import pullback, pushforward
from nlpfilter.jaxpr.equations import aval, nested_equations, primitives
from nlpfilter.jaxpr.invariants import given, invariants
from nlpfilter.jaxpr.units import at_unit

RANDOM = np.random.default_rng(0)
A, X = RANDOM.normal(size=(9, 6)), RANDOM.normal(size=12)
TALL, TARGETS = RANDOM.normal(size=(300, 40)), RANDOM.normal(size=(2, 300))


@pytest.mark.parametrize(
    ("function", "mode", "picks"),
    [
        (lambda x: jnp.sin(A @ (x[3:9] / 2) + x[0]), pushforward, True),
        (lambda x: jax.jit(lambda w: A @ -w)(x.reshape(2, 6).T).ravel(), pushforward, True),
        (
            lambda x: jnp.einsum("bi,bij->bj", x.reshape(2, 6), jnp.stack([A.T, A.T**2])).ravel(),
            pushforward,
            True,
        ),
        (lambda x: jnp.concatenate([x[:2], jnp.exp(A @ x[:6])]), pullback, True),
        (lambda x: A @ jnp.broadcast_to(x[0], (6,)), pushforward, False),
        (lambda x: A @ (x[:6] + x[1:7]), pushforward, False),
    ],
)
def test_unit_vectors_give_the_jacobian(function, mode, picks):
    expected = jax.jit(jax.jacfwd(function))(X)
    expected = expected if mode is pullback else expected.T
    whole = lambda x: jax.vmap(at_unit(mode(function, x), len(expected)))(jnp.arange(len(expected)))
    np.testing.assert_allclose(jax.jit(whole)(X), expected, atol=1e-12)
    equations = nested_equations(jax.make_jaxpr(whole)(X).jaxpr.eqns)
    *_, last = (eqn for eqn in equations if eqn.primitive.name == "dot_general")
    (summed,) = last.params["dimension_numbers"][0][0]
    assert (aval(last.invars[0]).shape[summed] == 1) == picks


def whitened(x, p):
    """Least at the least-squares solution."""
    gram = p["a"].T @ p["a"]
    gap = jnp.linalg.cholesky(gram).T @ (x - jnp.linalg.solve(gram, p["a"].T @ p["b"]))
    return jnp.cosh(gap / 20).sum()


def test_only_the_work_on_x_is_left():
    jaxpr = jax.make_jaxpr(whitened)(np.zeros(40), {"a": TALL, "b": TARGETS[0]}).jaxpr
    rest = given(jaxpr, invariants(jaxpr))
    assert {"cholesky", "lu"} <= primitives(jaxpr) - primitives(rest)
    assert [eqn.primitive.name for eqn in rest.eqns].count("dot_general") == 1


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_new_data_are_prepared_anew(compiled):
    problem = nf.Problem(whitened, np.zeros(40), params={"a": TALL, "b": TARGETS[0]})
    solver = nf.compile(problem) if compiled else lambda **given: nf.solve(problem, **given)
    for a, b in (TALL, TARGETS[0]), (TALL[::-1] + 0.1, TARGETS[1]):
        result = solver(params={"a": a, "b": b})
        assert result.derivatives == "JAX"
        np.testing.assert_allclose(result.x, np.linalg.lstsq(a, b)[0], atol=1e-7)
    if compiled:
        slope = jax.grad(lambda b: solver(params={"a": TALL, "b": b}).x[0])(TARGETS[0])
        np.testing.assert_allclose(slope, np.linalg.pinv(TALL)[0], atol=1e-7)
