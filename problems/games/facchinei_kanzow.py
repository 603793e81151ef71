"""The generalized Nash problems A.1 to A.18.

Facchinei and Kanzow, Penalty methods for the solution of generalized Nash equilibrium problems
(with complete test problems), 2009. The players are "1", "2" and so on.

Where a problem has several instances, this is the first. In A.1 to A.10 each constraint is its
player's own, and in the others it is shared. The tables of A.7 and A.9 are not reproduced: those
two have the published form and sizes, with seeded random numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import nlpfilter as nf

Variables = dict[str, Array]


def joined(x: Variables) -> Array:
    """All the variables, in the order of their players."""
    return jnp.concatenate([x[str(i + 1)] for i in range(len(x))])


def _game(
    name: str,
    cost: Callable[[int, Array], Array],
    sizes: Sequence[int],
    start: Any,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    own: dict[int, Callable[[Array], Any]] | None = None,
    shared: Callable[[Array], Any] | None = None,
) -> nf.Game:
    """`cost` takes a player's index, from 0, and the joined variables. Rows are at most zero."""
    ends = np.cumsum(sizes)
    parts = lambda values: np.split(np.broadcast_to(np.asarray(values, float), ends[-1]), ends[:-1])
    of_dict = lambda function: lambda x: function(joined(x))
    rows = lambda function: [nf.leq(of_dict(function))] if function else []
    players = {
        str(i + 1): nf.Player(
            of_dict(partial(cost, i)),
            x0,
            constraints=rows((own or {}).get(i)),
            lower=low,
            upper=high,
        )
        for i, (x0, low, high) in enumerate(zip(*map(parts, (start, lower, upper)), strict=True))
    }
    return nf.Game(players, shared=rows(shared), name=name)


def _switching_cost(i: int, x: Array, power: int = 1) -> Array:
    """Users of an internet switch, whose buffer holds 1."""
    return -x[i] / x.sum() * (1 - x.sum()) ** power


def _buffer(x: Array) -> Array:
    return x.sum() - 1


def a1() -> nf.Game:
    lower, upper = [0.3] + [0.01] * 9, [0.5] + [np.inf] * 9
    own: Any = dict.fromkeys(range(1, 10), _buffer)
    return _game("A.1", _switching_cost, [1] * 10, 0.1, lower, upper, own)


def a2() -> nf.Game:
    cost = lambda i, x: _switching_cost(i, x, 2 if 1 <= i <= 4 else 1)
    lower, upper = [0.3] + [0.01] * 9, [0.5] + [np.inf] * 7 + [0.06, 0.05]
    own: Any = dict.fromkeys(range(1, 10), _buffer)
    own[4] = own[5] = lambda x: [_buffer(x), 0.99 - x.sum()]
    return _game("A.2", cost, [1] * 10, 0.1, lower, upper, own)


_THREE = slice(0, 3), slice(3, 5), slice(5, 7)
_CURVATURES = [[20, 5, 3], [5, 5, -5], [3, -5, 15]], [[11, -1], [-1, 9]], [[48, 39], [39, 53]]
_COUPLINGS = (
    [[-6, 10, 11, 20], [10, -4, -17, 9], [15, 8, -22, 21]],
    [[20, 1, -3, 12, 1], [10, -4, 8, 16, 21]],
    [[10, -2, 22, 12, 16], [9, 19, 21, -4, 20]],
)
_SLOPES = [1, -1, 1], [1, 0], [-1, 2]
_LINEAR_ROWS: dict[int, Callable[[Array], Any]] = {
    0: lambda x: [x[:3].sum() - 20, x[0] + x[1] - x[2] - x[3] + x[6] - 5],
    1: lambda x: [x[3] - x[4] - x[1] - x[2] + x[5] - 7],
    2: lambda x: [x[6] - x[0] - x[2] + x[3] - 4],
}


def _quadratic(curvatures: Any, couplings: Any, slopes: Any, i: int, x: Array) -> Array:
    own, others = x[_THREE[i]], jnp.concatenate([x[: _THREE[i].start], x[_THREE[i].stop :]])
    pull = np.array(couplings[i], float) @ others + np.array(slopes[i])
    return own @ (0.5 * np.array(curvatures[i]) @ own + pull)


def _quartic(couplings: Any, slopes: Any, i: int, x: Array) -> Array:
    """Each player's curvature grows with another's variables."""
    pairs = ((0, 3), (1, 4)), ((3, 5),), ((6, 0),)
    extra = sum((x[own] * x[other]) ** 2 for own, other in pairs[i])
    return _quadratic(_CURVATURES, couplings, slopes, i, x) + 0.5 * extra


def a3() -> nf.Game:
    cost = partial(_quadratic, _CURVATURES, _COUPLINGS, _SLOPES)
    return _game("A.3", cost, [3, 2, 2], 0, -10, 10, _LINEAR_ROWS)


def a4() -> nf.Game:
    return _game("A.4", partial(_quartic, _COUPLINGS, _SLOPES), [3, 2, 2], 0, 1, 10, _LINEAR_ROWS)


def a5() -> nf.Game:
    curvatures = [[20, 6, 0], [6, 6, -1], [0, -1, 8]], [[11, 1], [1, 7]], [[28, 14], [14, 29]]
    couplings = (
        [[-1, -2, -4, -3], [0, -3, 0, -4], [0, 1, 9, 6]],
        [[-1, 0, 0, -7, 4], [-2, -3, 1, 4, 11]],
        [[-4, 0, 9, -7, 4], [-3, -4, 6, 4, 11]],
    )
    cost = partial(_quadratic, curvatures, couplings, _SLOPES)
    return _game("A.5", cost, [3, 2, 2], 0, 0, 10, _LINEAR_ROWS)


def a6() -> nf.Game:
    """Copies of this problem differ in some signs. These give the published equilibrium."""
    couplings = (
        [[-2, 0, 1, 2], [1, -4, -7, -9], [-3, 8, 22, 21]],
        [[-2, 1, -3, -12, -1], [0, -4, 8, 16, 21]],
        [[1, -7, 22, -12, 16], [2, -9, 21, -1, 21]],
    )
    own: dict[int, Callable[[Array], Any]] = {
        0: lambda x: [
            x[:3].sum() - 20,
            x[0] + x[1] - x[2] - x[3] + x[6] - 3.7,
            x[0] ** 4 + x[5] * x[1] - x[3] - 2,
        ],
        1: lambda x: [*_LINEAR_ROWS[1](x), (x[3] - 2) ** 2 + x[4] ** 2 - x[0] ** 2 - 0.75],
        2: lambda x: [*_LINEAR_ROWS[2](x), 2 * x[5] ** 2 + (x[6] - 2) ** 2 - x[3] * x[5] - 1.5],
    }
    cost = partial(_quartic, couplings, ([1, -2, -3], [1, 2], [1, -2]))
    return _game("A.6", cost, [3, 2, 2], 0, 1, 10, own)


def a7(matrix: Any = None) -> nf.Game:
    """`matrix` is 20 x 20, and holds each player's curvature and couplings in five rows."""
    if matrix is None:
        root = np.random.default_rng(7).normal(0, 2, (20, 26))
        matrix = np.round(root @ root.T)

    def cost(i: int, x: Array) -> Array:
        own = slice(5 * i, 5 * i + 5)
        return x[own] @ (matrix[own] @ x - 0.5 * matrix[own, own] @ x[own])

    own: dict[int, Callable[[Array], Any]] = {
        0: lambda x: np.array([1, 2, -1, 3, -4]) @ x[:5] - 2 + x[6] - 3 * x[7],
        1: lambda x: np.array([-1, 3, -2, 1, 3]) @ x[5:10] - 4 + x[10] - 3 * x[14] + 2 * x[17],
        2: lambda x: np.array([-2, 3, 1, -1, -2]) @ x[10:15] - 4 + x[0] - 4 * x[19],
        3: lambda x: np.array([4, -2, -3, -6, 5]) @ x[15:] - 3 + x[0] + x[1] - x[5] - x[6],
    }
    return _game("A.7", cost, [5] * 4, 0, 1, 5, own)


def a8() -> nf.Game:
    cost = lambda i, x: (-x[0], (x[1] - 0.5) ** 2, (x[2] - 1.5 * x[0]) ** 2)[i]
    own: Any = dict.fromkeys((0, 1), lambda x: [x[0] + x[1] - 1, x[2] - x[0] - x[1]])
    return _game("A.8", cost, [1] * 3, 0, 0, [np.inf, np.inf, 2], own)


def a9(gains: Any = None) -> nf.Game:
    """Links that each need a rate of 8 from least power. `gains[to, source, carrier]`."""
    if gains is None:
        paths = np.where(np.eye(7), 0.2, 0.002)[:, :, None]
        gains = paths * np.random.default_rng(9).exponential(size=(7, 7, 8))
    links, _, carriers = gains.shape

    def shortfall(i: int, x: Array) -> Array:
        received = gains[i] * x.reshape(links, carriers)
        noise = 0.3162**2 + received.sum(axis=0) - received[i]
        return 8 - jnp.log2(1 + received[i] / noise).sum()

    cost = lambda i, x: x.reshape(links, carriers)[i].sum()
    own: Any = {i: partial(shortfall, i) for i in range(links)}
    return _game("A.9", cost, [carriers] * links, 0, 0, own=own)


def a10() -> nf.Game:
    """An economy of Arrow and Debreu: two firms, five consumers, and a market for three goods."""
    tastes = [[[6, -2, 5], [-2, 6, -7], [5, -7, 20]]] * 2 + [
        [[6, 1, 0], [1, 7, -5], [0, -5, 7]]
    ] * 3
    wants = 33, 34, 40, 42, 44
    endowments = np.array([[2, 3, 4]] * 2 + [[6, 5, 4]] * 3)

    def cost(i: int, x: Array) -> Array:
        goods = x.reshape(8, 3)
        if i < 2:
            return -goods[7] @ goods[i]
        if i < 7:
            return goods[i] @ (0.5 * np.array(tastes[i - 2]) @ goods[i] - wants[i - 2])
        return -goods[7] @ (goods[2:7].sum(0) - goods[:2].sum(0) - endowments.sum(0))

    def limit(i: int, x: Array) -> Any:
        goods = x.reshape(8, 3)
        if i < 2:
            return goods[i] @ goods[i] - 10 * (i + 1)
        if i < 7:
            return goods[7] @ (goods[i] - endowments[i - 2])
        return [goods[7].sum() - 1, 1 - goods[7].sum()]

    own: Any = {i: partial(limit, i) for i in range(8)}
    return _game("A.10", cost, [3] * 8, [0] * 21 + [1 / 3] * 3, 0, own=own)


def a11() -> nf.Game:
    return _game("A.11", lambda i, x: (x[i] - (1, 0.5)[i]) ** 2, [1, 1], 0, shared=_buffer)


def a12() -> nf.Game:
    return _game("A.12", lambda i, x: x[i] * (x.sum() - 16), [1, 1], 0, -10, 10)


def a13() -> nf.Game:
    """Three firms that pollute a river."""
    linear, quadratic = (0.10, 0.12, 0.15), (0.01, 0.05, 0.01)
    cost = lambda i, x: x[i] * (linear[i] + quadratic[i] * x[i] - 3 + 0.01 * x.sum())
    pollution = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
    return _game("A.13", cost, [1] * 3, 0, 0, shared=lambda x: pollution @ x - 100)


def a14() -> nf.Game:
    return _game("A.14", _switching_cost, [1] * 10, 0.01, 0.01, shared=_buffer)


def a15() -> nf.Game:
    """Three companies with six power plants."""
    quadratic = np.array([0.04, 0.035, 0.125, 0.0166, 0.05, 0.05])
    linear, plants = np.array([2, 1.75, 1, 3.25, 3, 3]), (slice(0, 1), slice(1, 3), slice(3, 6))
    cost = lambda i, x: (x * (2 * x.sum() - 378.4 + 0.5 * quadratic * x + linear))[plants[i]].sum()
    return _game("A.15", cost, [1, 2, 3], 0, 0, [80, 80, 50, 55, 30, 40])


def a16(capacity: float = 75.0) -> nf.Game:
    """Cournot's five firms. The other instances have the capacities 100, 150 and 200."""

    def cost(i: int, x: Array) -> Array:
        linear, elasticity = 10 - 2 * i, 1.2 - 0.1 * i
        power = 1 + 1 / elasticity
        production = linear * x[i] + 5 ** (-1 / elasticity) * x[i] ** power / power
        return production - x[i] * (5000 / x.sum()) ** (1 / 1.1)

    return _game("A.16", cost, [1] * 5, 10, 0, shared=lambda x: x.sum() - capacity)


def a17() -> nf.Game:
    def cost(i: int, x: Array) -> Array:
        a, b, c = x
        return (a * a + a * b + b * b - 25 * a - 38 * b, c * c - 25 * c)[i] + (a + b) * c

    shared = lambda x: np.array([[1, 2, -1], [3, 2, 1]]) @ x - np.array([14, 30])
    return _game("A.17", cost, [2, 1], 0, 0, shared=shared)


def a18() -> nf.Game:
    """Two companies, each with two plants, sell at three nodes whose prices must stay close."""
    highest, demand = np.array([40, 35, 32]), np.array([500, 400, 600])
    prices = lambda x: highest * (1 - x.reshape(4, 3).sum(axis=0) / demand)
    cost = lambda i, x: (15 - prices(x)) @ x.reshape(2, 2, 3)[i].sum(axis=0)
    capacities = lambda i, x: x.reshape(2, 2, 3)[i].sum(axis=1) - np.array([100, 50])
    spreads = lambda x: (prices(x)[:, None] - prices(x))[~np.eye(3, dtype=bool)] - 1
    own: Any = {i: partial(capacities, i) for i in range(2)}
    return _game("A.18", cost, [6, 6], 0, 0, own=own, shared=spreads)


ALL: dict[str, Callable[[], nf.Game]] = {
    f"A.{number}": globals()[f"a{number}"] for number in range(1, 19)
}
