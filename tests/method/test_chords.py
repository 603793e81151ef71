"""Chord steps spare Hessians and factorizations."""

import numpy as np
import pytest
from solving import assert_solved, rosenbrock

import nlpfilter as nf
from nlpfilter.problems import load


@pytest.mark.parametrize(
    "build", [lambda: load("HS100"), lambda: nf.Problem(rosenbrock, np.full(6, 3.0))]
)
def test_they_reach_the_same_point_in_fewer_iterations(build):
    problem = build()
    plain, result = nf.solve(problem, max_chord_steps=0), nf.solve(problem)
    assert_solved(problem, result)
    assert result.nit < plain.nit
    assert result.x == pytest.approx(plain.x, abs=1e-6)


def test_an_iteration_is_one_hessian_and_its_record_counts_every_trial():
    hessians = []
    problem = nf.CallbackProblem(
        lambda x: np.sum(np.exp(x) - 2 * x),
        [2.0, 1.0],
        gradient=lambda x: np.exp(x) - 2,
        hessian=lambda x, y, weight: hessians.append(x) or weight * np.diag(np.exp(x)),
    )
    result = nf.solve(problem)
    assert result.x == pytest.approx(np.log(2), abs=1e-9)
    assert len(hessians) == result.nit < result.nfev - 1 == result.history.trials.sum()
