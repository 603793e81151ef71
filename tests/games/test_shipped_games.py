"""The games in `nlpfilter.problems.games`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlpfilter as nf
from nlpfilter.linalg.interface import Path
from nlpfilter.model.trees import flat
from nlpfilter.problems.games import facchinei_kanzow, merging, mpc_mhe

# The paper's own points are accurate to about 1e-3.
PUBLISHED = {
    "A.1": [0.3] + [0.0695] * 9,
    "A.3": [-0.3805, -0.1227, -0.9932, 0.3903, 1.1639, 0.0504, 0.0176],
    "A.4": [1] * 7,
    "A.5": [0, 0.2028, 0, 0, 0.0726, 0.0253, 0],
    "A.6": [1, 2.316, 1, 1.315, 1, 1, 1.097],
    "A.11": [0.75, 0.25],
    "A.12": [16 / 3] * 2,
    "A.13": [21.1448, 16.0279, 2.726],
    "A.14": [0.09] * 10,
    "A.15": [46.6615, 32.1529, 15.0042, 22.1049, 12.3408, 12.3408],
    "A.16": [10.404, 13.0358, 15.4074, 17.3816, 18.7713],
    "A.17": [0, 11, 8],
}


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("A.6", "A.8", "A.17") else pytest.param(name, marks=pytest.mark.slow)
        for name in facchinei_kanzow.ALL
    ],
)
def test_facchinei_and_kanzow(name):
    result = nf.solve(facchinei_kanzow.ALL[name]())
    assert result.success and nf.check_equilibrium(result, starts=2)
    if name in PUBLISHED:
        assert_allclose(facchinei_kanzow.joined(result.x), PUBLISHED[name], atol=3e-3)


def test_the_motor_runs_its_loop():
    solver = nf.compile(mpc_mhe.dc_motor())
    run = mpc_mhe.closed_loop(solver)
    assert run.status.tolist() == [nf.Status.SOLVED] * 500
    # The reference changes sign at steps 126, 252 and 377.
    assert_allclose(np.asarray(run.angles)[[80, 190, 315, 440]], [1, -1, 1, -1], atol=0.3)
    params = jax.tree.map(lambda leaf: leaf[120], run.params)
    assert nf.check_equilibrium(solver(params=params), starts=1)


@pytest.mark.parametrize("build", [mpc_mhe.arx, merging.merging])
def test_sparse_lu_agrees_on_both_engines(build):
    game = build()
    eager, compiled = nf.solve(game), nf.compile(game, history=True)()
    assert eager.success and compiled.success and nf.check_equilibrium(eager, starts=1)
    assert_allclose(flat(compiled.x), flat(eager.x), atol=1e-5)
    assert eager.history[-1].linear_solver == Path.PIVOTING
    assert np.mean(compiled.history.linear_solver == Path.FIXED_ORDER) > 0.5
