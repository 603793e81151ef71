"""The values that the method passes around. All have fixed shapes, and are in the user's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.games.algebra import Algebra
from nlpfilter.games.layout import Layout
from nlpfilter.linalg.sparse.products import take
from nlpfilter.model.box import Box, make_box
from nlpfilter.model.standard import Limits
from nlpfilter.options import Options

_WIDENING = 1e-10
"""Of inequality rows, at least: two players' rows often leave no room between them."""


class Functions(NamedTuple):
    values: Callable[[Array, Array], tuple[Array, Array, Array]]
    """(x, y) -> the players' costs, the rows, and each seat's gradient of the Lagrangian"""
    entries: Callable[[Array, Array], Array]
    """(x, y) -> the derivatives of those gradients and rows by x"""


class Model(NamedTuple):
    """A game with its parameters given. The vector v holds x, and then a slack for each row."""

    engine: Engine
    options: Options
    functions: Functions
    algebra: Algebra
    limits: Limits
    box: Box
    """On v. An equality's slack is fixed."""
    held: Array
    """Over x and y: the fixed variables, and the rows that have no limit."""

    @property
    def layout(self) -> Layout:
        return self.algebra.layout

    @property
    def owners(self) -> np.ndarray:
        """Of each element of v."""
        return np.concatenate([self.layout.roles.owners, self.layout.roles.row_owners])

    def at_seats(self, of_variables: Array) -> Array:
        return take(of_variables, self.layout.seat_variables)

    def by_owner(self, of_players: Array, for_nobody: Scalar) -> Array:
        """A number for each element of v."""
        xp = self.engine.xp
        return take(xp.concatenate([of_players, xp.full(1, for_nobody)]), self.owners)


def make_model(
    engine: Engine, options: Options, functions: Functions, algebra: Algebra, limits: Limits
) -> Model:
    xp, (lower, upper, row_lower, row_upper) = engine.xp, limits
    widening = xp.where(row_lower < row_upper, max(options.row_relax_factor, _WIDENING), 0.0)
    lower = xp.concatenate([lower, row_lower - widening])
    box = make_box(
        engine, lower, xp.concatenate([upper, row_upper + widening]), np.ones(len(lower))
    )
    is_loose = (row_lower == -np.inf) & (row_upper == np.inf)
    held = xp.concatenate([~box.free[: algebra.layout.n], is_loose])
    return Model(engine, options, functions, algebra, limits, box, held)


class Point(NamedTuple):
    v: Array
    y: Array
    z: Array
    """Of the box. For an inequality, y is the net of its slack's."""
    costs: Array
    c: Array
    gradients: Array


def point_at(model: Model, v: Array, y: Array, z: Array) -> Point:
    n = model.layout.n
    y = model.engine.xp.where(model.box.free[n:], model.box.net(z)[n:], y)
    return Point(v, y, z, *model.functions.values(v[:n], y))


class Units(NamedTuple):
    """What counts as 1. Scaling a cost itself would move a variational equilibrium."""

    players: Array
    """Of each player's cost."""
    costs: Array
    """For each element of v, that of its owner."""
    lengths: Array
    """Of each element of v."""


class Stride(NamedTuple):
    """How an iterate was reached."""

    norm: Scalar = 0.0
    primal: Scalar = 0.0
    dual: Scalar = 0.0
    trials: Scalar = 0
    path: Scalar = 0


class State(NamedTuple):
    point: Point
    mu: Scalar
    shifts: Array
    """What each player's curvature needed."""
    deference: Scalar
    """The other players get this multiple of the largest shift."""
    damping: Scalar
    """A further shift for all, where Newton's model of the game is poor."""
    ceiling: Scalar
    """A residual below this is accepted, even if it has risen."""
    stride: Stride
    least_error: Scalar
    idle: Scalar
    """Iterations since the error last fell clearly."""
    ledger: Any
    outcome: Scalar
