"""Five problems in two variables, from sections 11.1.1 to 11.1.5 of Hjulstad's thesis."""

from jax import Array

from nlpfilter import Problem, eq, geq, leq

from .registry import register


def _half_squared_norm(x: Array) -> Array:
    return x @ x / 2


@register("halfplane", "examples", "QLR2-AN-2-1", best=100.0)
def halfplane() -> Problem:
    """From a feasible start to (10, 10), on the edge of a half-plane."""
    return Problem(
        _half_squared_norm, x0=[40, 25], constraints=[geq(lambda x: x.sum(), 20)], name="halfplane"
    )


@register("infeasible_start", "examples", "QLR2-AN-2-1", best=0.0)
def infeasible_start() -> Problem:
    """From outside a half-plane to the origin, where its constraint is inactive."""
    return Problem(
        _half_squared_norm,
        x0=[40, 25],
        constraints=[leq(lambda x: x.sum(), 20)],
        name="infeasible_start",
    )


@register("outside_circle", "examples", "QQR2-AN-2-1", best=0.5)
def outside_circle() -> Problem:
    """The feasible set is not convex, and every point of the unit circle is a solution."""
    return Problem(
        _half_squared_norm, x0=[2, 1], constraints=[geq(lambda x: x @ x, 1)], name="outside_circle"
    )


@register("on_circle", "examples", "QQR2-AN-2-1", best=0.5)
def on_circle() -> Problem:
    """An elliptic bowl on the unit circle, from just beside the solution (1, 0)."""
    return Problem(
        lambda x: x[0] ** 2 / 2 + x[1] ** 2,
        x0=[1, 1e-3],
        constraints=[eq(lambda x: x @ x, 1)],
        name="on_circle",
    )


@register("rosenbrock", "examples", "SUR2-AN-2-0", best=0.0)
def rosenbrock() -> Problem:
    """Along a curved valley to (1, 1), without constraints."""
    return Problem(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x0=[-1.2, 1], name="rosenbrock"
    )
