"""The steps of finite differences follow each variable's own scale."""

import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.derivatives.differences import Differences
from nlpfilter.linalg.interface import Pattern


def slopes(function, x, lower=-np.inf):
    """Of a function that goes entry by entry, with the number of calls."""
    x, calls = np.array(x, float, ndmin=1), []
    diagonal = Pattern(np.arange(x.size), np.arange(x.size), (x.size, x.size))
    differences = Differences(diagonal, np.full(x.size, lower), np.full(x.size, np.inf))
    with np.errstate(all="ignore"):
        found = differences(lambda x: calls.append(x) or function(x), x, function(x))
    assert np.min(calls) > lower
    return found, len(calls)


@pytest.mark.parametrize("lower", [-np.inf, 0])
def test_variables_of_any_size_get_their_slopes(lower):
    random = np.random.default_rng(0)
    units = 10.0 ** random.uniform(-10, 10, 500)
    x = units * np.append(random.uniform(0.5, 2, 400), np.ones(100))
    found, _ = slopes(lambda x: 3 + np.log(x / units) ** 2, x, lower)
    assert found * x == pytest.approx(2 * np.log(x / units), abs=1e-5)


def test_small_units_are_found_at_zero_too():
    units = 10.0 ** np.arange(-9, 1)
    assert slopes(lambda x: np.exp(x / units), 0 * units)[0] * units == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("offset", [0, -1, 1e4])
def test_a_variable_that_is_only_near_zero_keeps_its_long_step(offset):
    x = 10.0 ** np.arange(-14, -2)
    found, calls = slopes(lambda x: np.exp(x) + offset - x, x)
    assert found == pytest.approx(np.expm1(x), abs=1e-10 * max(offset, 1)) and calls <= 4
    assert slopes(np.exp, x, lower=0)[1] == 2


def test_noise_is_not_taken_for_small_units():
    x = np.random.default_rng(0).uniform(-1e-4, 1e-4, 300)
    rounded = lambda x: np.round(np.cos(x + 0.01), 9)
    assert slopes(rounded, x)[0] == pytest.approx(-np.sin(x + 0.01), abs=2e-4)


def test_variables_of_mixed_magnitudes_are_solved_by_differences():
    target = np.array([2e6, 3e-6])
    misfit = lambda x: np.sum(np.log(x / target) ** 2)
    found = nf.minimize(misfit, [1e6, 1e-6], bounds=[(1e-12, None)] * 2)
    assert found.success and found.x == pytest.approx(target, rel=1e-6)
