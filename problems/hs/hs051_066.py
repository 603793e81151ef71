"""Hock-Schittkowski problems 51 to 66."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpfilter import Problem, eq, geq, leq

from ..registry import register
from .common import unpacked


@register("HS51", "hs", "QLR2-AY-5-3", best=0.0)
def hs51() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1 + 3 * x2 - 4, x3 + x4 - 2 * x5, x2 - x5]

    return Problem(objective, x0=[2.5, 0.5, 2, -1, 0.5], constraints=[eq(equalities)], name="HS51")


@register("HS52", "hs", "QLR2-AY-5-3", best=5.326647564)
def hs52() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (4 * x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1 + 3 * x2, x3 + x4 - 2 * x5, x2 - x5]

    return Problem(objective, x0=[2, 2, 2, 2, 2], constraints=[eq(equalities)], name="HS52")


@register("HS53", "hs", "QLR2-AY-5-3", best=4.093023256)
def hs53() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1 + 3 * x2, x3 + x4 - 2 * x5, x2 - x5]

    return Problem(
        objective,
        x0=[2, 2, 2, 2, 2],
        constraints=[eq(equalities)],
        lower=-10,
        upper=10,
        name="HS53",
    )


@register("HS54", "hs", "OLR2-AN-6-1", best=-0.9080747578)
def hs54() -> Problem:
    """Maximize a normal density whose variables differ in scale by ten orders of magnitude."""
    mean = np.array([1e4, 1, 2e6, 10, 1e-3, 1e8])
    deviation = np.array([8e3, 1, 7e6, 50, 5e-2, 5e8])
    correlation = 0.2

    def objective(x: Array) -> Array:
        z = (x - mean) / deviation
        pair = (z[0] ** 2 + 2 * correlation * z[0] * z[1] + z[1] ** 2) / (1 - correlation**2)
        return -jnp.exp(-(pair + z[2:] @ z[2:]) / 2)

    return Problem(
        objective,
        x0=[6000, 1.5, 4000000, 2, 0.003, 50000000],
        constraints=[eq(lambda x: x[0] + 4000 * x[1] - 17600)],
        lower=[0, -10, 0, 0, -1, 0],
        upper=[20000, 10, 10000000, 20, 1, 200000000],
        name="HS54",
    )


@register("HS55", "hs", "OLR2-AN-6-6", best=6.333333333)
def hs55() -> Problem:
    """The six linear equalities have rank five."""

    def objective(x: Array) -> Array:
        x1, x2, _, x4, x5, _ = x
        return x1 + 2 * x2 + 4 * x5 + jnp.exp(x1 * x4)

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6 = x
        return [
            x1 + 2 * x2 + 5 * x5 - 6,
            x1 + x2 + x3 - 3,
            x4 + x5 + x6 - 2,
            x1 + x4 - 1,
            x2 + x5 - 2,
            x3 + x6 - 2,
        ]

    return Problem(
        objective,
        x0=[1, 2, 0, 0, 0, 2],
        constraints=[eq(equalities)],
        lower=0,
        upper=[1, None, None, 1, None, None],
        name="HS55",
    )


@register("HS56", "hs", "OOR2-AN-7-4", best=-3.456)
def hs56() -> Problem:
    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7 = x
        return [
            x1 - 4.2 * jnp.sin(x4) ** 2,
            x2 - 4.2 * jnp.sin(x5) ** 2,
            x3 - 4.2 * jnp.sin(x6) ** 2,
            x1 + 2 * x2 + 2 * x3 - 7.2 * jnp.sin(x7) ** 2,
        ]

    return Problem(
        lambda x: -x[0] * x[1] * x[2],
        x0=[1, 1, 1, 0.50973968, 0.50973968, 0.50973968, 0.98511078],
        constraints=[eq(equalities)],
        name="HS56",
    )


@register("HS57", "hs", "SQR2-AN-2-1", best=0.02845966972)
def hs57() -> Problem:
    """Fit an exponential decay to 44 measurements."""
    a = np.repeat(np.arange(8.0, 43.0, 2.0), [2, 4, 4, 3, 3, 2, 3, 3, 3, 3, 2, 3, 2, 1, 2, 2, 1, 1])
    b = np.array([
        0.49, 0.49, 0.48, 0.47, 0.48, 0.47, 0.46, 0.46, 0.45, 0.43, 0.45,
        0.43, 0.43, 0.44, 0.43, 0.43, 0.46, 0.45, 0.42, 0.42, 0.43, 0.41,
        0.41, 0.40, 0.42, 0.40, 0.40, 0.41, 0.40, 0.41, 0.41, 0.40, 0.40,
        0.40, 0.38, 0.41, 0.40, 0.40, 0.41, 0.38, 0.40, 0.40, 0.39, 0.39,
    ])  # fmt: skip
    return Problem(
        unpacked(lambda x1, x2: jnp.sum((b - x1 - (0.49 - x1) * jnp.exp(-x2 * (a - 8))) ** 2)),
        x0=[0.42, 5],
        constraints=[geq(unpacked(lambda x1, x2: 0.49 * x2 - x1 * x2 - 0.09))],
        lower=[0.4, -4],
        name="HS57",
    )


@register("HS59", "hs", "OQR2-AN-2-3", best=-7.802789472)
def hs59() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2 = x
        return (
            -75.196 + 3.8112 * x1 - 0.12694 * x1**2 + 2.0567e-3 * x1**3 - 1.0345e-5 * x1**4
            + x2 * (6.8306 - 0.030234 * x1 + 1.28134e-3 * x1**2)
            + x2 * (-3.5256e-5 * x1**3 + 2.266e-7 * x1**4)
            + x2**2 * (-0.25645 - 3.405e-4 * x1 + 5.2375e-6 * x1**2 + 6.3e-8 * x1**3)
            + x2**3 * (3.4604e-3 + 1.6638e-6 * x1 - 7e-10 * x1**3)
            - 1.3514e-5 * x2**4 + 28.106 / (x2 + 1) + 2.8673 * jnp.exp(0.0005 * x1 * x2)
        )  # fmt: skip

    def inequalities(x: Array) -> list[Array]:
        x1, x2 = x
        return [x1 * x2 - 700, x2 - x1**2 / 125, (x2 - 50) ** 2 - 5 * (x1 - 55)]

    return Problem(
        objective,
        x0=[90, 10],
        constraints=[geq(inequalities)],
        lower=0,
        upper=[75, 65],
        name="HS59",
    )


@register("HS60", "hs", "OOR2-AY-3-1", best=0.03256820026)
def hs60() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 4),
        x0=[2, 2, 2],
        constraints=[
            eq(unpacked(lambda x1, x2, x3: x1 * (1 + x2**2) + x3**4 - 4 - 3 * np.sqrt(2)))
        ],
        lower=-10,
        upper=10,
        name="HS60",
    )


@register("HS61", "hs", "QQR2-AN-3-2", best=-143.6461422)
def hs61() -> Problem:
    return Problem(
        unpacked(
            lambda x1, x2, x3: 4 * x1**2 + 2 * x2**2 + 2 * x3**2 - 33 * x1 + 16 * x2 - 24 * x3
        ),
        x0=[0, 0, 0],
        constraints=[
            eq(unpacked(lambda x1, x2, x3: [3 * x1 - 2 * x2**2 - 7, 4 * x1 - x3**2 - 11]))
        ],
        name="HS61",
    )


@register("HS62", "hs", "OLR2-AY-3-1", best=-26272.51449)
def hs62() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3 = x
        return -32.174 * (
            255 * jnp.log((x1 + x2 + x3 + 0.03) / (0.09 * x1 + x2 + x3 + 0.03))
            + 280 * jnp.log((x2 + x3 + 0.03) / (0.07 * x2 + x3 + 0.03))
            + 290 * jnp.log((x3 + 0.03) / (0.13 * x3 + 0.03))
        )

    return Problem(
        objective,
        x0=[0.7, 0.2, 0.1],
        constraints=[eq(lambda x: x.sum() - 1)],
        lower=0,
        upper=1,
        name="HS62",
    )


@register("HS63", "hs", "QQR2-AY-3-2", best=961.7151721)
def hs63() -> Problem:
    def equalities(x: Array) -> list[Array]:
        x1, x2, x3 = x
        return [8 * x1 + 14 * x2 + 7 * x3 - 56, x1**2 + x2**2 + x3**2 - 25]

    return Problem(
        unpacked(lambda x1, x2, x3: 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3),
        x0=[2, 2, 2],
        constraints=[eq(equalities)],
        lower=0,
        name="HS63",
    )


@register("HS64", "hs", "OOR2-AN-3-1", best=6299.842428)
def hs64() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3 = x
        return 5 * x1 + 50000 / x1 + 20 * x2 + 72000 / x2 + 10 * x3 + 144000 / x3

    return Problem(
        objective,
        x0=[1, 1, 1],
        constraints=[leq(unpacked(lambda x1, x2, x3: 4 / x1 + 32 / x2 + 120 / x3 - 1))],
        lower=1e-5,
        name="HS64",
    )


@register("HS65", "hs", "QQR2-AN-3-1", best=0.9535288568)
def hs65() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: (x1 - x2) ** 2 + (x1 + x2 - 10) ** 2 / 9 + (x3 - 5) ** 2),
        x0=[-5, 5, 0],
        constraints=[geq(lambda x: 48 - x @ x)],
        lower=[-4.5, -4.5, -5],
        upper=[4.5, 4.5, 5],
        name="HS65",
    )


@register("HS66", "hs", "LOR2-AN-3-2", best=0.5181632742)
def hs66() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: 0.2 * x3 - 0.8 * x1),
        x0=[0, 1.05, 2.9],
        constraints=[geq(lambda x: x[1:] - jnp.exp(x[:-1]))],
        lower=0,
        upper=[100, 100, 10],
        name="HS66",
    )
