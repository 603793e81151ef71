"""The models of any size: their stated objectives, closed forms, and their twins in CasADi."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.batch.verify import verify
from nlpfilter.problems import bioreactor, masses, portfolio, van_der_pol
from nlpfilter.problems.scenario_tree import scenario_tree

MODELS = problems.names("models")
QUICK = {"masses", "van_der_pol", "rocket_car", "lasso"}


def size(problem):
    return sum(np.size(part) for part in problem.x0.values())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in MODELS]
)
def test_model_reaches_ipopts_objective(name):
    problem = problems.load(name)
    result = nf.solve(problem)
    assert problem.name == name
    assert result.success
    assert result.fun == pytest.approx(problems.info(name).best, rel=1e-6, abs=1e-8 * size(problem))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sizes", "objective"),
    [
        ("masses", {"masses": 6, "steps": 30}, 53.407935),
        ("masses", {"masses": 30, "steps": 30}, 216.97859),
        ("van_der_pol", {"steps": 5000}, 3.175977),
        ("rocket_car", {"steps": 2000}, 4.0),
        ("tree", {"branchings": 8}, 5.0755781),
        ("pde", {"grid": 150}, 0.063691),
    ],
)
def test_large_model_reaches_ipopts_objective(name, sizes, objective):
    problem = problems.load(name, **sizes)
    result = nf.solve(problem)
    assert result.success
    # A barrier method stops with a gap of up to its tolerance for each bound.
    assert result.fun == pytest.approx(objective, rel=1e-6, abs=2e-9 * size(problem))


def test_rocket_car_is_bang_bang():
    problem = problems.load("rocket_car", steps=10)
    result = nf.solve(problem)
    np.testing.assert_allclose(result.x["inputs"].ravel(), [1] * 5 + [-1] * 5, atol=1e-5)
    assert verify(problem, result.x, result.multipliers, result.bound_multipliers).verified


def test_masses_move_as_newton_says():
    random = np.random.default_rng(0)
    state, forces = random.normal(size=8), random.normal(size=3)

    def rate(_, state):
        stretch = np.diff(np.pad(state[:4], 1))
        return np.concatenate([state[4:], np.diff(stretch) + np.diff(np.pad(forces, 1))])

    expected = solve_ivp(rate, (0, 0.5), state, rtol=1e-11, atol=1e-11).y[:, -1]
    reached = masses.dynamics(state, forces, masses.transition_matrices(4))
    np.testing.assert_allclose(reached, expected, atol=1e-9)


def test_runge_kutta_step_has_fifth_order_error():
    def error(step):
        rate = lambda _, y: [(1 - y[1] ** 2) * y[0] - y[1] + 0.3, y[0]]
        expected = solve_ivp(rate, (0, step), [0.5, 1], rtol=1e-13, atol=1e-13).y[:, -1]
        reached = van_der_pol.dynamics(np.array([0.5, 1]), np.array([0.3]), step)
        return np.linalg.norm(reached - expected)

    assert error(0.1) / error(0.05) == pytest.approx(32, rel=0.15)


def test_bioreactor_rests_at_its_steady_state():
    rate = bioreactor.rate(np.array(bioreactor.STEADY_STATE), bioreactor.CONSUMPTION.mean)
    np.testing.assert_allclose(rate, 0, atol=1e-6)


def test_return_tree_has_the_markets_moments():
    tree, (mean, covariance) = portfolio.return_tree(assets=4, depth=1), portfolio.market(4)
    np.testing.assert_allclose(tree.probability[1:] @ tree.outcome, mean)
    np.testing.assert_allclose(np.cov(tree.outcome.T, bias=True), covariance)


@pytest.mark.parametrize(("branchings", "variables"), [(4, 2307), (8, 108_255), (12, 2_391_483)])
def test_tree_has_huebners_size(branchings, variables):
    tree = scenario_tree([-1, 0, 1], [0.2, 0.4, 0.4], 0, 12, branchings)
    assert 3 * tree.nodes == variables
    assert tree.leaves == 3**branchings
    inherited = np.bincount(tree.parent, tree.probability[1:])
    np.testing.assert_allclose(inherited, tree.probability[: -tree.leaves])


def test_tree_cannot_branch_below_its_leaves():
    with pytest.raises(ValueError, match="branchings <= depth"):
        problems.load("tree", branchings=5, depth=4)


def test_race_car_swerves_as_clarabel_finds():
    problem = problems.load("race_car")
    result = nf.solve(problem)
    assert result.fun == pytest.approx(problems.info("race_car").best, rel=1e-7)
    corridor = result.constraint_values[-2]
    assert corridor.max() == pytest.approx(0, abs=1e-7)
