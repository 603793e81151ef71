"""Hock-Schittkowski problems 67 to 84."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpfilter import Problem, between, eq, geq, leq

from ..registry import register
from .common import unpacked


def _settle(update: Callable[[Array], Array], start: Array) -> Array:
    """Iterate to a fixed point, and stop where HS67's definition does: at a change of 0.001."""

    def step(value: Array, _: None) -> tuple[Array, None]:
        updated = update(value)
        change = jnp.abs(updated - value)
        # Far from the feasible set the iteration diverges: stop before it overflows.
        return jnp.where((change > 1e-3) & (change < 1e6), updated, value), None

    # A while loop would have no reverse-mode derivative.
    return lax.scan(step, start, length=40)[0]


def _alkylation_outputs(x: Array) -> list[Array]:
    """Return the book's y2, ..., y8."""
    x1, x2, x3 = x

    def next_y2(y2: Array) -> Array:
        y6 = (x2 + 1.22 * y2 - x1) / x1
        return 0.01 * x1 * (112 + 13.167 * y6 - 0.6667 * y6**2)

    y2 = _settle(next_y2, 1.6 * x1)
    y3 = 1.22 * y2 - x1
    y6 = (x2 + y3) / x1

    def qualities(y4: Array) -> tuple[Array, Array, Array]:
        y5 = 86.35 + 1.098 * y6 - 0.038 * y6**2 + 0.325 * (y4 - 89)
        y8 = 3 * y5 - 133
        return y5, 35.82 - 0.222 * y8, y8

    def next_y4(y4: Array) -> Array:
        _, y7, _ = qualities(y4)
        return 98000 * x3 / (y2 * y7 + 1000 * x3)

    y4 = _settle(next_y4, jnp.full_like(x1, 93))
    y5, y7, y8 = qualities(y4)
    return [y2, y3, y4, y5, y6, y7, y8]


@register("HS67", "hs", "OOI2-AN-3-14", best=-1162.119)
def hs67() -> Problem:
    """Colville's alkylation process. Rows alternate between an output's lower and upper limit."""
    limits = np.array([[0, 5000], [0, 2000], [85, 93], [90, 95], [3, 12], [0.01, 4], [145, 162]])

    def objective(x: Array) -> Array:
        x1, x2, x3 = x
        y2, y3, _, y5, *_ = _alkylation_outputs(x)
        return -0.063 * y2 * y5 + 5.04 * x1 + 3.36 * y3 + 0.035 * x2 + 10 * x3

    def margins(x: Array) -> Array:
        return (jnp.stack(_alkylation_outputs(x))[:, None] - limits).ravel()

    return Problem(
        objective,
        x0=[1745, 12000, 110],
        constraints=[between(margins, [0, -np.inf] * 7, [np.inf, 0] * 7)],
        lower=1e-5,
        upper=[2000, 16000, 120],
        name="HS67",
    )


def _normal_cdf(z: Array) -> Array:
    return lax.erfc(-z / np.sqrt(2)) / 2


def _inspection_plan(name: str, a: float, b: float, n: int) -> Problem:
    def objective(x: Array) -> Array:
        x1, _, x3, x4 = x
        growth = jnp.expm1(x1)
        return (a * n - (b * growth - x3) * x4 / (growth + x4)) / x1

    def equalities(x: Array) -> list[Array]:
        _, x2, x3, x4 = x
        return [
            x3 - 2 * _normal_cdf(-x2),
            x4 - _normal_cdf(-x2 + np.sqrt(n)) - _normal_cdf(-x2 - np.sqrt(n)),
        ]

    return Problem(
        objective,
        x0=[1, 1, 1, 1],
        constraints=[eq(equalities)],
        lower=[0.0001, 0, 0, 0],
        upper=[100, 100, 2, 2],
        name=name,
    )


@register("HS68", "hs", "OOR2-MN-4-2", best=-0.9204250036)
def hs68() -> Problem:
    return _inspection_plan("HS68", a=0.0001, b=1, n=24)


@register("HS69", "hs", "OOR2-MN-4-2", best=-956.7128867)
def hs69() -> Problem:
    return _inspection_plan("HS69", a=0.1, b=1000, n=4)


@register("HS70", "hs", "SQR2-MN-4-1", best=0.007498463574)
def hs70() -> Problem:
    """Fit a mixture of two gamma densities to 19 measurements."""
    time = np.array([0.1, *range(1, 19)]) / 7.658
    observed = np.array([
        0.00189, 0.1038, 0.268, 0.506, 0.577, 0.604, 0.725, 0.898, 0.947, 0.845,
        0.702, 0.528, 0.385, 0.257, 0.159, 0.0869, 0.0453, 0.01509, 0.00189,
    ])  # fmt: skip

    def density(shape: Array, rate: Array) -> Array:
        # One exponential, because the book's separate powers overflow inside the bounds.
        kernel = jnp.exp(shape * (jnp.log(rate * time) + 1 - rate * time)) / time
        return jnp.sqrt(shape / 6.2832) / (1 + 1 / (12 * shape)) * kernel

    def objective(x: Array) -> Array:
        x1, x2, x3, x4 = x
        b = x3 + (1 - x3) * x4
        return jnp.sum((x3 * density(x2, b) + (1 - x3) * density(x1, b / x4) - observed) ** 2)

    return Problem(
        objective,
        x0=[2, 4, 0.04, 2],
        constraints=[geq(unpacked(lambda x1, x2, x3, x4: x3 + (1 - x3) * x4))],
        lower=1e-5,
        upper=[100, 100, 1, 100],
        name="HS70",
    )


@register("HS71", "hs", "OOR2-AY-4-2", best=17.01401729)
def hs71() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3, x4: x1 * x4 * (x1 + x2 + x3) + x3),
        x0=[1, 5, 5, 1],
        constraints=[
            geq(unpacked(lambda x1, x2, x3, x4: x1 * x2 * x3 * x4 - 25)),
            eq(lambda x: x @ x - 40),
        ],
        lower=1,
        upper=5,
        name="HS71",
    )


@register("HS72", "hs", "LOR2-MN-4-2", best=727.6793578)
def hs72() -> Problem:
    a = np.array([[4, 2.25, 1, 0.25], [0.16, 0.36, 0.64, 0.64]])
    b = np.array([0.0401, 0.010085])
    return Problem(
        lambda x: 1 + x.sum(),
        x0=[1, 1, 1, 1],
        constraints=[geq(lambda x: b - a @ (1 / x))],
        lower=0.001,
        upper=[400000, 300000, 200000, 100000],
        name="HS72",
    )


@register("HS73", "hs", "LOR2-MN-4-3", best=29.89437816)
def hs73() -> Problem:
    """Mix cattle feed, with a chance constraint on its protein."""
    cost = np.array([24.55, 26.75, 39, 40.5])
    fat = np.array([2.3, 5.6, 11.1, 1.3])
    protein = np.array([12, 11.9, 41.8, 52.1])
    variance = np.array([0.28, 0.19, 20.5, 0.62])

    def nutrients(x: Array) -> list[Array]:
        return [fat @ x - 5, protein @ x - 21 - 1.645 * jnp.sqrt(variance @ x**2)]

    return Problem(
        lambda x: cost @ x,
        x0=[1, 1, 1, 1],
        constraints=[geq(nutrients), eq(lambda x: x.sum() - 1)],
        lower=0,
        name="HS73",
    )


def _power_dispatch(name: str, max_angle: float) -> Problem:

    def balances(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        return [
            1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
            1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
            1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
        ]

    return Problem(
        unpacked(lambda x1, x2, x3, x4: 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3),
        x0=[0, 0, 0, 0],
        constraints=[
            geq(unpacked(lambda x1, x2, x3, x4: [x4 - x3 + max_angle, x3 - x4 + max_angle])),
            eq(balances),
        ],
        lower=[0, 0, -max_angle, -max_angle],
        upper=[1200, 1200, max_angle, max_angle],
        name=name,
    )


@register("HS74", "hs", "OOR2-AY-4-5", best=5126.49811)
def hs74() -> Problem:
    return _power_dispatch("HS74", max_angle=0.55)


@register("HS75", "hs", "OOR2-AY-4-5", best=5174.412695)
def hs75() -> Problem:
    return _power_dispatch("HS75", max_angle=0.48)


@register("HS76", "hs", "QLR2-AN-4-3", best=-4.681818182)
def hs76() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4 = x
        return x1**2 + 0.5 * x2**2 + x3**2 + 0.5 * x4**2 - x1 * x3 + x3 * x4 - x1 - 3 * x2 + x3 - x4

    return Problem(
        objective,
        x0=[0.5, 0.5, 0.5, 0.5],
        constraints=[
            leq(
                unpacked(
                    lambda x1, x2, x3, x4: [
                        x1 + 2 * x2 + x3 + x4 - 5,
                        3 * x1 + x2 + 2 * x3 - x4 - 4,
                    ]
                )
            ),
            geq(unpacked(lambda x1, x2, x3, x4: x2 + 4 * x3 - 1.5)),
        ],
        lower=0,
        name="HS76",
    )


@register("HS77", "hs", "OOR2-AY-5-2", best=0.2415051288)
def hs77() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1**2 * x4 + jnp.sin(x4 - x5) - 2 * np.sqrt(2), x2 + x3**4 * x4**2 - 8 - np.sqrt(2)]

    return Problem(objective, x0=[2, 2, 2, 2, 2], constraints=[eq(equalities)], name="HS77")


def _powell_equalities(x: Array) -> list[Array]:
    x1, x2, x3, x4, x5 = x
    return [x @ x - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


@register("HS78", "hs", "OOR2-AN-5-3", best=-2.919700409)
def hs78() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3, x4, x5: x1 * x2 * x3 * x4 * x5),
        x0=[-2, 1.5, 2, -1, -1],
        constraints=[eq(_powell_equalities)],
        name="HS78",
    )


@register("HS79", "hs", "OOR2-AY-5-3", best=0.07877682087)
def hs79() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 4

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [
            x1 + x2**2 + x3**3 - 2 - 3 * np.sqrt(2),
            x2 - x3**2 + x4 + 2 - 2 * np.sqrt(2),
            x1 * x5 - 2,
        ]

    return Problem(objective, x0=[2, 2, 2, 2, 2], constraints=[eq(equalities)], name="HS79")


@register("HS80", "hs", "OOR2-AN-5-3", best=0.05394984777)
def hs80() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3, x4, x5: jnp.exp(x1 * x2 * x3 * x4 * x5)),
        x0=[-2, 2, 2, -1, -1],
        constraints=[eq(_powell_equalities)],
        lower=[-2.3, -2.3, -3.2, -3.2, -3.2],
        upper=[2.3, 2.3, 3.2, 3.2, 3.2],
        name="HS80",
    )


@register("HS81", "hs", "OOR2-AN-5-3", best=0.05394984777)
def hs81() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return jnp.exp(x1 * x2 * x3 * x4 * x5) - 0.5 * (x1**3 + x2**3 + 1) ** 2

    return Problem(
        objective,
        x0=[-2, 2, 2, -1, -1],
        constraints=[eq(_powell_equalities)],
        lower=[-2.3, -2.3, -3.2, -3.2, -3.2],
        upper=[2.3, 2.3, 3.2, 3.2, 3.2],
        name="HS81",
    )


@register("HS83", "hs", "QQR2-AN-5-3", best=-30665.53867)
def hs83() -> Problem:
    """Colville's third problem."""

    def objective(x: Array) -> Array:
        x1, _, x3, _, x5 = x
        return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141

    def ranges(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [
            85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5,
            80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2 - 90,
            9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4 - 20,
        ]

    return Problem(
        objective,
        x0=[78, 33, 27, 27, 27],
        constraints=[between(ranges, 0, [92, 20, 5])],
        lower=[78, 33, 27, 27, 27],
        upper=[102, 45, 45, 45, 45],
        name="HS83",
    )


@register("HS84", "hs", "QQR2-AN-5-3", best=-5280335.133)
def hs84() -> Problem:
    profit = np.array([-8720288.849, 150512.5253, -156.6950325, 476470.3222, 729482.8271])
    a = np.array(
        [
            [-145421.402, 2931.1506, -40.427932, 5106.192, 15711.36],
            [-155011.1084, 4360.53352, 12.9492344, 10236.884, 13176.786],
            [-326669.5104, 7390.68412, -27.8986976, 16643.076, 30988.146],
        ]
    )
    return Problem(
        lambda x: 24345 - x[0] * (profit[0] + profit[1:] @ x[1:]),
        x0=[2.52, 2, 37.5, 9.25, 6.8],
        constraints=[
            between(lambda x: x[0] * (a[:, 0] + a[:, 1:] @ x[1:]), 0, [294000, 294000, 277200])
        ],
        lower=[0, 1.2, 20, 9, 6.5],
        upper=[1000, 2.4, 60, 9.3, 7],
        name="HS84",
    )
