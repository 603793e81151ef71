"""What the tests of `solve` and `compile` share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.batch import verify

HS71_MINIMUM = 17.0140173


def eager(problem, **options):
    return nf.solve(problem, **options)


def traced(problem, **options):
    return nf.compile(problem, **options)()


both_engines = pytest.mark.parametrize("run", [eager, pytest.param(traced, marks=pytest.mark.slow)])


def rosenbrock(x):
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def hs71():
    return nf.Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        x0=[1, 5, 5, 1],
        constraints=[nf.geq(jnp.prod, 25), nf.eq(lambda x: x @ x, 40)],
        lower=1,
        upper=5,
    )


def check(problem, result):
    """The result's errors, from the problem's own functions."""
    return verify(problem, result.x, result.multipliers, result.bound_multipliers)


def assert_solved(problem, result):
    assert result.status == nf.Status.SOLVED, result.message
    assert check(problem, result).verified


def assert_same_bits(first, second):
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.asarray(one).tobytes() == np.asarray(other).tobytes()
