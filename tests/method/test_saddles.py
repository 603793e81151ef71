"""No success at a saddle or a maximum, and no loss from leaving one."""

import jax.numpy as jnp
import numpy as np
import pytest
from solving import assert_solved, eager, traced

import nlpfilter as nf

BOX = {"lower": -1, "upper": 1}
ELLIPSE = {"constraints": nf.leq(lambda x: x[0] ** 2 + 4 * x[1] ** 2, 9)}
BALL = {"constraints": nf.leq(lambda x: x @ x, 3)}
CIRCLE = {"constraints": nf.eq(lambda x: x @ x, 1)}
STATIONARY_STARTS = {
    "maximum": (lambda x: -(x[0] ** 2), [0], BOX, -1),
    "bilinear": (lambda x: x[0] * x[1], [0, 0], BOX, -1),
    "inactive row": (lambda x: x[1] ** 2 - x[0] ** 2, [0, 0], ELLIPSE, -9),
    "flat product": (lambda x: -jnp.prod(x), [0, 0, 0], BALL, -1),
    "inflection": (lambda x: x[0] ** 3, [0], BOX, -1),
    "flat maximum": (lambda x: -(x[0] ** 4), [0], BOX, -1),
    "top of a circle": (lambda x: x[1], [0, 1], CIRCLE, -1),
    "one variable held": (lambda x: (x[0] - 3) ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], {}, 0),
    "small objective": (lambda x: -1e-9 * x[0] ** 2, [0], BOX, -1e-9),
}


@pytest.mark.parametrize("case", STATIONARY_STARTS)
def test_a_stationary_start_is_left(case, run=eager):
    objective, x0, keywords, least = STATIONARY_STARTS[case]
    problem = nf.Problem(objective, np.array(x0, float), **keywords)
    assert_solved(problem, result := run(problem))
    assert result.fun == pytest.approx(least, rel=1e-6, abs=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["inactive row", "flat product"])
def test_a_stationary_start_is_left_when_compiled(case):
    test_a_stationary_start_is_left(case, traced)


@pytest.mark.parametrize("objective", [lambda x: x[0] ** 4, lambda x: (x[0] - x[1]) ** 2])
def test_a_flat_minimum_is_not_left(objective):
    result = nf.solve(objective, [0.0, 0.0])
    assert (result.status, result.nit) == (nf.Status.SOLVED, 0)


def test_a_saddle_is_kept_when_no_lower_point_was_reached():
    """The objective is undefined where the way down leads."""
    result = nf.solve(lambda x: jnp.where(abs(x) < 1e-9, -(x**2), jnp.nan), 0.0)
    assert (result.status, result.x) == (nf.Status.SOLVED, 0)


def test_a_worse_status_comes_with_a_lower_objective():
    problem = nf.Problem(lambda x: x[0] * x[1], [0.0, 0.0], **BOX)
    for budget in range(1, 12):
        result = nf.solve(problem, max_iter=budget)
        assert result.success or result.fun < 0


def test_indefinite_quadratics_end_at_minima_from_their_saddles():
    problem = nf.Problem(lambda x, p: x @ p @ x, np.zeros(5), params=np.eye(5), **BOX)
    random = np.random.default_rng(0)
    for _ in range(10):
        matrix = random.normal(size=(5, 5))
        result = nf.solve(problem, params=(matrix := matrix + matrix.T))
        inside = abs(result.x) < 1 - 1e-6
        assert result.success and result.fun < 0
        assert (np.linalg.eigvalsh(matrix[inside][:, inside]) > 0).all()
