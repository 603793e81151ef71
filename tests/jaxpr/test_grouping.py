"""Grouped loops against JAX's own values and derivatives of the loops as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nlpfilter as nf
from nlpfilter.derivatives.parts import Anatomy
from nlpfilter.jaxpr import grouping
from nlpfilter.jaxpr.compiler import run_once
from nlpfilter.jaxpr.program import Program

N = 12
DATA = np.random.default_rng(0).normal(size=(N, N))


@jax.custom_jvp
def with_doubled_slope(x):
    return x**2


with_doubled_slope.defjvp(lambda x, t: (x[0] ** 2, 4 * x[0] * t[0]))

TERMS = [
    lambda x, p, i: x[i] * x[i - 1] - i,
    lambda x, p, i: DATA[i] @ x * p[i],
    lambda x, p, i: (DATA @ x)[i] * x.sum(),
    lambda x, p, i: jnp.linalg.norm(jnp.array([x[i], 1.0, p[i]])),
    lambda x, p, i: jnp.where(x[i] > 1, x[i] ** 2.0, x[0] ** (0.5 * i)),
    lambda x, p, i: jax.nn.softplus(x[np.array([i, 3, i])]).prod(),
    lambda x, p, i: x.at[i].set(2.0).at[np.array([0, i])].add(x[i] ** 2)[i // 2] ** 2,
    lambda x, p, i: lax.dynamic_slice(x, (i,), (3,)) @ jnp.split(x, 4)[i % 4],
    lambda x, p, i: x[jnp.argmax(p[: i + 1])] * x.at[i + 6].get(mode="fill", fill_value=2.0),
    lambda x, p, i: lax.cond(x[i] > 1, lambda v: jnp.sqrt(v - 1), jnp.sin, x[i]),
    lambda x, p, i: with_doubled_slope(x[i]) + lax.stop_gradient(x[i]) * x[0],
    lambda x, p, i: lax.scan(lambda s, u: (jnp.sin(s) * u,) * 2, x[i], p[:3])[0],
    lambda x, p, i: jnp.linalg.solve(jnp.diag(x[i] + np.ones(2)), x[:2])[1],
    lambda x, p, i: 3.0 * i if i % 2 else jnp.unstack(x.reshape(3, 4), axis=1)[i % 4][1],
]


def looped(first, second):
    def model(x, p):
        total, rows = 1.0, jnp.zeros(N + 1)
        for i in range(N):
            total = total + first(x, p, i) if i % 3 else second(x, p, i) - total
            rows = rows.at[i].add(second(x, p, i)).at[i + 1].add(-x[i])
        return total, jnp.concatenate([rows, *(jnp.ravel(first(x, p, i)) for i in range(N))])

    return model


@pytest.mark.parametrize(
    "at", [*range(0, 14, 4), *(pytest.param(at, marks=pytest.mark.slow) for at in range(2, 14, 4))]
)
def test_values_and_slopes_are_kept(monkeypatch, at):
    monkeypatch.setattr(grouping, "_FEWEST_EQUATIONS", 0)
    monkeypatch.setattr(grouping, "_LEAST_GAIN", 1)
    x, p = np.random.default_rng(at).uniform(0.5, 1.5, (2, N))
    written = Program(looped(*TERMS[at : at + 2]), x, p)
    short = grouping.grouped(written)
    assert short is not written

    def slopes(program):
        values, backward = jax.vjp(lambda x: program(x, p), x)
        return values, backward(values)

    found, expected = (run_once(lambda each=each: slopes(each)) for each in (short, written))
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-10, atol=1e-12)


def chain(n):
    """Least squares from 2 with x[i] * x[i + 1] <= 1, and a linear block for each even variable."""
    curved = [nf.leq(lambda x, i=i: x[i] * x[i + 1], 1) for i in range(n - 1)]
    linear = [nf.eq(lambda x, i=i: 2 * x[i] - 1, 1) for i in range(0, n, 2)]
    cost = lambda x: sum((x[i] - 2) ** 2.0 for i in range(n))
    return nf.Problem(cost, np.zeros(n), constraints=curved + linear)


def test_the_length_does_not_grow_and_the_degrees_are_kept():
    short, long = (chain(n)._source._program.jaxpr for n in (40, 80))
    assert len(short.eqns) == len(long.eqns) < 40
    anatomy = Anatomy(long)
    assert [piece.linear for piece in anatomy.pieces] == [False, True]
    assert anatomy.objective_degree == 2


def test_many_blocks_are_solved():
    result = nf.solve(chain(40))
    assert result.success and result.derivatives == "JAX"
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_wrong_grouping_gives_way_to_the_loop(monkeypatch):
    monkeypatch.setattr(grouping, "_FEWEST_EQUATIONS", 0)
    monkeypatch.setattr(grouping, "_total", lambda stacks: [stacks[0][0]])
    result = nf.solve(chain(10))
    assert result.success and "a wrong value" in result.derivatives
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_an_infinite_slope_of_a_row_stays_out_of_the_gradient():
    def model(x):
        roots = [jnp.sqrt(x[i]) for i in range(160)]
        return sum(roots[1:]), jnp.stack(roots[:1])

    x = np.arange(160.0)
    short = grouping.grouped(Program(model, x))
    assert len(short.jaxpr.eqns) < 20
    assert np.isfinite(run_once(jax.grad(lambda x: short(x)[0]), x)).all()
