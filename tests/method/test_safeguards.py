"""Each safeguard rescues some problem, costs no second evaluation, and runs on both engines."""

from collections import Counter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from solving import assert_solved, hs71

import nlpfilter as nf
from nlpfilter import Status
from nlpfilter.journal.record import Move, Phase


def double_well():
    """It starts where the curvature is negative, so Newton's step goes uphill."""
    return nf.Problem(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0.2, 0.0])


def maratos(angle=0.5, weight=50):
    start, circle = [np.cos(angle), np.sin(angle)], nf.eq(lambda x: x @ x, 1)
    return nf.Problem(lambda x: weight * (x @ x - 1) - x[0], start, constraints=circle)


def jammed_equalities():
    """Wächter and Biegler's example: steps that meet the linearized rows run into the bounds."""
    rows = [nf.eq(lambda x: x[0] ** 2 - x[1], 1), nf.eq(lambda x: x[0] - x[2], 0.5)]
    return nf.Problem(lambda x: x[0], [-2, 3, 1], constraints=rows, lower=[None, 0, 0])


def jammed_inequalities():
    rows = [nf.geq(lambda x: x[0] ** 2, -1), nf.geq(lambda x: x[0], 1)]
    return nf.Problem(lambda x: x[0], [-200], constraints=rows)


def flat_start():
    """The row has no slope at the start, which only a restart leaves."""
    circle = nf.eq(lambda x: x @ x, 1)
    return nf.Problem(lambda x: x @ x + x[0] ** 2, [0, 0], constraints=circle)


def assert_rescued(problem, without, **options):
    result = nf.solve(problem, max_restarts=0, **options)
    assert_solved(problem, result)
    assert not nf.solve(problem, max_restarts=0, **options, **without).success
    return result.history


def test_inertia_correction_rescues():
    history = assert_rescued(double_well(), {"max_hessian_perturbation": 0})
    assert history.hessian_regularization.any()


def test_second_order_correction_rescues():
    # Without it the line search cuts good steps short, and needs three times the iterations.
    history = assert_rescued(maratos(), {"max_soc": 0}, max_iter=7)
    assert history.corrections.any()


def test_the_equality_phase_rescues():
    history = assert_rescued(jammed_equalities(), {"equality_restoration": False})
    assert Phase.EQUALITY in history.phase


def test_the_inequality_phase_rescues():
    # The equality phase also mends inequalities, and would stand in for it.
    without = {"inequality_restoration": False}
    history = assert_rescued(jammed_inequalities(), without, equality_restoration=False)
    assert Phase.INEQUALITY in history.phase


def test_a_restart_rescues():
    assert_solved(problem := flat_start(), nf.solve(problem))
    assert not nf.solve(problem, max_restarts=0).success


def counting(problem):
    """The problem as callbacks, and a count of the calls of each at each point."""
    calls = Counter()
    rows = lambda x: jax.numpy.array([block.fun(x) for block in problem.constraints])
    lagrangian = lambda x, y, weight: weight * problem.objective(x) + y @ rows(x)
    functions = {
        "objective": problem.objective,
        "gradient": jax.grad(problem.objective),
        "constraints": rows,
        "jacobian": jax.jacfwd(rows),
        "hessian": jax.hessian(lagrangian),
    }

    def counted(name, function):
        def callback(*inputs):
            calls[name, np.hstack(inputs).tobytes()] += 1
            return np.asarray(function(*inputs))

        return callback

    callbacks = nf.CallbackProblem(
        x0=problem.x0,
        lower=problem.lower,
        upper=problem.upper,
        row_lower=[block.lower for block in problem.constraints],
        row_upper=[block.upper for block in problem.constraints],
        **{name: counted(name, jax.jit(function)) for name, function in functions.items()},
    )
    return callbacks, calls


def steep_maratos():
    return maratos(angle=2, weight=1000)


HASTY_WATCHDOG = {"watchdog_shortened_iter_trigger": 1, "max_iter": 100}
PATHS = {
    "plain": (hs71, {}, lambda history: len(history) > 3),
    "correction": (maratos, {}, lambda history: history.corrections.any()),
    "equality": (jammed_equalities, {}, lambda history: Phase.EQUALITY in history.phase),
    "inequality": (jammed_inequalities, {}, lambda history: Phase.INEQUALITY in history.phase),
    "watchdog": (steep_maratos, HASTY_WATCHDOG, lambda history: Move.WATCHDOG in history.move),
    "restart": (flat_start, {}, lambda history: Move.START in history.move[1:]),
}


@pytest.mark.parametrize("path", PATHS)
def test_nothing_is_evaluated_twice_at_one_point(path):
    build, options, was_taken = PATHS[path]
    problem, calls = counting(build())
    result = nf.solve(problem, **options)
    assert was_taken(result.history)
    assert set(calls.values()) == {1}
    assert result.nfev == sum(name == "objective" for name, _ in calls)


@pytest.mark.parametrize(
    "path",
    ["inequality", *(pytest.param(p, marks=pytest.mark.slow) for p in ("plain", "equality"))],
)
def test_the_engines_take_the_same_steps(path):
    build, options, was_taken = PATHS[path]
    problem = build()
    eager, traced = nf.solve(problem, **options), nf.compile(problem, history=True, **options)()
    assert eager.status == traced.status == Status.SOLVED and was_taken(traced.history)
    for column in ("iteration", "phase", "move", "trials", "corrections"):
        assert_array_equal(getattr(traced.history, column), getattr(eager.history, column), column)
    for column in ("x", "objective", "mu", "primal_step", "hessian_regularization"):
        assert_allclose(
            getattr(traced.history, column),
            getattr(eager.history, column),
            1e-4,
            1e-7,
            err_msg=column,
        )


def test_a_limit_on_the_rise_may_be_beyond_the_range_of_floats():
    result = nf.solve(lambda x: (x - 1) ** 2, 0.0, obj_max_inc=400)
    assert result.success
    assert result.x == pytest.approx(1.0)


def test_futility_ends_a_solve_that_circles_a_kink():
    def largest_eigenvalue(x):
        return jax.numpy.linalg.eigvalsh(jax.numpy.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]]))[-1]

    problem = nf.Problem(largest_eigenvalue, [0.5, 0.3])
    settings = {"watchdog_shortened_iter_trigger": 0, "max_iter": 150}
    early, late = (nf.solve(problem, max_futile_trials=most, **settings) for most in (150, 0))
    assert early.status == Status.STALLED and abs(early.x).max() < 1e-6
    assert early.nfev < late.nfev / 2
