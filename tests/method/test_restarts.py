"""What follows a failure, and what the verdict may then say."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from solving import assert_solved, both_engines, rosenbrock

import nlpfilter as nf
from nlpfilter import Status
from nlpfilter.journal.record import Move


def flattening_row():
    row = nf.eq(lambda x: (x[0] - 1.98) / x[1], 1)
    return nf.Problem(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [4.0, 3.0], constraints=row)


def starts_of(result):
    return int((result.history.move == Move.START).sum())


@both_engines
def test_a_row_that_flattens_far_away(run):
    assert_solved(problem := flattening_row(), result := run(problem))
    assert_allclose(result.x, [1.99, 0.01], atol=1e-7)


def test_a_row_that_flattens_is_infeasible_from_no_start():
    problem = flattening_row()
    for x0 in np.random.default_rng(0).uniform(-10, 10, (8, 2)):
        result = nf.solve(problem, x0)
        assert result.success, x0
        assert_allclose(result.x, [1.99, 0.01], atol=1e-6)


def test_an_infeasible_result_holds_the_closest_point_of_all():
    row = nf.eq(lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2, -1)
    result = nf.solve(jnp.sum, [2.0, 1.0], constraints=row)
    assert result.status == Status.INFEASIBLE
    assert result.violation <= 1.01 * result.history.violation.min()


def test_a_scattered_start_leaves_a_false_minimum_of_the_violation():
    rows = nf.eq(lambda x: x + 3 * jnp.sin(x), 0.5)
    problem = nf.Problem(lambda x: x @ x, [10.5, 10.8], constraints=rows)
    assert not nf.solve(problem, max_restarts=2).success
    assert_solved(problem, nf.solve(problem))


def test_linear_rows_are_infeasible_without_scattered_starts():
    rows = [nf.geq(jnp.sum, 3), nf.leq(jnp.sum, 1)]
    result = nf.solve(lambda x: x @ x, [0.0, 0.0], constraints=rows)
    assert result.status == Status.INFEASIBLE and starts_of(result) <= 2


def test_a_slow_attempt_is_taken_up_again_after_the_others():
    problem = nf.Problem(rosenbrock, [-1.2, 1.0])
    assert_solved(problem, result := nf.solve(problem, restart_iter=4))
    assert starts_of(result) == 7 and starts_of(nf.solve(problem)) == 1


def test_a_plateau_at_a_scattered_start_does_not_replace_a_lower_point():
    well = lambda x: -jnp.exp(-rosenbrock(x - 50) / 30)
    result = nf.solve(well, [48.8, 51.0], restart_iter=4)
    assert result.success
    assert_allclose(result.x, 51, atol=1e-5)


def test_rows_that_leave_no_inside_end_solved():
    target = np.array([1.0, -2.0, 0.5, 3.0])
    problem = nf.Problem(
        lambda x: ((x - target) ** 2).sum(),
        np.ones(4),
        lower=0,
        constraints=nf.leq(lambda x: x[:3].sum(), 0),
    )
    assert_solved(problem, result := nf.solve(problem))
    assert_allclose(result.x, [0, 0, 0, 3], atol=1e-7)
    assert result.nit < nf.solve(problem, row_relax_factor=0).nit
