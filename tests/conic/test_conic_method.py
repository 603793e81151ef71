"""The conic method behind `solve`, against closed forms and an independent check."""

import copy
import dataclasses
import pickle
import subprocess
import sys

import cone_programs as known
import numpy as np
import pytest
from scipy import sparse

import nlpfilter as nf
from nlpfilter import Status, journal, plot, problems
from nlpfilter.batch.verify import is_proof, verify
from nlpfilter.conic.method.cones import Cones
from nlpfilter.engine.eager import EAGER

ENGINES = pytest.mark.parametrize("engine", ["eager", "core"])


def is_verified(problem, result):
    return result.success and verify(problem, result.x, result.multipliers, None).verified


@ENGINES
def test_closed_forms(engine):
    result = nf.solve(known.distance_to_line(), engine=engine)
    assert result.success and result.engine == engine and result.certificate is None
    np.testing.assert_allclose([result.fun, *result.x], [2, 2, 1.2, 1.6], atol=1e-7)
    np.testing.assert_allclose(np.hstack(result.multipliers), [-0.2, 1, -0.6, -0.8], atol=1e-7)
    np.testing.assert_allclose(np.hstack(result.constraint_values), [10, *-result.x], atol=1e-7)

    result = nf.solve(known.apex(), engine=engine)
    assert result.success and result.nit < 10
    np.testing.assert_allclose(
        [*result.x, *result.multipliers[1]], [0, 0, 0, 1, 0.3, 0.4], atol=1e-7
    )


@ENGINES
def test_certificates_meet_their_conditions(engine):
    problem = known.beyond_the_disc()
    result = nf.solve(problem, engine=engine)
    y, z = result.certificate
    assert result.status == Status.INFEASIBLE and y.size == 0
    np.testing.assert_allclose([*problem.G.T @ z, problem.h @ z], [0, 0, -1], atol=1e-8)
    assert z[0] >= 0 and z[1] >= np.linalg.norm(z[2:])
    assert "G[0] and cone 0 (G[1:4])" in result.message

    result = nf.solve(known.unbounded(), engine=engine)
    assert result.status == Status.UNBOUNDED and result.violation < 1e-8
    np.testing.assert_allclose(result.certificate, [1, 0.5], atol=1e-7)
    assert "x[0] and x[1]" in result.message


@pytest.mark.parametrize("decades", [0, 6])
@pytest.mark.parametrize("outcome", ["SOLVED", "INFEASIBLE", "UNBOUNDED"])
def test_random_programs_end_as_they_were_built_to(outcome, decades):
    stalled = 0
    for seed in range(60):
        problem, least = known.random_program(seed, outcome, decades)
        result = nf.solve(problem, engine="core" if seed % 10 else "eager")
        # A ray can meet Pd = 0 only to about the root of round-off.
        if outcome == "UNBOUNDED" and decades and seed % 2 and result.status == Status.STALLED:
            assert (stalled := stalled + 1) <= 2
            continue
        assert result.status.name == outcome, seed
        if outcome == "SOLVED":
            assert is_verified(problem, result) and result.fun == pytest.approx(least, 1e-6, 1e-6)
        else:
            assert is_proof(problem, outcome, result.certificate), seed


def test_a_ray_is_no_proof_when_no_point_is_feasible():
    problem = nf.ConeProblem([-1, 0], [[-1, 0], [0, 1], [0, -1]], [0, 0, -1e-3], linear=3)
    result = nf.solve(problem)
    assert result.status == Status.INFEASIBLE and "G[1] and G[2]" in result.message


@pytest.mark.parametrize("size", [1e-9, 1e9, 1e13])
def test_a_far_or_tiny_optimum_is_not_taken_for_none(size):
    above = nf.solve(nf.ConeProblem([1], [[-1]], [-size], linear=1))
    flat = nf.solve(nf.ConeProblem([-1], [[1 / size]], [1], linear=1))
    bowl = nf.solve(nf.ConeProblem([-1], P=[[1 / size]]))
    for result in above, flat, bowl:
        assert result.success and result.x[0] == pytest.approx(size, rel=1e-6, abs=0)


def test_a_problem_without_a_proof_either_way_gets_no_certificate():
    """t >= |(t, 1)| holds for no t, but misses by less and less."""
    result = nf.solve(nf.ConeProblem([0], [[-1], [-1], [0]], [0, 0, 1], cones=[3]))
    assert result.nit < 200
    if result.status == Status.INFEASIBLE:
        assert is_proof(result.problem, "INFEASIBLE", result.certificate)
    else:
        assert result.certificate is None and (not result.success or result.violation < 1e-6)


def test_the_message_picks_the_conflict_from_many_rows():
    n, ones = 500, sparse.eye_array(500, format="csr")
    rows = sparse.vstack([ones, -ones, -ones[[7]] - ones[[300]]])
    problem = nf.ConeProblem(
        np.ones(n), rows, np.r_[np.ones(n), np.zeros(n), -2.5], linear=2 * n + 1
    )
    assert "no point meets G[7], G[300], G[1000] " in nf.solve(problem).message


@ENGINES
def test_odd_shapes(engine):
    solve = lambda *data, **more: nf.solve(nf.ConeProblem(*data, **more), engine=engine)
    np.testing.assert_allclose(solve([1, 2], P=np.eye(2)).x, [-1, -2])
    assert solve([0.0]).success and solve([1.0]).status == Status.UNBOUNDED
    assert solve([1, 1], A=[[1, 1], [2, 2]], b=[1, 2]).fun == pytest.approx(1)
    assert solve([1, 1], A=[[1, 1], [2, 2]], b=[1, 3]).status == Status.INFEASIBLE
    assert solve([1], [[0], [-1]], [-1, 0], linear=2).status == Status.INFEASIBLE
    assert solve([1], [[-1]], [-3], cones=[1]).fun == pytest.approx(3)
    loose = solve([1], [[1], [-1], [-1]], [np.inf, 2, 1e20], linear=3)
    np.testing.assert_allclose([*loose.x, *loose.multipliers[1]], [-2, 0, 1, 0], atol=1e-7)
    top = solve([2], [[1]], [0.5], linear=1, P=[[-2]], offset=3, maximize=True)
    np.testing.assert_allclose(
        [top.fun, top.history[-1].objective, *top.multipliers[1]], [3.75, 3.75, 1], 1e-6
    )


def test_a_large_cone_stays_sparse():
    n, point = 20_000, np.random.default_rng(0).normal(size=20_000)
    x, t = nf.conic.variables(n, ())
    result = nf.solve(nf.conic.program(t, [nf.conic.norm(x - point, t), x >= 0]))
    assert result.success and result.fun == pytest.approx(np.linalg.norm(np.minimum(point, 0)))
    assert len(result.problem._source.layout.kkt.native_analysis.rows.column_rows) < 10 * n


@pytest.mark.parametrize("linear_solver", ["fixed-order", "pivoting"])
def test_each_factorization_alone(linear_solver):
    problem = problems.load("masses_qcqp", masses=3, steps=12)
    result = nf.solve(problem, linear_solver=linear_solver, engine="eager")
    assert is_verified(problem, result)
    assert {r.linear_solver.name for r in result.history[1:]} == {
        linear_solver.upper().replace("-", "_")
    }


def test_heavy_fill_goes_to_the_fronts():
    random = np.random.default_rng(0)
    rows, wanted = random.normal(size=(300, 150)), random.normal(size=300)
    x, t = nf.conic.variables(150, ())
    problem = nf.conic.program(t, nf.conic.norm(rows @ x - wanted, t))
    result = nf.solve(problem, engine="core")
    assert problem._source.layout.kkt.native_analysis.has_heavy_fill
    np.testing.assert_allclose(x.value(result.x), np.linalg.lstsq(rows, wanted)[0], atol=1e-6)


@pytest.mark.parametrize("name", problems.names("cones"))
def test_examples_and_their_warm_starts(name):
    problem = problems.load(name)
    first = nf.solve(problem)
    assert is_verified(problem, first) and first.fun == pytest.approx(problems.info(name).best)
    moved = {"b": problem.b * 1.002}
    cold, warm = nf.solve(problem, params=moved), nf.solve(problem, params=moved, warm_start=first)
    assert warm.success and warm.fun == pytest.approx(cold.fun) and warm.nit < cold.nit


def test_any_warm_start_is_harmless():
    problem, least = known.random_program(3)
    first = nf.solve(problem)
    for factor in -1e8, 0, np.nan:
        multipliers = tuple(factor * each for each in first.multipliers)
        bad = dataclasses.replace(first, x=factor * first.x, multipliers=multipliers)
        assert nf.solve(problem, warm_start=bad).fun == pytest.approx(least)


def test_params_replace_any_of_the_data():
    problem = known.distance_to_line()
    assert nf.solve(problem, params={"b": [20]}).fun == pytest.approx(4)
    for given in [[0, 6, 8]], sparse.csc_array([[0, 6, 8]]), [6, 8]:
        result = nf.solve(problem, params={"A": given})
        assert result.fun == pytest.approx(1)
    assert nf.solve(problem, params=result.params).fun == pytest.approx(1)
    assert nf.solve(problem).fun == pytest.approx(2)


@ENGINES
def test_a_solve_can_be_stopped(engine):
    problem = problems.load("factor_portfolio", assets=20, factors=2)

    def interrupt(record):
        if record.iteration == 2:
            raise KeyboardInterrupt

    for status, how in [
        (Status.MAX_ITER, {"max_iter": 2}),
        (Status.STOPPED, {"journalist": lambda record: record.iteration == 2}),
        (Status.STOPPED, {"journalist": interrupt}),
    ]:
        result = nf.solve(problem, engine=engine, **how)
        assert (result.status, result.nit) == (status, 2) and "warm_start" in result.message
        assert nf.solve(problem, engine=engine, warm_start=result).success
    assert nf.solve(problem, engine=engine, max_wall_time=1e-9).status == Status.MAX_TIME


def test_journals_plots_and_pickles(tmp_path):
    (x,) = nf.conic.variables(2)
    problem = nf.conic.program(x.sum(), [nf.conic.norm(x, 1), x[0] >= -0.5])
    result = nf.solve(problem, journalist=journal.CsvJournal(tmp_path / "journal"))
    saved = journal.load(tmp_path / "journal")
    np.testing.assert_allclose(saved.x[-1], result.x)
    np.testing.assert_allclose(saved.multipliers[-1], np.hstack(result.multipliers))
    drawn = {
        path.stem.removeprefix("problem_")
        for path in plot.save_figures(result, tmp_path / "figures")
    }
    assert {"convergence", "trajectory", "multipliers"} <= drawn
    assert nf.solve(pickle.loads(pickle.dumps(problem))).fun == result.fun
    failed = nf.solve(known.beyond_the_disc())
    for again in pickle.loads(pickle.dumps(failed)), copy.deepcopy(failed):
        assert again.message == failed.message and "INFEASIBLE" in repr(again)
        np.testing.assert_array_equal(again.certificate[1], failed.certificate[1])


def test_it_needs_no_jax():
    nf.solve(known.apex(), engine="core")
    program = """
import sys, nlpfilter as nf
for engine in "auto", "eager":
    result = nf.solve(nf.ConeProblem([1, 0], [[-1, 0], [0, -1]], [0, 2], cones=[2], A=[[0, 1]], b=1), engine=engine)
    assert abs(result.fun - 3) < 1e-6 and "SOLVED" in repr(result)
assert "jax" not in sys.modules
"""  # noqa: E501
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_scaling_takes_z_to_s_and_expands_exactly():
    random, cones = np.random.default_rng(0), Cones(EAGER, 3, np.array([1, 1, 2, 2, 2, 2]))
    s, z = (cones.shifted(v, 0.01 - cones.depth(v)) for v in random.normal(size=(2, 9)))
    scaling, v = cones.scaling(s, z), random.normal(size=9)
    np.testing.assert_allclose(cones.scaled(scaling, z), scaling.middle)
    np.testing.assert_allclose(cones.scaled_twice(scaling, z), s)
    np.testing.assert_allclose(cones.product(scaling.middle, cones.over_middle(scaling, v)), v)
    d, u, tails = cones.expansion(scaling)
    times = lambda a: a * cones.spread(cones.product(a, v)[:3])
    expanded = d * v + times(u) - times(cones.join(np.zeros(3), tails))
    np.testing.assert_allclose(expanded, cones.scaled_twice(scaling, v))
    edge = scaling.middle + v / cones.approach(scaling, v)
    assert cones.depth(edge).min() == pytest.approx(0, abs=1e-12)


GOOD = {"c": [1, 0], "G": -np.eye(2), "h": [0, 0], "cones": [2]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cones": [3]}, "add up to 3, but G has 2 rows"),
        ({"cones": ()}, "linear is 0"),
        ({"cones": [2, 0]}, r"cones\[1\] is 0"),
        ({"cones": 2}, "list of sizes"),
        ({"cones": [1.5, 0.5]}, "list of sizes"),
        ({"linear": -1, "cones": [3]}, "cannot be negative"),
        ({"c": [1, 0, 0]}, "G has 2 columns, but c has 3"),
        ({"c": []}, "c is empty"),
        ({"c": [1, np.nan]}, r"c\[1\] is NaN"),
        ({"h": [np.inf, 0]}, r"h\[0\] is infinite"),
        ({"h": [0, 0, 0]}, "G has 2 rows"),
        ({"G": sparse.csr_array([[0, np.nan], [1, 1]])}, r"G\[0, 1\] is nan"),
        ({"A": [[1, 1]]}, "A and b go together"),
        ({"P": [[1, 2], [2, 1]]}, "P is not positive semidefinite"),
        ({"P": [[1, 0], [0, -1e-8]]}, "P is not positive semidefinite"),
        ({"P": [[0, 1], [1, 0]]}, "P is not positive semidefinite"),
        ({"P": np.eye(2), "maximize": True}, "P is not negative semidefinite"),
        ({"P": [[1, 1], [0, 1]]}, "P is not symmetric"),
        ({"P": np.eye(3)}, "P has 3 rows"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nf.ConeProblem(**GOOD | change)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"q": 1}, "dict of any of"),
        ({"h": [1, 2, 3]}, "built for 2"),
        ({"c": [np.inf, 0]}, r"c\[0\] is infinite"),
        ({"G": np.ones((2, 2))}, r"G\[0, 1\] is not zero"),
        ({"G": np.ones((3, 2))}, r"G has shape \(3, 2\)"),
        ({"P": -np.eye(2)}, "not positive semidefinite"),
    ],
)
def test_bad_params_are_named(params, words):
    with pytest.raises(ValueError, match=words):
        nf.solve(nf.ConeProblem(**GOOD, P=np.eye(2)), params=params)


def test_rows_too_large_for_the_absolute_limit_end_acceptable():
    random = np.random.default_rng(0)
    rows, point = 1e13 * random.random((3, 200)), random.random(200)
    problem = nf.ConeProblem(np.ones(200), A=rows, b=rows @ point, P=np.eye(200))
    result = nf.solve(problem)
    assert result.status == (Status.SOLVED if result.violation <= 1e-4 else Status.ACCEPTABLE)
    assert verify(problem, result.x, result.multipliers, None).verified
