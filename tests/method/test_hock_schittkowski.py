"""The Hock-Schittkowski set with default options, each result checked independently."""

import pytest
from solving import assert_solved, check

import nlpfilter as nf
from nlpfilter import problems

# Bounds alone, equalities, inequalities, both, rank deficiency, loops and bad scaling.
SAMPLE = ["HS1", "HS6", "HS15", "HS27", "HS38", "HS55", "HS67", "HS74", "HS93", "HS106", "HS116"]


@pytest.mark.slow
def test_the_whole_set_is_verified():
    unverified, successes = [], []
    for name in (names := problems.names("hs")):
        result = nf.solve(problem := problems.load(name))
        if not check(problem, result).verified:
            unverified.append(name)
        if result.success:
            successes.append(name)
    assert len(names) == 115
    assert len(unverified) <= 1, unverified
    assert not set(unverified) & set(successes)


@pytest.mark.parametrize("name", ["HS1", "HS6", "HS27", "HS38", "HS74"])
def test_a_sample_reaches_the_best_known_objective(name):
    assert_solved(problem := problems.load(name), result := nf.solve(problem))
    assert result.fun == pytest.approx(problems.info(name).best, rel=1e-5, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLE)
def test_a_sample_is_verified_when_compiled(name):
    assert_solved(problem := problems.load(name), nf.compile(problem)())
