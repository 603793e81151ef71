"""Hock-Schittkowski problems 26 to 50."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpfilter import Problem, eq, geq

from ..registry import register
from .common import unpacked


@register("HS26", "hs", "OOR2-AY-3-1", best=0.0)
def hs26() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: (x1 - x2) ** 2 + (x2 - x3) ** 4),
        x0=[-2.6, 2, 2],
        constraints=[eq(unpacked(lambda x1, x2, x3: (1 + x2**2) * x1 + x3**4 - 3))],
        name="HS26",
    )


@register("HS27", "hs", "SQR2-AN-3-1", best=0.04)
def hs27() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: 0.01 * (x1 - 1) ** 2 + (x2 - x1**2) ** 2),
        x0=[2, 2, 2],
        constraints=[eq(unpacked(lambda x1, x2, x3: x1 + x3**2 + 1))],
        name="HS27",
    )


@register("HS28", "hs", "SLR2-AY-3-1", best=0.0)
def hs28() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: (x1 + x2) ** 2 + (x2 + x3) ** 2),
        x0=[-4, 1, 1],
        constraints=[eq(unpacked(lambda x1, x2, x3: x1 + 2 * x2 + 3 * x3 - 1))],
        name="HS28",
    )


@register("HS29", "hs", "OQR2-AN-3-1", best=-22.627417)
def hs29() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: -x1 * x2 * x3),
        x0=[1, 1, 1],
        constraints=[geq(unpacked(lambda x1, x2, x3: 48 - x1**2 - 2 * x2**2 - 4 * x3**2))],
        name="HS29",
    )


@register("HS30", "hs", "QQR2-AN-3-1", best=1.0)
def hs30() -> Problem:
    return Problem(
        lambda x: x @ x,
        x0=[1, 1, 1],
        constraints=[geq(unpacked(lambda x1, x2, x3: x1**2 + x2**2 - 1))],
        lower=[1, -10, -10],
        upper=10,
        name="HS30",
    )


@register("HS31", "hs", "QQR2-AN-3-1", best=6.0)
def hs31() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: 9 * x1**2 + x2**2 + 9 * x3**2),
        x0=[1, 1, 1],
        constraints=[geq(unpacked(lambda x1, x2, x3: x1 * x2 - 1))],
        lower=[-10, 1, -10],
        upper=[10, 10, 1],
        name="HS31",
    )


@register("HS32", "hs", "SOR2-AY-3-2", best=1.0)
def hs32() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: (x1 + 3 * x2 + x3) ** 2 + 4 * (x1 - x2) ** 2),
        x0=[0.1, 0.7, 0.2],
        constraints=[
            geq(unpacked(lambda x1, x2, x3: 6 * x2 + 4 * x3 - x1**3 - 3)),
            eq(lambda x: 1 - x.sum()),
        ],
        lower=0,
        name="HS32",
    )


@register("HS33", "hs", "OQR2-AN-3-2", best=-4.585786438)
def hs33() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: (x1 - 1) * (x1 - 2) * (x1 - 3) + x3),
        x0=[0, 0, 3],
        constraints=[
            geq(unpacked(lambda x1, x2, x3: [x3**2 - x2**2 - x1**2, x1**2 + x2**2 + x3**2 - 4]))
        ],
        lower=0,
        upper=[None, None, 5],
        name="HS33",
    )


@register("HS34", "hs", "LOR2-AN-3-2", best=-0.8340324452)
def hs34() -> Problem:
    return Problem(
        lambda x: -x[0],
        x0=[0, 1.05, 2.9],
        constraints=[geq(lambda x: x[1:] - jnp.exp(x[:-1]))],
        lower=0,
        upper=[100, 100, 10],
        name="HS34",
    )


@register("HS35", "hs", "QLR2-AN-3-1", best=0.1111111111)
def hs35() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3 = x
        return 9 - 8 * x1 - 6 * x2 - 4 * x3 + 2 * x1**2 + 2 * x2**2 + x3**2 + 2 * x1 * (x2 + x3)

    return Problem(
        objective,
        x0=[0.5, 0.5, 0.5],
        constraints=[geq(unpacked(lambda x1, x2, x3: 3 - x1 - x2 - 2 * x3))],
        lower=0,
        name="HS35",
    )


@register("HS36", "hs", "OLR2-AN-3-1", best=-3300.0)
def hs36() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: -x1 * x2 * x3),
        x0=[10, 10, 10],
        constraints=[geq(unpacked(lambda x1, x2, x3: 72 - x1 - 2 * x2 - 2 * x3))],
        lower=0,
        upper=[20, 11, 42],
        name="HS36",
    )


@register("HS37", "hs", "OLR2-AN-3-2", best=-3456.0)
def hs37() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3: -x1 * x2 * x3),
        x0=[10, 10, 10],
        constraints=[
            geq(unpacked(lambda x1, x2, x3: [72 - x1 - 2 * x2 - 2 * x3, x1 + 2 * x2 + 2 * x3]))
        ],
        lower=0,
        upper=42,
        name="HS37",
    )


@register("HS38", "hs", "OBR2-AN-4-0", best=0.0)
def hs38() -> Problem:
    """Wood's function."""

    def objective(x: Array) -> Array:
        x1, x2, x3, x4 = x
        return (
            100 * (x2 - x1**2) ** 2
            + (1 - x1) ** 2
            + 90 * (x4 - x3**2) ** 2
            + (1 - x3) ** 2
            + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2)
            + 19.8 * (x2 - 1) * (x4 - 1)
        )

    return Problem(objective, x0=[-3, -1, -3, -1], lower=-10, upper=10, name="HS38")


@register("HS39", "hs", "LOR2-AN-4-2", best=-1.0)
def hs39() -> Problem:
    return Problem(
        lambda x: -x[0],
        x0=[2, 2, 2, 2],
        constraints=[eq(unpacked(lambda x1, x2, x3, x4: [x2 - x1**3 - x3**2, x1**2 - x2 - x4**2]))],
        name="HS39",
    )


@register("HS40", "hs", "OOR2-AN-4-3", best=-0.25)
def hs40() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3, x4: -x1 * x2 * x3 * x4),
        x0=[0.8, 0.8, 0.8, 0.8],
        constraints=[
            eq(unpacked(lambda x1, x2, x3, x4: [x1**3 + x2**2 - 1, x1**2 * x4 - x3, x4**2 - x2]))
        ],
        name="HS40",
    )


@register("HS41", "hs", "OLR2-AN-4-1", best=1.925925926)
def hs41() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3, x4: 2 - x1 * x2 * x3),
        x0=[2, 2, 2, 2],
        constraints=[eq(unpacked(lambda x1, x2, x3, x4: x1 + 2 * x2 + 2 * x3 - x4))],
        lower=0,
        upper=[1, 1, 1, 2],
        name="HS41",
    )


@register("HS42", "hs", "SQR2-AN-4-2", best=13.85786438)
def hs42() -> Problem:
    return Problem(
        lambda x: jnp.sum((x - np.arange(1.0, 5.0)) ** 2),
        x0=[1, 1, 1, 1],
        constraints=[eq(unpacked(lambda x1, x2, x3, x4: [x1 - 2, x3**2 + x4**2 - 2]))],
        name="HS42",
    )


@register("HS43", "hs", "QQR2-AN-4-3", best=-44.0)
def hs43() -> Problem:
    """The Rosen-Suzuki problem."""

    def objective(x: Array) -> Array:
        x1, x2, x3, x4 = x
        return x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4

    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        return [
            8 - x1**2 - x2**2 - x3**2 - x4**2 - x1 + x2 - x3 + x4,
            10 - x1**2 - 2 * x2**2 - x3**2 - 2 * x4**2 + x1 + x4,
            5 - 2 * x1**2 - x2**2 - x3**2 - 2 * x1 + x2 + x4,
        ]

    return Problem(objective, x0=[0, 0, 0, 0], constraints=[geq(inequalities)], name="HS43")


@register("HS44", "hs", "QLR2-AN-4-6", best=-15.0)
def hs44() -> Problem:
    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        return [
            8 - x1 - 2 * x2,
            12 - 4 * x1 - x2,
            12 - 3 * x1 - 4 * x2,
            8 - 2 * x3 - x4,
            8 - x3 - 2 * x4,
            5 - x3 - x4,
        ]

    return Problem(
        unpacked(lambda x1, x2, x3, x4: x1 - x2 - x3 - x1 * x3 + x1 * x4 + x2 * x3 - x2 * x4),
        x0=[0, 0, 0, 0],
        constraints=[geq(inequalities)],
        lower=0,
        name="HS44",
    )


@register("HS45", "hs", "OBR2-AN-5-0", best=1.0)
def hs45() -> Problem:
    return Problem(
        unpacked(lambda x1, x2, x3, x4, x5: 2 - x1 * x2 * x3 * x4 * x5 / 120),
        x0=[2, 2, 2, 2, 2],
        lower=0,
        upper=[1, 2, 3, 4, 5],
        name="HS45",
    )


@register("HS46", "hs", "OOR2-AY-5-2", best=0.0)
def hs46() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1**2 * x4 + jnp.sin(x4 - x5) - 1, x2 + x3**4 * x4**2 - 2]

    return Problem(
        objective, x0=[np.sqrt(2) / 2, 1.75, 0.5, 2, 2], constraints=[eq(equalities)], name="HS46"
    )


@register("HS47", "hs", "OOR2-AY-5-3", best=-0.02671418269)
def hs47() -> Problem:
    """The book's solution, all ones with objective 0, is stationary but not a minimum."""

    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - x2) ** 2 + (x2 - x3) ** 3 + (x3 - x4) ** 4 + (x4 - x5) ** 4

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1 + x2**2 + x3**3 - 3, x2 - x3**2 + x4 - 1, x1 * x5 - 1]

    return Problem(
        objective,
        x0=[2, np.sqrt(2), -1, 2 - np.sqrt(2), 0.5],
        constraints=[eq(equalities)],
        name="HS47",
    )


@register("HS48", "hs", "SLR2-AY-5-2", best=0.0)
def hs48() -> Problem:
    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1 + x2 + x3 + x4 + x5 - 5, x3 - 2 * (x4 + x5) + 3]

    return Problem(
        unpacked(lambda x1, x2, x3, x4, x5: (x1 - 1) ** 2 + (x2 - x3) ** 2 + (x4 - x5) ** 2),
        x0=[3, 5, -3, 2, -2],
        constraints=[eq(equalities)],
        name="HS48",
    )


@register("HS49", "hs", "OLR2-AY-5-2", best=0.0)
def hs49() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6

    def equalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [x1 + x2 + x3 + 4 * x4 - 7, x3 + 5 * x5 - 6]

    return Problem(objective, x0=[10, 7, 2, -3, 0.8], constraints=[eq(equalities)], name="HS49")


@register("HS50", "hs", "OLR2-AY-5-3", best=0.0)
def hs50() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 2

    return Problem(
        objective,
        x0=[35, -31, 11, 5, -5],
        constraints=[eq(lambda x: x[:-2] + 2 * x[1:-1] + 3 * x[2:] - 6)],
        name="HS50",
    )
