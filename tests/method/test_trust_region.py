"""The trust region: its steps against closed forms, and whole solves on every engine."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize
from solving import HS71_MINIMUM, assert_solved, check, hs71, rosenbrock

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.journal import Move, Phase
from nlpfilter.linalg.interface import Path
from nlpfilter.method import step
from nlpfilter.problems import staged

REGION = {"globalization": "trust-region", "engine": "eager"}


@pytest.fixture(autouse=True)
def _no_line_search(monkeypatch):
    monkeypatch.setattr(step, "line_search", None)


def quadratic(hessian, gradient, rows, target):
    return nf.CallbackProblem(
        lambda x: x @ hessian @ x / 2 + gradient @ x,
        np.zeros(len(gradient)),
        gradient=lambda x: hessian @ x + gradient,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        hessian=lambda x, y, weight: weight * hessian,
        row_lower=target,
        row_upper=target,
    )


def least_within(hessian, gradient, radius):
    """The trust-region subproblem's minimum, by eigenvalues."""
    values, vectors = np.linalg.eigh(hessian)
    point = lambda shift: -vectors @ (vectors.T @ gradient / (values + shift))
    shift = max(-values[0], 0) + 1e-12
    if np.linalg.norm(point(shift)) > radius:
        shift = optimize.brentq(lambda s: np.linalg.norm(point(s)) - radius, shift, 1e6)
    return point(shift) @ hessian @ point(shift) / 2 + gradient @ point(shift)


@pytest.mark.parametrize("seed", range(12))
def test_a_tangential_step_stays_in_the_region_and_gains_most_of_what_it_can(seed):
    random = np.random.default_rng(seed)
    half, gradient, rows = (random.normal(size=shape) for shape in ((9, 9), 9, (3, 9)))
    hessian, radius = half + half.T, 10 ** random.uniform(-2, 0)
    problem = quadratic(hessian, gradient, rows, np.zeros(3))
    first = nf.solve(problem, max_iter=1, trust_radius_init=radius / 3, **REGION).history[1]
    basis = linalg.null_space(rows)
    assert first.move == Move.COMPOSITE
    assert np.linalg.norm(first.x) <= radius * (1 + 1e-9)
    assert first.violation < 1e-9
    assert first.objective <= 0.6 * least_within(
        basis.T @ hessian @ basis, basis.T @ gradient, radius
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_normal_step_gains_at_least_as_much_as_steepest_descent(seed):
    random = np.random.default_rng(seed)
    rows, target, radius = random.normal(size=(4, 9)), 3 * random.normal(size=4), 0.3
    problem = quadratic(np.zeros((9, 9)), np.zeros(9), rows, target)
    first = nf.solve(problem, max_iter=1, trust_radius_init=radius / 3, **REGION).history[1]
    downhill = rows.T @ target / np.linalg.norm(rows.T @ target)
    lengths = np.linspace(0, 0.8 * radius, 50)
    cauchy = min(np.linalg.norm(rows @ (length * downhill) - target) for length in lengths)
    assert np.linalg.norm(first.x) <= 0.8 * radius * (1 + 1e-9)
    assert np.linalg.norm(rows @ first.x - target) <= cauchy + 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"linear_solver": "dense"},
        {"linear_solver": "fixed-order"},
        {"linear_solver": "pivoting"},
        {"hessian_approximation": "limited-memory"},
        {"hessian_approximation": "limited-memory", "linear_solver": "sparse"},
        {"mu_strategy": "monotone"},
    ],
    ids=str,
)
def test_it_solves_with_each_linear_solver_and_hessian(options):
    result = nf.solve(problem := hs71(), trust_radius_init=0.01, **options, **REGION)
    assert_solved(problem, result)
    assert result.fun == pytest.approx(HS71_MINIMUM)
    assert {Move.COMPOSITE, Move.NEWTON} <= set(result.history.move)


def test_the_table_marks_both_kinds_of_step(capsys):
    nf.solve(rosenbrock, [-1.2, 1.0], verbose=True, **REGION)
    marks = {line.split()[-2][-1] for line in capsys.readouterr().out.splitlines()[3:-1]}
    assert {"c", "n"} <= marks


def test_it_passes_the_point_that_jams_a_line_search():
    rows = [nf.eq(lambda x: x[0] ** 2 - x[1], 1), nf.eq(lambda x: x[0] - x[2], 0.5)]
    problem = nf.Problem(lambda x: x[0], [-2, 3, 1], constraints=rows, lower=[None, 0, 0])
    result = nf.solve(problem, **REGION)
    assert_solved(problem, result)
    assert result.x == pytest.approx([1, 0, 0.5], abs=1e-6)


def test_it_shrinks_away_from_undefined_values():
    result = nf.solve(lambda x: jnp.sum(x - jnp.log(x)), [30.0], max_restarts=0, **REGION)
    assert result.success
    assert result.x == pytest.approx([1])


def test_it_ends_at_the_least_violation_of_rows_that_cannot_be_met():
    rows = [nf.leq(lambda x: x @ x, 1), nf.geq(lambda x: x[0], 3)]
    result = nf.solve(jnp.sum, [0.5, 0.5], constraints=rows, **REGION)
    assert result.status == nf.Status.INFEASIBLE
    assert Phase.LEAST_SQUARES in result.history.phase
    least = optimize.minimize_scalar(lambda t: (t * t - 1) ** 2 + (3 - t) ** 2, (1, 3)).x
    assert result.x == pytest.approx([least, 0], abs=1e-4)


def test_it_tells_an_unbounded_problem():
    result = nf.solve(lambda x: x[0] - x[1] ** 2, [1.0, 1.0], lower=0, **REGION)
    assert result.status == nf.Status.UNBOUNDED


def test_the_methods_without_one_refuse_it():
    game = nf.Game({"a": nf.Player(lambda x: x["a"] ** 2, 1.0)})
    cone = nf.ConeProblem([1.0], [[-1.0]], [0.0], linear=1)
    bowl = nf.Problem(lambda x: x @ x, [1.0])
    for problem, more in ((game, {}), (cone, {}), (bowl, {"method": "conic"})):
        with pytest.raises(ValueError, match="has no trust region"):
            nf.solve(problem, **more, **REGION)


@pytest.mark.slow
def test_the_core_and_a_compiled_solver_take_the_eager_steps():
    problem, options = hs71(), {"globalization": "trust-region", "trust_radius_init": 0.01}
    eager = nf.solve(problem, engine="eager", **options)
    for result in (nf.solve(problem, engine="core", **options), nf.compile(problem, **options)()):
        assert_solved(problem, result)
        assert (result.nit, result.nfev) == (eager.nit, eager.nfev)


@pytest.mark.slow
def test_it_verifies_the_hock_schittkowski_set_alone():
    results = [nf.solve(problems.load(name), **REGION) for name in problems.names("hs")[::4]]
    verified = [check(result.problem, result).verified for result in results]
    assert sum(verified) >= len(results) - 1
    assert all(good for good, result in zip(verified, results, strict=True) if result.success)


@pytest.mark.slow
def test_it_solves_a_problem_in_stages():
    problem = staged.van_der_pol_staged(steps=10)
    result = nf.solve(problem, trust_radius_init=0.01, **REGION)
    assert result.success
    assert result.fun == pytest.approx(nf.solve(problem, **REGION).fun)
    assert Move.COMPOSITE in result.history.move
    assert Path.STAGES in result.history.linear_solver
