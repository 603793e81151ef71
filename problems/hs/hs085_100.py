"""Hock-Schittkowski problems 85 to 100."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpfilter import Problem, between, eq, geq, leq

from ..registry import register
from .common import colville_tables, unpacked


def _barnes_process(x: Array) -> tuple[Array, list[Array]]:
    """Return HS85's cost and its 21 constrained quantities."""
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    c2 = 0.0003535 * x1**2 + 0.5311 * x1 + 0.08705 * y2 * x1
    y3 = c2 / (0.052 * x1 + 78 + 0.002377 * y2 * x1)
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y3 - y4 - y5
    c8 = 0.995 * (y4 + y5)
    y7 = c8 / y1
    y8 = c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 2.29 * y3 + 1.258 * y4 + 1.29 * y5 + 1.71 * y6
    y11 = 1.71 * x1 + 0.58 * y3 - 0.452 * y4
    c12 = 0.9995 * y10 + 1998
    y12 = 12.3 / 752.3 * x1 + 1.74125 * x1 * y2 / c12
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.9995 * y10 - 0.1121 * y14 + 60.8 * x2 + 48 * x4 - 5095)
    y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    c15 = y13 / y15 - y13 / 0.52
    c16 = 1.104 - 0.72 * y15
    cost = (
        -5.843e-7 * y17 + 1.17e-4 * y14 + 2.358e-5 * y13 + 1.502e-6 * y16
        + 0.0321 * y12 + 0.00423 * y5 + 1e-4 * c15 / c16 + 37.48 * y2 / c12 - 0.1365
    )  # fmt: skip
    return cost, [
        1.5 * x2 - x3,
        y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17,
        y4 - 0.28 / 0.72 / y5,
        -3496 * y2 / c12,
        62212 / (y9 + x5) - y1,
    ]  # fmt: skip


@register("HS85", "hs", "OOI2-MN-5-21", best=-2.215604688)
def hs85() -> Problem:
    """CUTEst's formulas differ from the book's, whose optimum is -1.90513375."""
    low, high = np.array([
        (0, np.inf), (213.1, 405.23), (17.505, 1053.6667), (11.275, 35.03), (214.228, 665.585),
        (7.458, 584.463), (0.961, 265.916), (1.612, 7.046), (0.146, 0.222), (107.99, 273.366),
        (922.693, 1286.105), (926.832, 1444.046), (18.766, 537.141), (1072.163, 3247.039),
        (8961.448, 26844.086), (0.063, 0.386), (71084.33, 140000), (2802713, 12146108),
        (0, np.inf), (-21, np.inf), (110.6, np.inf),
    ]).T  # fmt: skip
    return Problem(
        lambda x: _barnes_process(x)[0],
        x0=[900, 80, 115, 267, 27],
        constraints=[between(lambda x: jnp.stack(_barnes_process(x)[1]) - low, 0, high - low)],
        lower=[704.4148, 68.6, 0, 193, 25],
        upper=[906.3855, 288.88, 134.75, 287.0966, 84.1988],
        name="HS85",
    )


@register("HS86", "hs", "OLR2-AN-5-10", best=-32.34867897)
def hs86() -> Problem:
    """Colville's first problem."""
    a, b, c, d, e = colville_tables()
    return Problem(
        lambda x: e @ x + x @ (c @ x) + d @ x**3,
        x0=[0, 0, 0, 0, 1],
        constraints=[geq(lambda x: a @ x - b)],
        lower=0,
        name="HS86",
    )


@register("HS87", "hs", "OOI2-MN-6-4", best=8926.052715)
def hs87() -> Problem:
    """An electrical network. The objective jumps where a tariff changes."""
    a, b, c = 131.078, 1.48577, 0.90798
    d, e = np.cos(1.47588), np.sin(1.47588)

    def objective(x: Array) -> Array:
        x1, x2 = x[:2]
        tariff1 = jnp.where(x1 < 300, 30.0, 31.0)
        tariff2 = jnp.where(x2 < 100, 28.0, jnp.where(x2 < 200, 29.0, 30.0))
        return tariff1 * x1 + tariff2 * x2

    def balances(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6 = x
        return [
            300 - x1 + (c * d * x3**2 - x3 * x4 * jnp.cos(b - x6)) / a,
            -x2 + (c * d * x4**2 - x3 * x4 * jnp.cos(b + x6)) / a,
            -x5 + (c * e * x4**2 - x3 * x4 * jnp.sin(b + x6)) / a,
            200 + (c * e * x3**2 - x3 * x4 * jnp.sin(b - x6)) / a,
        ]

    return Problem(
        objective,
        x0=[107.8119, 196.3186, 373.8307, 420, 21.30713, 0.153292],
        constraints=[eq(balances)],
        lower=[0, 0, 340, 340, -1000, 0],
        upper=[400, 1000, 420, 420, 10000, 0.5236],
        name="HS87",
    )


def _heat_conduction(name: str, n: int) -> Problem:
    """Reach a temperature profile in least time, by n bang-bang intervals of length x**2."""
    mu = np.ones(30)
    for _ in range(80):  # converges to the first 30 roots of mu tan(mu) = 1
        mu = np.pi * np.arange(30) + np.arctan(1 / mu)
    amplitude = 2 * np.sin(mu) / (mu + np.sin(mu) * np.cos(mu))
    linear = 2 * amplitude * (np.cos(mu) - np.sin(mu) / mu)
    # The modes are orthogonal, so the book's double sum has only its diagonal.
    quadratic = (1 + np.sin(2 * mu) / (2 * mu)) / 2 * (amplitude * mu**2) ** 2
    tail_sums = np.triu(np.ones((n, n)))
    jumps = np.array([1, *(2 * (-1.0) ** np.arange(1, n))])

    def squared_error(x: Array) -> Array:
        decay = jnp.exp(-(mu[:, None] ** 2) * (tail_sums @ x**2))
        rho = -(decay @ jumps + (-1) ** n) / mu**2
        return 2 / 15 + rho @ (linear + quadratic * rho)

    return Problem(
        lambda x: x @ x,
        x0=0.5 * (-1.0) ** np.arange(n),
        constraints=[geq(lambda x: 0.01**2 - squared_error(x))],
        name=name,
    )


@register("HS88", "hs", "QOR2-MN-2-1", best=1.362656815)
def hs88() -> Problem:
    return _heat_conduction("HS88", n=2)


@register("HS89", "hs", "QOR2-MN-3-1", best=1.362656815)
def hs89() -> Problem:
    return _heat_conduction("HS89", n=3)


@register("HS90", "hs", "QOR2-MN-4-1", best=1.362656815)
def hs90() -> Problem:
    return _heat_conduction("HS90", n=4)


@register("HS91", "hs", "QOR2-MN-5-1", best=1.362656815)
def hs91() -> Problem:
    return _heat_conduction("HS91", n=5)


@register("HS92", "hs", "QOR2-MN-6-1", best=1.362656815)
def hs92() -> Problem:
    return _heat_conduction("HS92", n=6)


@register("HS93", "hs", "OOR2-MY-6-2", best=135.0759628)
def hs93() -> Problem:
    """Design a transformer."""

    def volumes(x: Array) -> tuple[Array, Array]:
        x1, x2, x3, x4 = x[:4]
        return x1 * x4 * (x1 + x2 + x3), x2 * x3 * (x1 + 1.57 * x2 + x4)

    def objective(x: Array) -> Array:
        core, winding = volumes(x)
        return (0.0204 + 0.0607 * x[4] ** 2) * core + (0.0187 + 0.0437 * x[5] ** 2) * winding

    def losses(x: Array) -> Array:
        core, winding = volumes(x)
        return 0.00062 * x[4] ** 2 * core + 0.00058 * x[5] ** 2 * winding - 1

    return Problem(
        objective,
        x0=[5.54, 4.4, 12.02, 11.82, 0.702, 0.852],
        constraints=[
            geq(
                unpacked(lambda x1, x2, x3, x4, x5, x6: 0.001 * x1 * x2 * x3 * x4 * x5 * x6 - 2.07)
            ),
            leq(losses),
        ],
        lower=0,
        name="HS93",
    )


def _bilinear_design(name: str, demand: list[float]) -> Problem:
    cost = np.array([4.3, 31.8, 63.3, 15.8, 68.5, 4.7])
    linear = np.array(
        [
            [17.1, 38.2, 204.2, 212.3, 623.4, 1495.5],
            [17.9, 36.8, 113.9, 169.7, 337.8, 1385.2],
            [0, -273, 0, -70, -819, 0],
            [159.9, -311, 0, 587, 391, 2198],
        ]
    )

    def surplus(x: Array) -> Array:
        x1, _, x3, x4, x5, x6 = x
        bilinear = [
            -169 * x1 * x3 - 3580 * x3 * x5 - 3810 * x4 * x5 - 18500 * x4 * x6 - 24300 * x5 * x6,
            -139 * x1 * x3 - 2450 * x4 * x5 - 16600 * x4 * x6 - 17200 * x5 * x6,
            26000 * x4 * x5,
            -14000 * x1 * x6,
        ]
        return linear @ x + jnp.stack(bilinear) - np.array(demand)

    return Problem(
        lambda x: cost @ x,
        x0=np.zeros(6),
        constraints=[geq(surplus)],
        lower=0,
        upper=[0.31, 0.046, 0.068, 0.042, 0.028, 0.0134],
        name=name,
    )


@register("HS95", "hs", "LQR2-AN-6-4", best=0.01561952525)
def hs95() -> Problem:
    return _bilinear_design("HS95", demand=[4.97, -1.88, -29.08, -78.02])


@register("HS96", "hs", "LQR2-AN-6-4", best=0.01561952525)
def hs96() -> Problem:
    return _bilinear_design("HS96", demand=[4.97, -1.88, -69.08, -118.02])


@register("HS97", "hs", "LQR2-AN-6-4", best=3.135809123)
def hs97() -> Problem:
    return _bilinear_design("HS97", demand=[32.97, 25.12, -29.08, -78.02])


@register("HS98", "hs", "LQR2-AN-6-4", best=3.135809123)
def hs98() -> Problem:
    return _bilinear_design("HS98", demand=[32.97, 25.12, -124.08, -173.02])


@register("HS99", "hs", "OOR2-AN-7-2", best=-831079891.5)
def hs99() -> Problem:
    """Steer a rocket through seven stages to a given height and rate of climb."""
    thrust = np.array([50.0, 50, 75, 75, 75, 100, 100])
    duration = np.array([25.0, 25, 50, 50, 50, 90, 90])
    time_after_midpoint = duration.sum() - duration.cumsum() + duration / 2

    def final_state(x: Array) -> list[Array]:
        climb_gained = duration * (thrust * jnp.sin(x) - 32)
        return [time_after_midpoint @ climb_gained - 100000, climb_gained.sum() - 1000]

    return Problem(
        lambda x: -(((thrust * duration) @ jnp.cos(x)) ** 2),
        x0=[0.5] * 7,
        constraints=[eq(final_state)],
        lower=0,
        upper=1.58,
        name="HS99",
    )


@register("HS100", "hs", "OOR2-AN-7-4", best=680.6300574)
def hs100() -> Problem:
    def objective(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7 = x
        return (
            (x1 - 10) ** 2
            + 5 * (x2 - 12) ** 2
            + x3**4
            + 3 * (x4 - 11) ** 2
            + 10 * x5**6
            + 7 * x6**2
            + x7**4
            - 4 * x6 * x7
            - 10 * x6
            - 8 * x7
        )

    def inequalities(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7 = x
        return [
            127 - 2 * x1**2 - 3 * x2**4 - x3 - 4 * x4**2 - 5 * x5,
            282 - 7 * x1 - 3 * x2 - 10 * x3**2 - x4 + x5,
            196 - 23 * x1 - x2**2 - 6 * x6**2 + 8 * x7,
            -4 * x1**2 - x2**2 + 3 * x1 * x2 - 2 * x3**2 - 5 * x6 + 11 * x7,
        ]

    return Problem(
        objective, x0=[1, 2, 0, 4, 0, 1, 1], constraints=[geq(inequalities)], name="HS100"
    )
