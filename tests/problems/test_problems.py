"""The ready-made problems, against CUTEst's own values."""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlpfilter import Problem, problems
from nlpfilter.problems.registry import register

CUTEST = json.loads((Path(__file__).parents[1] / "data" / "hs.json").read_text())

# CUTEst's Fortran rounds some constants of these to single precision.
PROBE_TOLERANCE = {"HS59": 1e-6, "HS67": 1e-4, "HS110": 1e-6}
# Ipopt ends at a higher local minimum, or at a stationary point that is no minimum.
LOWER_THAN_IPOPT = {"HS2", "HS20", "HS44", "HS47", "HS55", "HS57", "HS87", "HS98", "HS108"}


def limits(given, size, missing):
    entries = np.broadcast_to(np.array(given, object), size)
    return [missing if entry is None else float(entry) for entry in entries]


def blocks_at(problem, points):
    """Evaluate the objective and each constraint block, with one row for each point."""
    functions = [problem.objective, *(block.fun for block in problem.constraints)]
    evaluate = lambda x: [jnp.ravel(jnp.asarray(function(x))) for function in functions]
    # Compiling is nearly all of this file's time.
    quick = jax.jit(evaluate, compiler_options={"xla_backend_optimization_level": 0})
    values = [quick(np.array(point, float)) for point in points]
    return [np.array(block) for block in zip(*values, strict=True)]


@pytest.mark.parametrize("name", CUTEST)
def test_problem_is_cutests(name):
    problem, expected = problems.load(name), CUTEST[name]
    n, m, probes = len(expected["x0"]), len(expected["cl"]), expected["probes"]
    assert problem.name == name
    assert problems.info(name).classification == expected["classification"]
    np.testing.assert_allclose(problem.x0, expected["x0"], rtol=1e-10)

    objective, *blocks = blocks_at(problem, [probe["x"] for probe in probes])
    tolerance = PROBE_TOLERANCE.get(name, 1e-8)
    values = [[probe["f"], *probe["c"]] for probe in probes]
    np.testing.assert_allclose(np.hstack([objective, *blocks]), values, tolerance, tolerance)

    for side, row_key, missing in [("lower", "cl", -np.inf), ("upper", "cu", np.inf)]:
        assert limits(getattr(problem, side), n, missing) == limits(expected[side], n, missing)
        row_limits = [
            limit
            for constraint, block in zip(problem.constraints, blocks, strict=True)
            for limit in limits(getattr(constraint, side), block.shape[1], missing)
        ]
        np.testing.assert_allclose(row_limits, limits(expected[row_key], m, missing), rtol=1e-12)


@pytest.mark.parametrize("name", CUTEST)
def test_best_objective_agrees_with_ipopt(name):
    best, ipopt = problems.info(name).best, CUTEST[name]["ipopt"]["f"]
    if name in LOWER_THAN_IPOPT:
        assert best < ipopt - 1e-3
    else:
        # Ipopt relaxes every limit a little, which gains much at HS13's cusp.
        tolerance = 1e-2 if name == "HS13" else 1e-5
        assert best == pytest.approx(ipopt, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize(
    ("name", "solution", "rows"),
    [
        ("halfplane", [10, 10], [20]),
        ("infeasible_start", [0, 0], [0]),
        ("outside_circle", [0.6, 0.8], [1]),
        ("on_circle", [1, 0], [1]),
        ("rosenbrock", [1, 1], []),
    ],
)
def test_example_reaches_its_best_at_its_solution(name, solution, rows):
    problem = problems.load(name)
    assert problem.name == name
    assert name in problems.names("examples")
    values = np.hstack(blocks_at(problem, [solution]))
    np.testing.assert_allclose(values, [[problems.info(name).best, *rows]])


def test_names_are_in_numeric_order():
    assert problems.names("hs") == [f"HS{i}" for i in range(1, 120) if i not in (58, 82, 94, 115)]
    assert set(problems.names()) >= {"HS1", "rosenbrock"}


def test_load_ignores_case_and_builds_afresh():
    first, second = problems.load("hs71"), problems.load("HS71")
    assert isinstance(first, Problem)
    assert first.name == second.name == "HS71"
    assert first is not second


def test_info_is_frozen():
    record = problems.info("hs71")
    assert (record.name, record.collection) == ("HS71", "hs")
    with pytest.raises(dataclasses.FrozenInstanceError):
        record.best = 0


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match="nearest name is 'rosenbrock'"):
        problems.load("rosenbruck")
    with pytest.raises(ValueError, match="choose from cones, examples, hs"):
        problems.names("hock")
    with pytest.raises(TypeError, match="name must be a string"):
        problems.load(71)
    with pytest.raises(TypeError, match="stages"):
        problems.load("HS71", stages=3)
    with pytest.raises(ValueError, match="already registered"):
        register("hs71", "hs")(lambda: None)
