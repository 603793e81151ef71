"""Whole solves through each linear solver."""

from functools import cache

import pytest

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.batch.verify import verify
from nlpfilter.linalg.interface import Path


def is_verified(problem, result):
    claimed = result.status in (nf.Status.SOLVED, nf.Status.ACCEPTABLE)
    found = result.x, result.multipliers, result.bound_multipliers
    return claimed and verify(problem, *found).verified


def test_the_history_names_the_path_and_all_paths_agree():
    problem = problems.load("van_der_pol", steps=30)
    paths = {
        "dense": Path.DENSE,
        "auto": Path.FIXED_ORDER,
        "fixed-order": Path.FIXED_ORDER,
        "pivoting": Path.PIVOTING,
    }
    results = [nf.solve(problem, linear_solver=choice) for choice in paths]
    assert [result.history[-1].linear_solver for result in results] == list(paths.values())
    assert all(result.success for result in results)
    assert [result.fun for result in results] == pytest.approx([results[0].fun] * 4, rel=1e-8)


@cache
def verified_paths(name):
    problem = problems.load(name)
    return {
        choice
        for choice in ("dense", "sparse", "fixed-order", "pivoting")
        if is_verified(problem, nf.solve(problem, linear_solver=choice, max_iter=1000))
    }


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["sparse", "fixed-order", "pivoting"])
def test_a_sparse_path_verifies_as_many_hock_schittkowski_problems_as_dense(choice):
    missed = lambda path: [n for n in problems.names("hs") if path not in verified_paths(n)]
    assert len(missed(choice)) <= len(missed("dense")) <= 2
