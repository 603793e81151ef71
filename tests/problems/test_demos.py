"""The programs around a compiled solver, against eager solves and known answers."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.problems import bioreactor, double_integrator
from nlpfilter.problems.demos import closed_loop, fit_weights, reactor, robust_mpc


def assert_inputs_are_optimal(samples, problem, index):
    """The scan's staged, warm-started solve must agree with a cold one of the plain model."""
    plan = nf.solve(problem, params={"initial_state": samples.states[index]})
    np.testing.assert_allclose(samples.inputs[index + 1], plan.x["inputs"][0], atol=1e-5)


@pytest.mark.slow
def test_closed_loop_calms_the_masses():
    samples = closed_loop.simulate(samples=30)
    assert samples.success.all()
    assert np.abs(samples.inputs).max() == pytest.approx(0.5, abs=1e-6)
    assert np.linalg.norm(samples.states[-1]) < 0.2 * np.linalg.norm(samples.states[0])
    assert_inputs_are_optimal(samples, problems.load("masses"), 3)


@pytest.mark.slow
def test_tree_removes_the_bias_of_the_nominal_plan():
    nominal, robust = robust_mpc.simulate(branchings=0), robust_mpc.simulate(branchings=2)
    cost = lambda run: jax.vmap(double_integrator.stage_cost)(run.states, run.inputs)[20:].sum()
    assert nominal.success.all() and robust.success.all()
    assert cost(robust) < cost(nominal)
    assert_inputs_are_optimal(robust, problems.load("tree", branchings=2, depth=6), 10)


@pytest.mark.slow
def test_controller_steadies_the_reactor():
    samples = reactor.simulate()
    assert samples.success.all()
    assert_inputs_are_optimal(samples, problems.load("bioreactor", steps=10), 10)

    def drift(state, consumption):
        state = reactor.plant(state, np.zeros(1), consumption)
        return state, state

    _, alone = jax.lax.scan(drift, np.array(bioreactor.STEADY_STATE), reactor.consumptions(400))
    error = lambda states: np.mean((states[:, 0] - bioreactor.STEADY_STATE[0]) ** 2)
    assert error(samples.states) < error(alone) / 2


@pytest.mark.slow
def test_descent_recovers_the_experts_weights():
    weights, losses = fit_weights.fit()
    np.testing.assert_allclose(weights[-1], fit_weights.EXPERT_WEIGHTS, rtol=1e-2)
    assert losses[-1] < 1e-4 * losses[0]


@pytest.mark.slow
def test_program_shows_the_same_loop_in_fewer_iterations(tmp_path):
    command = [sys.executable, "-m", "nlpfilter.problems.demos.closed_loop"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    figures = re.findall(r"cost (\S+), 60 of 60 solved, (\S+) iterations", output.stdout)
    (cold_cost, cold_iterations), (warm_cost, warm_iterations) = np.array(figures, float)
    assert warm_cost == pytest.approx(cold_cost, rel=1e-4)
    assert warm_iterations < cold_iterations
