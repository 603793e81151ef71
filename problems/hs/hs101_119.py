"""Hock-Schittkowski problems 101 to 119."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpfilter import Problem, between, eq, geq, leq

from ..registry import register
from .common import colville_tables


def _posynomial(terms: list[tuple[float, list[float]]]) -> Callable[[Array], Array]:
    """Return the sum of monomials, each given by its coefficient and exponents."""
    coefficients, exponents = (np.array(column, float) for column in zip(*terms, strict=True))
    return lambda x: coefficients @ jnp.exp(exponents @ jnp.log(x))


def _geometric_program(name: str, exponent: float) -> Problem:
    cost = _posynomial(
        [
            (10, [1, -1, 0, 2, 0, -3, exponent]),
            (15, [-1, -2, 1, 1, -1, 0, -1 / 2]),
            (20, [-2, 1, 0, -1, -2, 1, 0]),
            (25, [2, 2, -1, 0, 1 / 2, -2, 1]),
        ]
    )
    rows = [
        _posynomial(
            [
                (0.5, [1 / 2, 0, -1, 0, 0, -2, 1]),
                (0.7, [3, 1, -2, 0, 0, 1, 1 / 2]),
                (0.2, [0, -1, 1, -1 / 2, 0, 2 / 3, 1 / 4]),
            ]
        ),
        _posynomial(
            [
                (1.3, [-1 / 2, 1, -1, 0, -1, 1, 0]),
                (0.8, [0, 0, 1, -1, -1, 2, 0]),
                (3.1, [-1, 1 / 2, 0, -2, -1, 1 / 3, 0]),
            ]
        ),
        _posynomial(
            [
                (2, [1, 0, -3 / 2, 0, 1, -1, 1 / 3]),
                (0.1, [0, 1, -1 / 2, 0, 1, -1, -1 / 2]),
                (1, [-1, 1, 1 / 2, 0, 1, 0, 0]),
                (0.65, [0, -2, 1, 0, 1, -1, 1]),
            ]
        ),
        _posynomial(
            [
                (0.2, [-2, 1, 0, -1, 1 / 2, 0, 1 / 3]),
                (0.3, [1 / 2, 2, 1, 1 / 3, -2 / 3, 0, 1 / 4]),
                (0.4, [-3, -2, 1, 0, 1, 0, 3 / 4]),
                (0.5, [0, 0, -2, 1, 0, 0, 1 / 2]),
            ]
        ),
    ]
    return Problem(
        cost,
        x0=[6] * 7,
        constraints=[
            leq(lambda x: [row(x) - 1 for row in rows]),
            between(lambda x: cost(x) - 3000, -2900, 0),
        ],
        lower=[0.1] * 6 + [0.01],
        upper=10,
        name=name,
    )


@register("HS101", "hs", "OOR2-AN-7-5", best=1809.764766)
def hs101() -> Problem:
    return _geometric_program("HS101", exponent=-0.25)


@register("HS102", "hs", "OOR2-AN-7-5", best=911.8805714)
def hs102() -> Problem:
    return _geometric_program("HS102", exponent=0.125)


@register("HS103", "hs", "OOR2-AN-7-5", best=543.6679585)
def hs103() -> Problem:
    return _geometric_program("HS103", exponent=0.5)


@register("HS104", "hs", "OOR2-AN-8-5", best=3.95116344)
def hs104() -> Problem:
    """Design a reactor."""

    def objective(x: Array) -> Array:
        return 10 + jnp.sum(0.4 * (x[:2] / x[6:]) ** 0.67 - x[:2])

    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8 = x
        return [
            0.0588 * x5 * x7 + 0.1 * x1 - 1,
            0.0588 * x6 * x8 + 0.1 * x1 + 0.1 * x2 - 1,
            (4 * x3 + 2 * x3**-0.71) / x5 + 0.0588 * x3**-1.3 * x7 - 1,
            (4 * x4 + 2 * x4**-0.71) / x6 + 0.0588 * x4**-1.3 * x8 - 1,
        ]

    return Problem(
        objective,
        x0=[6, 3, 0.4, 0.2, 6, 6, 1, 0.5],
        constraints=[leq(inequalities), between(lambda x: objective(x) - 1, 0, 3.2)],
        lower=0.1,
        upper=10,
        name="HS104",
    )


@register("HS105", "hs", "OLR2-AY-8-1", best=1136.307304)
def hs105() -> Problem:
    """Fit a mixture of three normal densities to 235 observations, by maximum likelihood."""
    values, counts = np.array([
        (95, 1), (105, 1), (110, 4), (115, 4), (120, 15), (125, 15), (130, 15), (135, 13),
        (140, 21), (145, 12), (150, 17), (155, 4), (160, 20), (165, 8), (170, 17), (175, 8),
        (180, 6), (185, 6), (190, 7), (195, 4), (200, 3), (205, 3), (210, 8), (215, 1),
        (220, 6), (230, 5), (235, 1), (240, 7), (245, 1), (250, 2),
    ], float).T  # fmt: skip

    def objective(x: Array) -> Array:
        weight, mean, deviation = jnp.append(x[:2], 1 - x[0] - x[1]), x[2:5], x[5:]
        z = (values[:, None] - mean) / deviation
        density = jnp.exp(-(z**2) / 2) @ (weight / deviation) / np.sqrt(2 * np.pi)
        return -counts @ jnp.log(density)

    return Problem(
        objective,
        x0=[0.1, 0.2, 100, 125, 175, 11.2, 13.2, 15.8],
        constraints=[geq(lambda x: 1 - x[0] - x[1])],
        lower=[0.001, 0.001, 100, 130, 170, 5, 5, 5],
        upper=[0.499, 0.499, 180, 210, 240, 25, 25, 25],
        name="HS105",
    )


@register("HS106", "hs", "LQR2-MN-8-6", best=7049.248021)
def hs106() -> Problem:
    """Design a heat exchanger."""

    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8 = x
        return [
            1 - 0.0025 * (x4 + x6),
            1 - 0.0025 * (x5 + x7 - x4),
            1 - 0.01 * (x8 - x5),
            x1 * x6 - 833.33252 * x4 - 100 * x1 + 83333.333,
            x2 * x7 - 1250 * x5 - x2 * x4 + 1250 * x4,
            x3 * x8 - 1250000 - x3 * x5 + 2500 * x5,
        ]

    return Problem(
        lambda x: x[:3].sum(),
        x0=[5000, 5000, 5000, 200, 350, 150, 225, 425],
        constraints=[geq(inequalities)],
        lower=[100, 1000, 1000, 10, 10, 10, 10, 10],
        upper=[10000, 10000, 10000, 1000, 1000, 1000, 1000, 1000],
        name="HS106",
    )


@register("HS107", "hs", "OOR2-MY-9-6", best=5055.011804)
def hs107() -> Problem:
    """Schedule the power of two generators in a network of three nodes."""
    c, d = 48.4 / 50.176 * np.sin(0.25), 48.4 / 50.176 * np.cos(0.25)

    def balances(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        y1, y2 = x5 * x6 * jnp.sin(x8), x5 * x6 * jnp.cos(x8)
        y3, y4 = x5 * x7 * jnp.sin(x9), x5 * x7 * jnp.cos(x9)
        y5, y6 = x6 * x7 * jnp.sin(x8 - x9), x6 * x7 * jnp.cos(x8 - x9)
        return [
            0.4 - x1 + 2 * c * x5**2 - d * (y1 + y3) - c * (y2 + y4),
            0.4 - x2 + 2 * c * x6**2 + d * (y1 + y5) - c * (y2 + y6),
            0.8 + 2 * c * x7**2 + d * (y3 - y5) - c * (y4 + y6),
            0.2 - x3 + 2 * d * x5**2 + c * (y1 + y3) - d * (y2 + y4),
            0.2 - x4 + 2 * d * x6**2 - c * (y1 + y5) - d * (y2 + y6),
            -0.337 + 2 * d * x7**2 - c * (y3 - y5) - d * (y4 + y6),
        ]

    return Problem(
        lambda x: 3000 * x[0] + 1000 * x[0] ** 3 + 2000 * x[1] + 666.667 * x[1] ** 3,
        x0=[0.8, 0.8, 0.2, 0.2, 1.0454, 1.0454, 1.0454, 0, 0],
        constraints=[eq(balances)],
        lower=[0, 0, None, None, 0.90909, 0.90909, 0.90909, None, None],
        upper=[None, None, None, None, 1.0909, 1.0909, 1.0909, None, None],
        name="HS107",
    )


@register("HS108", "hs", "QQR2-AY-9-13", best=-0.8660254038)
def hs108() -> Problem:
    """Find the hexagon of unit diameter with the largest area."""

    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return -0.5 * (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7)

    def diagonals(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [
            x3**2 + x4**2 - 1,
            x5**2 + x6**2 - 1,
            x9**2 - 1,
            x1**2 + (x2 - x9) ** 2 - 1,
            (x1 - x5) ** 2 + (x2 - x6) ** 2 - 1,
            (x1 - x7) ** 2 + (x2 - x8) ** 2 - 1,
            (x3 - x5) ** 2 + (x4 - x6) ** 2 - 1,
            (x3 - x7) ** 2 + (x4 - x8) ** 2 - 1,
            x7**2 + (x8 - x9) ** 2 - 1,
        ]

    def orientations(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [x3 * x9, x5 * x8 - x6 * x7, x1 * x4 - x2 * x3]

    return Problem(
        objective,
        x0=[1] * 9,
        constraints=[leq(diagonals), geq(orientations), leq(lambda x: x[4] * x[8])],
        lower=[None, None, None, None, None, None, None, None, 0],
        name="HS108",
    )


@register("HS109", "hs", "OOR2-AY-9-10", best=5362.069181)
def hs109() -> Problem:
    a, b, c = 50.176, np.sin(0.25), np.cos(0.25)

    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, _, _, _, x8, x9 = x
        return [x4 - x3 + 0.55, x3 - x4 + 0.55, 2250000 - x1**2 - x8**2, 2250000 - x2**2 - x9**2]

    def balances(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x

        def flows(wave: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
            return (
                x5 * x6 * wave(-x3 - 0.25) + x5 * x7 * wave(-x4 - 0.25),
                x5 * x6 * wave(x3 - 0.25) + x6 * x7 * wave(x3 - x4 - 0.25),
                x5 * x7 * wave(x4 - 0.25) + x6 * x7 * wave(x4 - x3 - 0.25),
            )

        p1, p2, p3 = flows(jnp.sin)
        q1, q2, q3 = flows(jnp.cos)
        shunt = 0.0007533 * a - 2 * c
        return [
            p1 + 2 * b * x5**2 + a * (400 - x1),
            p2 + 2 * b * x6**2 + a * (400 - x2),
            p3 + 2 * b * x7**2 + a * 881.779,
            q1 + shunt * x5**2 + a * (x8 - 200),
            q2 + shunt * x6**2 + a * (x9 - 200),
            q3 + shunt * x7**2 - a * 22.938,
        ]

    return Problem(
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 0.522074e-6 * x[1] ** 3,
        x0=[0] * 9,
        constraints=[geq(inequalities), eq(balances)],
        lower=[0, 0, -0.55, -0.55, 196, 196, 196, -400, -400],
        upper=[None, None, 0.55, 0.55, 252, 252, 252, 800, 800],
        name="HS109",
    )


@register("HS110", "hs", "SBR2-AN-V-0", best=-45.77846971)
def hs110() -> Problem:
    def objective(x: Array) -> Array:
        return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.exp(0.2 * jnp.log(x).sum())

    return Problem(objective, x0=[9] * 10, lower=2.001, upper=9.999, name="HS110")


def _free_energy(moles: Array, log_moles: Array) -> Array:
    energy = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    return moles @ (energy + log_moles - jnp.log(moles.sum()))


def _element_balances(moles: Array) -> Array:
    atoms = np.array(
        [
            [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
            [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
            [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
        ],
        float,
    )
    return moles @ atoms.T - np.array([2.0, 1.0, 1.0])


@register("HS111", "hs", "OOR2-AN-10-3", best=-47.76109086)
def hs111() -> Problem:
    """HS112 in logarithmic variables."""
    return Problem(
        lambda x: _free_energy(jnp.exp(x), x),
        x0=[-2.3] * 10,
        constraints=[eq(lambda x: _element_balances(jnp.exp(x)))],
        lower=-100,
        upper=100,
        name="HS111",
    )


@register("HS112", "hs", "OLR2-MY-10-3", best=-47.76109086)
def hs112() -> Problem:
    """Find a chemical equilibrium."""
    return Problem(
        lambda x: _free_energy(x, jnp.log(x)),
        x0=[0.1] * 10,
        constraints=[eq(_element_balances)],
        lower=1e-6,
        name="HS112",
    )


@register("HS113", "hs", "QQR2-AN-10-8", best=24.30620907)
def hs113() -> Problem:
    """Wong's second problem."""
    weight = np.array([1.0, 4, 1, 2, 5, 7, 2, 1])
    centre = np.array([10.0, 5, 3, 1, 0, 11, 10, 7])

    def objective(x: Array) -> Array:
        x1, x2 = x[:2]
        return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + weight @ (x[2:] - centre) ** 2 + 45

    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
        return [
            105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
            -10 * x1 + 8 * x2 + 17 * x7 - 2 * x8,
            8 * x1 - 2 * x2 - 5 * x9 + 2 * x10 + 12,
            -3 * (x1 - 2) ** 2 - 4 * (x2 - 3) ** 2 - 2 * x3**2 + 7 * x4 + 120,
            -5 * x1**2 - 8 * x2 - (x3 - 6) ** 2 + 2 * x4 + 40,
            -0.5 * (x1 - 8) ** 2 - 2 * (x2 - 4) ** 2 - 3 * x5**2 + x6 + 30,
            -(x1**2) - 2 * (x2 - 2) ** 2 + 2 * x1 * x2 - 14 * x5 + 6 * x6,
            3 * x1 - 6 * x2 - 12 * (x9 - 8) ** 2 + 7 * x10,
        ]

    return Problem(
        objective, x0=[2, 3, 5, 5, 1, 2, 7, 3, 6, 10], constraints=[geq(inequalities)], name="HS113"
    )


@register("HS114", "hs", "QOR2-MY-10-11", best=-1768.806964)
def hs114() -> Problem:
    """An alkylation process, whose regression models hold within a tolerance."""
    a, b = 0.99, 0.9

    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5, _, x7, _, _, _ = x
        return 5.04 * x1 + 0.035 * x2 + 10 * x3 + 3.36 * x5 - 0.063 * x4 * x7

    def regressions(x: Array) -> list[Array]:
        x1, _, _, x4, _, x6, x7, x8, x9, x10 = x
        dilution = 35.82 - 0.222 * x10
        performance = 3 * x7 - 133
        alkylate = x1 * (1.12 + 0.13167 * x8 - 0.00667 * x8**2)
        octane = 57.425 + 1.098 * x8 - 0.038 * x8**2 + 0.325 * x6
        return [
            dilution - b * x9,
            performance - a * x10,
            x9 / b - dilution,
            x10 / a - performance,
            alkylate - a * x4,
            octane - a * x7,
            x4 / a - alkylate,
            x7 / a - octane,
        ]

    def balances(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, _, x8, x9, _ = x
        return [1.22 * x4 - x1 - x5, 98000 * x3 / (x4 * x9 + 1000 * x3) - x6, (x2 + x5) / x1 - x8]

    return Problem(
        objective,
        x0=[1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
        constraints=[geq(regressions), eq(balances)],
        lower=[1e-5, 1e-5, 1e-5, 1e-5, 1e-5, 85, 90, 3, 1.2, 145],
        upper=[2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162],
        name="HS114",
    )


@register("HS116", "hs", "LQR2-MN-13-14", best=97.58750956)
def hs116() -> Problem:
    """Design a membrane separation in three stages."""

    def stages(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13 = x
        return [
            x13 - 1.262626 * x10 + 1.231059 * x3 * x10,
            x5 - 0.03475 * x2 - 0.975 * x2 * x5 + 0.00975 * x2**2,
            x6 - 0.03475 * x3 - 0.975 * x3 * x6 + 0.00975 * x3**2,
            x5 * x7 - x1 * x8 - x4 * x7 + x4 * x8,
            1 - 0.002 * (x2 * x9 + x5 * x8 - x1 * x8 - x6 * x9) - x5 - x6,
            x2 * x9 - x3 * x10 - x6 * x9 - 500 * x2 + 500 * x6 + x2 * x10,
            x2 - 0.9 - 0.002 * (x2 * x10 - x3 * x10),
            x4 - 0.03475 * x1 - 0.975 * x1 * x4 + 0.00975 * x1**2,
            x11 - 1.262626 * x8 + 1.231059 * x1 * x8,
            x12 - 1.262626 * x9 + 1.231059 * x2 * x9,
        ]

    return Problem(
        lambda x: x[10:].sum(),
        x0=[0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150],
        constraints=[
            geq(lambda x: [x[2] - x[1], x[1] - x[0], 1 - 0.002 * (x[6] - x[7])]),
            between(lambda x: x[10:].sum() - 50, 0, 200),
            geq(stages),
        ],
        lower=[0.1, 0.1, 0.1, 0.0001, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 0.0001, 0.0001],
        upper=[1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150],
        name="HS116",
    )


@register("HS117", "hs", "OQR2-AN-15-5", best=32.34867897)
def hs117() -> Problem:
    """Colville's second problem, the dual of HS86."""
    a, b, c, d, e = colville_tables()

    def objective(x: Array) -> Array:
        multipliers, y = x[:10], x[10:]
        return -b @ multipliers + y @ (c @ y) + 2 * d @ y**3

    def inequalities(x: Array) -> Array:
        multipliers, y = x[:10], x[10:]
        return 2 * c @ y + 3 * d * y**2 + e - multipliers @ a

    return Problem(
        objective,
        x0=[0.001] * 6 + [60] + [0.001] * 8,
        constraints=[geq(inequalities)],
        lower=0,
        name="HS117",
    )


@register("HS118", "hs", "QLR2-AN-15-17", best=664.82045)
def hs118() -> Problem:
    """Schedule three units over five periods, with limits on how fast each may change."""
    linear = np.tile([2.3, 1.7, 2.2], 5)
    quadratic = np.tile([0.0001, 0.0001, 0.00015], 5)
    demand = np.array([60.0, 50, 70, 85, 100])

    def ramps(x: Array) -> Array:
        first, second, third = (x[3:] - x[:-3] + 7).reshape(4, 3).T
        return jnp.stack([first, third, second], axis=1).ravel()  # CUTEst's row order

    return Problem(
        lambda x: linear @ x + quadratic @ x**2,
        x0=[20, 55, 15, 20, 60, 20, 20, 60, 20, 20, 60, 20, 20, 60, 20],
        constraints=[
            between(ramps, 0, [13, 13, 14] * 4),
            geq(lambda x: x.reshape(5, 3).sum(axis=1) - demand),
        ],
        lower=[8, 43, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        upper=[21, 57, 16, 90, 120, 60, 90, 120, 60, 90, 120, 60, 90, 120, 60],
        name="HS118",
    )


@register("HS119", "hs", "OLR2-AN-16-8", best=244.8996975)
def hs119() -> Problem:
    """Colville's seventh problem."""
    couplings = {
        1: [4, 7, 8, 16], 2: [3, 7, 10], 3: [7, 9, 10, 14], 4: [7, 11, 15], 5: [6, 10, 12, 16],
        6: [8, 15], 7: [11, 13], 8: [10, 15], 9: [12, 16], 10: [14], 11: [13], 12: [14], 13: [14],
    }  # fmt: skip
    a = np.eye(16)
    for row, columns in couplings.items():
        a[row - 1, np.array(columns) - 1] = 1
    b = np.zeros((8, 16))
    b[:, 8:] = np.eye(8)
    b[:, :9] = [
        [0.22, 0.2, 0.19, 0.25, 0.15, 0.11, 0.12, 0.13, 1],
        [-1.46, 0, -1.3, 1.82, -1.15, 0, 0.8, 0, 0],
        [1.29, -0.89, 0, 0, -1.16, -0.96, 0, -0.49, 0],
        [-1.1, -1.06, 0.95, -0.54, 0, -1.78, -0.41, 0, 0],
        [0, 0, 0, -1.43, 1.51, 0.59, -0.33, -0.43, 0],
        [0, -1.72, -0.33, 0, 1.62, 1.24, 0.21, -0.26, 0],
        [1.12, 0, 0, 0.31, 0, 0, 1.12, 0, -0.36],
        [0, 0.45, 0.26, -1.1, 0.58, 0, -1.03, 0.1, 0],
    ]
    c = np.array([2.5, 1.1, -3.1, -3.5, 1.3, 2.1, 2.3, -1.5])

    def objective(x: Array) -> Array:
        factor = x**2 + x + 1
        return factor @ (a @ factor)

    return Problem(
        objective,
        x0=[10] * 16,
        constraints=[eq(lambda x: b @ x - c)],
        lower=0,
        upper=5,
        name="HS119",
    )
