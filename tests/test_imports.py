"""What a fresh process has to load."""

import subprocess
import sys

import pytest

_WITHOUT_JAX = """
import pickle, sys
import numpy as np
import nlpfilter as nf

for n, options in [(3, {}), (300, {}), (300, {"linear_solver": "pivoting"}),
                   (300, {"hessian_approximation": "limited-memory"})]:
    diagonal = np.arange(n), np.arange(n)
    problem = nf.CallbackProblem(
        lambda x: x @ x, np.ones(n), lambda x: 2 * x, np.sum, np.ones_like,
        lambda x, y, weight: np.full(n, 2 * weight), hessian_pattern=diagonal, row_lower=1,
    )
    result = nf.solve(problem, verbose=True, **options)
    result = pickle.loads(pickle.dumps(nf.solve(problem, warm_start=result, **options)))
    assert result.success and np.allclose(result.x, 1 / n) and "SOLVED" in repr(result)
assert "NaN" in nf.solve(nf.CallbackProblem(lambda x: np.nan, [1.0])).message
assert not {"jax", "jaxlib", "matplotlib", "scipy.optimize", "scipy.stats"} & set(sys.modules)

import jax

assert jax.numpy.ones(1).dtype == np.float64
assert np.allclose(jax.tree.map(lambda leaf: leaf, result).x, 1 / n)
"""


def _run(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_callbacks_are_solved_without_jax_which_may_come_later():
    _run(_WITHOUT_JAX)


@pytest.mark.parametrize(
    "imports",
    [
        "import jax.numpy as jnp, nlpfilter",
        "import nlpfilter, importlib.util as u; u.find_spec('jax'); import jax.numpy as jnp",
    ],
)
def test_jax_computes_in_double_precision_whichever_comes_first(imports):
    _run(f"{imports}; assert jnp.ones(1).dtype == 'float64'")
