"""The operations that native code leaves to C's library and to LAPACK, against SciPy and JAX."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from scipy import special as exact

import nlpfilter as nf
from nlpfilter.native.routine import Routine

RANDOM = np.random.default_rng(0)
SQUARE, TALL = RANDOM.normal(size=(101, 101)), RANDOM.normal(size=(2, 104, 101))
DEFINITE = SQUARE @ SQUARE.T / 101 + np.eye(101)


def native(function, *arguments):
    routine = Routine(function, *arguments)
    assert routine.obstacle is None
    return routine(*arguments)


def assert_as_in_jax(function, *arguments):
    found, expected = native(function, *arguments), jax.jit(function)(*arguments)
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-8, atol=1e-9)


def test_the_gamma_family():
    x = np.concatenate([np.logspace(-8, 12, 41), [-0.3, -2.5, -40.9]])
    family = lambda x: [special.gammaln(x), *(special.polygamma(k, x) for k in range(4))]
    expected = [exact.gammaln(x), *(exact.polygamma(k, x) for k in range(4))]
    np.testing.assert_allclose(native(family, x), expected, rtol=1e-12, atol=1e-300)
    assert not np.isfinite(native(family, np.array([0.0, -3.0, np.nan]))).any()


def test_large_factors():
    assert_as_in_jax(lambda a, b: (lax.linalg.lu(a), lax.linalg.lu(b)), TALL, TALL[0].T)
    assert_as_in_jax(jnp.linalg.cholesky, np.stack([DEFINITE, -DEFINITE]))


def test_every_form_of_a_triangular_solve():
    def forms(a, b):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        choices = [dict(zip(names, map(bool, c), strict=True)) for c in np.ndindex(2, 2, 2, 2)]
        return [lax.linalg.triangular_solve(a, b if c["left_side"] else b.T, **c) for c in choices]

    assert_as_in_jax(forms, 2 * np.eye(101) + SQUARE / 20, SQUARE[:, :3])


@pytest.mark.parametrize("size", [1, 3, 20])
def test_eigenvalues_and_vectors(size):
    both = lambda a: [lax.linalg.eigh(a, lower=k, symmetrize_input=False) for k in (True, False)]
    assert_as_in_jax(both, TALL[:, :size, :size])
    assert np.isnan(native(jnp.linalg.eigvalsh, np.full((size, size), np.nan))).all()


def test_second_derivatives_through_the_libraries():
    def model(x):
        matrix = DEFINITE + jnp.diag(x)
        spectrum = jnp.linalg.eigvalsh(matrix[:6, :6])
        return special.gammaln(spectrum).sum() + jnp.linalg.solve(matrix, x) @ x

    assert_as_in_jax(lambda x: jax.jvp(jax.grad(model), (x,), (x**2,)), np.linspace(1, 2, 101))


@pytest.mark.slow
def test_a_compiled_solver_finds_the_least_gamma_function_of_an_eigenvalue():
    cost = lambda x: special.gammaln(jnp.linalg.eigvalsh(jnp.array([[x[0], 1], [1, x[0]]]))[1])
    solver = nf.compile(nf.Problem(cost, [2.0], lower=0))
    assert solver.obstacle is None
    assert solver().x[0] == pytest.approx(0.461632145, abs=1e-6)


SECOND_PROCESS = """
import sys
import jax.numpy as jnp, numpy as np
from jax.scipy.special import gammaln
import nlpfilter
from nlpfilter.native.routine import Routine

def function(a):
    assert sys.argv[1] == "traces"
    return gammaln(jnp.linalg.eigvalsh(a))

a = np.diag([4.0, 3.0])
routine = Routine(function, a, key="spectrum")
assert not routine.obstacle, routine.obstacle
np.testing.assert_allclose(routine(a), np.log([2, 6]))
"""


def test_stored_machine_code_finds_the_libraries_in_another_process(tmp_path):
    environment = os.environ | {"NLPFILTER_CACHE": str(tmp_path / "cache")}
    for way in "traces", "loads":
        subprocess.run([sys.executable, "-c", SECOND_PROCESS, way], env=environment, check=True)
