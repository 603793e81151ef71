"""The trust region as the last attempt."""

import jax.numpy as jnp
import pytest
from solving import assert_solved, rosenbrock

import nlpfilter as nf
from nlpfilter.journal import Move

HOBBLED = {"alpha_red_factor": 1e-20, "max_soft_resto_iters": 0, "max_restarts": 1}
"""A line search that fails at its first refused step."""


def valley():
    return nf.Problem(rosenbrock, [-1.2, 1.0])


def apart():
    rows = [nf.leq(lambda x: x @ x, 1), nf.geq(lambda x: x[0], 3)]
    return nf.Problem(jnp.sum, [0.5, 0.5], constraints=rows)


def test_it_solves_what_the_line_search_gave_up():
    failed = nf.solve(problem := valley(), trust_region_rescue=False, **HOBBLED)
    rescued = nf.solve(problem, **HOBBLED)
    assert failed.status == nf.Status.STALLED
    assert_solved(problem, rescued)
    assert [*rescued.history.objective[: failed.nit + 1]] == [*failed.history.objective]
    assert Move.COMPOSITE in rescued.history.move[failed.nit :]


@pytest.mark.parametrize("spare", [2, 1000])
def test_one_in_vain_changes_neither_the_verdict_nor_the_point(spare):
    plain = nf.solve(problem := apart(), trust_region_rescue=False, engine="eager")
    tried = nf.solve(problem, max_iter=plain.nit + spare, engine="eager")
    assert tried.nit > plain.nit
    assert tried.status == plain.status == nf.Status.INFEASIBLE
    assert [*tried.x] == [*plain.x]


def test_there_is_none_without_restarts_or_for_linear_rows():
    rows = [nf.leq(jnp.sum, 1), nf.geq(jnp.sum, 3)]
    linear = nf.solve(lambda x: x @ x, [0.5, 0.5], constraints=rows)
    for result in (linear, nf.solve(valley(), **HOBBLED | {"max_restarts": 0})):
        assert not result.success
        assert not {Move.NEWTON, Move.COMPOSITE} & set(result.history.move)


@pytest.mark.slow
def test_a_compiled_solver_has_it_only_when_told():
    assert nf.compile(valley(), **HOBBLED)().status == nf.Status.STALLED
    assert nf.compile(valley(), trust_region_rescue=True, **HOBBLED)().success
