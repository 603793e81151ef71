"""Hock-Schittkowski problems 1 to 25."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpfilter import Problem, eq, geq

from ..registry import register
from .common import unpacked


def _rosenbrock(x: Array) -> Array:
    x1, x2 = x
    return 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2


@register("HS1", "hs", "SBR2-AN-2-0", best=0.0)
def hs1() -> Problem:
    return Problem(_rosenbrock, x0=[-2, 1], lower=[None, -1.5], name="HS1")


@register("HS2", "hs", "SBR2-AN-2-0", best=0.05042618789)
def hs2() -> Problem:
    return Problem(_rosenbrock, x0=[-2, 1], lower=[None, 1.5], name="HS2")


@register("HS3", "hs", "QBR2-AN-2-0", best=0.0)
def hs3() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: x2 + 1e-5 * (x2 - x1) ** 2), x0=[10, 1], lower=[None, 0], name="HS3"
    )


@register("HS4", "hs", "OBR2-AN-2-0", best=2.666666667)
def hs4() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: (x1 + 1) ** 3 / 3 + x2), x0=[1.125, 0.125], lower=[1, 0], name="HS4"
    )


@register("HS5", "hs", "OBR2-AN-2-0", best=-1.913222955)
def hs5() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: jnp.sin(x1 + x2) + (x1 - x2) ** 2 - 1.5 * x1 + 2.5 * x2 + 1),
        x0=[0, 0],
        lower=[-1.5, -3],
        upper=[4, 3],
        name="HS5",
    )


@register("HS6", "hs", "QQR2-AN-2-1", best=0.0)
def hs6() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: (1 - x1) ** 2),
        x0=[-1.2, 1],
        constraints=[eq(unpacked(lambda x1, x2: 10 * (x2 - x1**2)))],
        name="HS6",
    )


@register("HS7", "hs", "OOR2-AN-2-1", best=-1.732050808)
def hs7() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: jnp.log(1 + x1**2) - x2),
        x0=[2, 2],
        constraints=[eq(unpacked(lambda x1, x2: (1 + x1**2) ** 2 + x2**2 - 4))],
        name="HS7",
    )


@register("HS8", "hs", "CQR2-AN-2-2", best=-1.0)
def hs8() -> Problem:
    return Problem(
        lambda x: -1.0,
        x0=[2, 1],
        constraints=[eq(unpacked(lambda x1, x2: [x1**2 + x2**2 - 25, x1 * x2 - 9]))],
        name="HS8",
    )


@register("HS9", "hs", "OLR2-AN-2-1", best=-0.5)
def hs9() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: jnp.sin(np.pi * x1 / 12) * jnp.cos(np.pi * x2 / 16)),
        x0=[0, 0],
        constraints=[eq(unpacked(lambda x1, x2: 4 * x1 - 3 * x2))],
        name="HS9",
    )


@register("HS10", "hs", "LQR2-AN-2-1", best=-1.0)
def hs10() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: x1 - x2),
        x0=[-10, 10],
        constraints=[geq(unpacked(lambda x1, x2: -3 * x1**2 + 2 * x1 * x2 - x2**2 + 1))],
        name="HS10",
    )


@register("HS11", "hs", "SQR2-AN-2-1", best=-8.498464223)
def hs11() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: (x1 - 5) ** 2 + x2**2 - 25),
        x0=[4.9, 0.1],
        constraints=[geq(unpacked(lambda x1, x2: x2 - x1**2))],
        name="HS11",
    )


@register("HS12", "hs", "QQR2-AN-2-1", best=-30.0)
def hs12() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: 0.5 * x1**2 + x2**2 - x1 * x2 - 7 * x1 - 7 * x2),
        x0=[0, 0],
        constraints=[geq(unpacked(lambda x1, x2: 25 - 4 * x1**2 - x2**2))],
        name="HS12",
    )


@register("HS13", "hs", "QOR2-AN-2-1", best=1.0)
def hs13() -> Problem:
    """The solution (1, 0) is a cusp of the feasible set, and has no multipliers."""
    return Problem(
        unpacked(lambda x1, x2: (x1 - 2) ** 2 + x2**2),
        x0=[-2, -2],
        constraints=[geq(unpacked(lambda x1, x2: (1 - x1) ** 3 - x2))],
        lower=0,
        name="HS13",
    )


@register("HS14", "hs", "SQR2-AN-2-2", best=1.393464981)
def hs14() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: (x1 - 2) ** 2 + (x2 - 1) ** 2),
        x0=[2, 2],
        constraints=[
            geq(unpacked(lambda x1, x2: 1 - 0.25 * x1**2 - x2**2)),
            eq(unpacked(lambda x1, x2: x1 - 2 * x2 + 1)),
        ],
        name="HS14",
    )


@register("HS15", "hs", "SQR2-AN-2-2", best=306.5)
def hs15() -> Problem:
    return Problem(
        _rosenbrock,
        x0=[-2, 1],
        constraints=[geq(unpacked(lambda x1, x2: [x1 * x2 - 1, x1 + x2**2]))],
        upper=[0.5, None],
        name="HS15",
    )


@register("HS16", "hs", "SQR2-AN-2-2", best=0.25)
def hs16() -> Problem:
    return Problem(
        _rosenbrock,
        x0=[-2, 1],
        constraints=[geq(unpacked(lambda x1, x2: [x1 + x2**2, x1**2 + x2]))],
        lower=[-0.5, None],
        upper=[0.5, 1],
        name="HS16",
    )


@register("HS17", "hs", "SQR2-AN-2-2", best=1.0)
def hs17() -> Problem:
    return Problem(
        _rosenbrock,
        x0=[-2, 1],
        constraints=[geq(unpacked(lambda x1, x2: [x2**2 - x1, x1**2 - x2]))],
        lower=[-0.5, None],
        upper=[0.5, 1],
        name="HS17",
    )


@register("HS18", "hs", "SQR2-AN-2-2", best=5.0)
def hs18() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: 0.01 * x1**2 + x2**2),
        x0=[2, 2],
        constraints=[geq(unpacked(lambda x1, x2: [x1 * x2 - 25, x1**2 + x2**2 - 25]))],
        lower=[2, 0],
        upper=50,
        name="HS18",
    )


@register("HS19", "hs", "OQR2-AN-2-2", best=-6961.813876)
def hs19() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: (x1 - 10) ** 3 + (x2 - 20) ** 3),
        x0=[20.1, 5.84],
        constraints=[
            geq(
                unpacked(
                    lambda x1, x2: [
                        (x1 - 5) ** 2 + (x2 - 5) ** 2 - 100,
                        82.81 - (x2 - 5) ** 2 - (x1 - 6) ** 2,
                    ]
                )
            )
        ],
        lower=[13, 0],
        upper=100,
        name="HS19",
    )


@register("HS20", "hs", "SQR2-AN-2-3", best=38.19872981)
def hs20() -> Problem:
    return Problem(
        _rosenbrock,
        x0=[-2, 1],
        constraints=[geq(unpacked(lambda x1, x2: [x1 + x2**2, x1**2 + x2, x1**2 + x2**2 - 1]))],
        lower=[-0.5, None],
        upper=[0.5, None],
        name="HS20",
    )


@register("HS21", "hs", "QLR2-AN-2-1", best=-99.96)
def hs21() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: 0.01 * x1**2 + x2**2 - 100),
        x0=[-1, -1],
        constraints=[geq(unpacked(lambda x1, x2: 10 * x1 - x2 - 10))],
        lower=[2, -50],
        upper=50,
        name="HS21",
    )


@register("HS22", "hs", "QQR2-AN-2-2", best=1.0)
def hs22() -> Problem:
    return Problem(
        unpacked(lambda x1, x2: (x1 - 2) ** 2 + (x2 - 1) ** 2),
        x0=[2, 2],
        constraints=[geq(unpacked(lambda x1, x2: [2 - x1 - x2, x2 - x1**2]))],
        name="HS22",
    )


@register("HS23", "hs", "QQR2-AN-2-5", best=2.0)
def hs23() -> Problem:
    def inequalities(x: Array) -> list[Array]:
        x1, x2 = x
        return [x1 + x2 - 1, x1**2 + x2**2 - 1, 9 * x1**2 + x2**2 - 9, x1**2 - x2, x2**2 - x1]

    return Problem(
        lambda x: x @ x,
        x0=[3, 1],
        constraints=[geq(inequalities)],
        lower=-50,
        upper=50,
        name="HS23",
    )


@register("HS24", "hs", "OLR2-AN-2-3", best=-1.0)
def hs24() -> Problem:
    root3 = np.sqrt(3)
    return Problem(
        unpacked(lambda x1, x2: ((x1 - 3) ** 2 - 9) * x2**3 / (27 * root3)),
        x0=[1, 0.5],
        constraints=[
            geq(unpacked(lambda x1, x2: [x1 / root3 - x2, x1 + root3 * x2, 6 - x1 - root3 * x2]))
        ],
        lower=0,
        name="HS24",
    )


@register("HS25", "hs", "SBR2-AN-3-0", best=0.0)
def hs25() -> Problem:
    level = np.arange(1, 100) / 100
    u = 25 + (-50 * np.log(level)) ** (2 / 3)
    return Problem(
        unpacked(lambda x1, x2, x3: jnp.sum((jnp.exp(-((u - x2) ** x3) / x1) - level) ** 2)),
        x0=[100, 12.5, 3],
        lower=[0.1, 0, 0],
        upper=[100, 25.6, 5],
        name="HS25",
    )
