"""Callback problems: every way to give derivatives, finite differences, and bad input."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import nlpfilter as nf
from nlpfilter import CallbackProblem, Status, problems
from nlpfilter.batch import verify
from nlpfilter.derivatives.differences import Differences
from nlpfilter.model.as_callbacks import as_callbacks
from nlpfilter.model.callback_output import Entries

SOLUTION = [1.0, 4.742999637, 3.821149984, 1.379408293]
PATHS = ["dense", "sparse", "fixed-order", "pivoting"]


@pytest.fixture(scope="module")
def hs71():
    return as_callbacks(problems.load("HS71"))


def scrambled(problem, seed):
    """Shuffled patterns, each position listed twice, and Hessian entries in either triangle."""
    random = np.random.default_rng(seed)
    first = np.divmod(random.permutation(16) % 8, 4)
    mirrored = np.where(random.random(10) < 0.5, np.tril_indices(4), np.tril_indices(4)[::-1])
    second = tuple(mirrored[:, random.permutation(20) % 10])
    return replace(
        problem,
        jacobian=lambda x: problem.jacobian(x)[first] / 2,
        hessian=lambda *point: problem.hessian(*point)[second] / 2,
        jacobian_pattern=first,
        hessian_pattern=second,
    )


@pytest.mark.parametrize("path", PATHS)
def test_every_storage_takes_the_same_steps(hs71, path):
    whole = nf.solve(hs71, linear_solver=path)
    np.testing.assert_allclose(whole.x, SOLUTION, atol=1e-6)
    assert whole.success and whole.derivatives == "given"
    for seed in range(3):
        result = nf.solve(scrambled(hs71, seed), linear_solver=path)
        assert result.nit == whole.nit
        np.testing.assert_allclose(result.x, whole.x, atol=1e-10)


def test_callbacks_may_spoil_their_arguments_and_reuse_their_buffers(hs71):
    def careless(function):
        buffer = None

        def call(*arguments):
            nonlocal buffer
            value = function(*arguments)
            buffer = np.empty_like(value) if buffer is None else buffer
            buffer[...] = value
            for argument in arguments[:2]:
                argument[:] = np.nan
            return buffer

        return call

    names = "objective", "gradient", "constraints", "jacobian", "hessian"
    problem = replace(hs71, **{name: careless(getattr(hs71, name)) for name in names})
    for mode in ("exact", "limited-memory"):
        expected = nf.solve(hs71, hessian_approximation=mode).x
        np.testing.assert_array_equal(nf.solve(problem, hessian_approximation=mode).x, expected)


def test_an_exception_passes_through(hs71):
    error = ValueError("mine")

    def jacobian(x):
        raise error

    with pytest.raises(ValueError) as caught:
        nf.solve(replace(hs71, jacobian=jacobian))
    assert caught.value is error


def test_a_nan_is_traced_to_its_row_and_variable(hs71):
    poison = np.zeros((2, 4))
    poison[1, 2] = np.nan
    result = nf.solve(replace(hs71, jacobian=lambda x: hs71.jacobian(x) + poison))
    assert result.status == Status.EVALUATION_ERROR
    assert "constraints[1]" in result.message and "x[2]" in result.message


@pytest.mark.parametrize(
    "missing", [["gradient"], ["jacobian"], ["gradient", "jacobian", "hessian"]]
)
def test_differences_solve_inside_the_bounds(hs71, missing):
    points = []
    watched = lambda function: lambda x: (points.append(x), function(x))[1]
    problem = replace(
        hs71, objective=watched(hs71.objective), constraints=watched(hs71.constraints)
    )
    result = nf.solve(replace(problem, **dict.fromkeys(missing)))
    assert result.success and "finite differences" in result.derivatives
    assert verify(hs71, result.x, result.multipliers, result.bound_multipliers).verified
    assert np.min(points) >= 1 and np.max(points) <= 5


def test_differences_match_a_closed_form_at_any_distance_from_the_bounds():
    random = np.random.default_rng(0)
    for _ in range(50):
        x, matrix = random.normal(size=6), random.normal(size=(3, 6))
        below, above = random.choice([0, 1e-12, 1e-6, 1e-2, np.inf], (2, 6))
        lower, upper = x - below, x + above

        def function(point, lower=lower, upper=upper, matrix=matrix):
            assert (lower <= point).all() and (point <= upper).all()
            return matrix @ np.sin(point)

        differences = Differences(Entries(None, (3, 6), "").pattern, lower, upper)
        found = differences(function, x, function(x)).reshape(3, 6)
        roomy = upper - lower >= 1e-2
        np.testing.assert_allclose(found[:, roomy], (matrix * np.cos(x))[:, roomy], atol=1e-6)
        assert np.isfinite(found).all() and not found[:, lower == upper].any()


def test_a_banded_pattern_costs_a_few_evaluations():
    n, calls = 500, []
    function = lambda x: (calls.append(1), x[:-2] * x[1:-1] + x[2:] ** 2)[1]
    x = np.linspace(1, 2, n)
    exact = sparse.diags_array([x[1:-1], x[:-2], 2 * x[2:]], offsets=[0, 1, 2], shape=(n - 2, n))
    pattern = Entries(exact.nonzero(), exact.shape, "").pattern
    found = Differences(pattern, np.full(n, -np.inf), np.full(n, np.inf))(function, x, function(x))
    np.testing.assert_allclose(found, exact.tocsr().data, rtol=1e-8)
    assert len(calls) == 1 + 2 * 3


def test_a_given_tolerance_is_kept():
    source = CallbackProblem(lambda x: x @ x, [1.0])._source
    assert source.tune(nf.Options(), frozenset()).tol > nf.Options().tol
    assert source.tune(nf.Options(), frozenset({"tol"})).tol == nf.Options().tol


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"objective": 3}, TypeError, "objective must be a function"),
        ({"objective": lambda x: x}, ValueError, "objective must return one real number"),
        ({"objective": lambda x: None}, TypeError, "objective returns None"),
        ({"objective": lambda x: 1j}, TypeError, "complex"),
        ({"x0": [1, np.nan, 1, 1]}, ValueError, r"x0\[1\] is NaN"),
        ({"x0": np.ones((2, 2))}, ValueError, "flat vector"),
        ({"lower": 6}, ValueError, r"lower bound of x\[0\]"),
        ({"upper": [1, 2]}, ValueError, "upper has shape"),
        ({"row_lower": None, "row_upper": None}, ValueError, "no limits"),
        ({"constraints": None}, ValueError, "constraints is not"),
        ({"constraints": lambda x: x}, ValueError, "constraints must return 2 values"),
        ({"gradient": lambda x: x[:3]}, ValueError, "gradient must return 4 values"),
        ({"jacobian": lambda x: np.ones((4, 2))}, ValueError, "2 x 4 matrix"),
        ({"jacobian_pattern": ([0], [0])}, ValueError, "one for each position"),
        ({"jacobian_pattern": ([2], [0])}, ValueError, "row index 2"),
        ({"jacobian_pattern": ([0, 1], [0])}, ValueError, "2 row indices but 1"),
        ({"hessian_pattern": ([0, 1], [1, 0])}, ValueError, "one triangle"),
    ],
)
def test_bad_input_is_named(hs71, change, error, message):
    with pytest.raises(error, match=message):
        nf.solve(replace(hs71, **change))


def test_a_dense_matrix_beyond_the_limit_is_refused_before_any_call():
    never = lambda *_: pytest.fail("called")
    with pytest.raises(ValueError, match=r"max_dense_bytes.*hessian_pattern"):
        nf.solve(CallbackProblem(never, np.zeros(100_000), never, hessian=never))


def test_compile_refuses_callbacks(hs71):
    with pytest.raises(TypeError, match=r"use solve\(\)"):
        nf.compile(hs71)
