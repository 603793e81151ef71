"""The players' conditions and their sparse derivatives, from JAX, for each engine."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.caching.shelf import digest
from nlpfilter.derivatives.modes import Modes
from nlpfilter.derivatives.parts import Function
from nlpfilter.derivatives.sparsity.compressed import plan_jacobian
from nlpfilter.derivatives.sparsity.detection import as_pattern, dependences
from nlpfilter.derivatives.sparsity.errors import Undetectable, require_room
from nlpfilter.engine import Array, Engine
from nlpfilter.games.algebra import Matrices
from nlpfilter.games.layout import Layout, Roles, Undetermined
from nlpfilter.games.method.state import Functions
from nlpfilter.jaxpr.compiler import THOROUGH
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import take
from nlpfilter.model.traced_source import TracedSource
from nlpfilter.native.routine import Bound, Compiled
from nlpfilter.options import Options


class Stack(TracedSource):
    """A problem whose rows are all the functions of a game."""

    @property
    def modes(self) -> Modes:
        return self._modes

    def selected(self, rows: np.ndarray, data: tuple[Array, ...]) -> Function:
        """x -> these rows. The others are not computed, so a NaN in them does no harm."""
        parts = self._parts(data)
        ends = [piece.stop for piece in parts.anatomy.pieces]
        pieces = [parts.anatomy.pieces[i] for i in np.unique(np.searchsorted(ends, rows, "right"))]
        computed = np.concatenate([rows[:0], *(np.arange(p.start, p.stop) for p in pieces)])
        if np.array_equal(computed, rows):
            return parts.rows(pieces)
        return lambda x: take(parts.rows(pieces)(x), np.searchsorted(computed, rows))


def key_of(stack: Stack, roles: Roles, *more: Any) -> Any:
    """Names a game in the cache on disk, or is None if nothing can."""
    return stack.key("game", digest([*map(np.asarray, roles)]), *more)


class Derivatives:
    """All that is worked out once for a game. It serves any number of solves."""

    def __init__(self, stack: Stack, roles: Roles) -> None:
        self._stack, self._roles, modes = stack, roles, stack.modes
        if not modes.second:
            raise ValueError(
                "JAX cannot take the game's second derivatives, which its solver needs"
            )
        self._y = np.zeros(len(roles.stacked))
        self._constraints = np.arange(roles.count, stack.rows.size)
        patterns = [self._pattern(each) for each in (self._gradients, self._rows)]
        self._plans = [plan_jacobian(pattern, modes) for pattern in patterns]
        try:
            self.layout = Layout(roles, *patterns)
        except Undetermined as error:
            name = stack.variables.name(error.args[0])
            raise ValueError(
                f"latent_constraints leave {name} undetermined; each latent variable needs a row "
                "of its own that depends on it"
            ) from None
        self.matrices = Matrices(self.layout)

    def functions(self, engine: Engine, data: tuple[Array, ...]) -> Functions:
        if engine.traced:
            return Functions(
                *(partial(jax.jit(f), data=data) for f in (self.values, self._entries))
            )
        return Functions(*(Bound(each, (self._stack.x0, self._y), data) for each in self._compiled))

    def values(self, x: Array, y: Array, data: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """The costs, the rows and the seats' gradients, as a plain JAX function."""
        stacked, roles = self._stack.values(x, data)[1], self._roles
        return stacked[: roles.count], take(stacked, roles.stacked), self._gradients(x, y, data)

    def _gradients(self, x: Array, y: Array, data: tuple[Array, ...]) -> Array:
        roles = self._roles

        def of(player: int) -> Array:
            rows = roles.binding(player)
            rows = rows[np.argsort(roles.stacked[rows])]
            terms = self._stack.selected(np.append(player, roles.stacked[rows]), data)
            weights = jnp.concatenate([np.ones(1), take(y, rows)])
            lagrangian = lambda x: (weights * terms(x)).sum()
            return take(self._stack.modes.gradient(lagrangian)(x), roles.moved_by(player))

        return jnp.concatenate([of(player) for player in range(roles.count)])

    def _rows(self, x: Array, y: Array, data: tuple[Array, ...]) -> Array:
        return self._stack.selected(self._constraints, data)(x)

    def _entries(self, x: Array, y: Array, data: tuple[Array, ...]) -> Array:
        blocks = [
            differentiate(self._stack.modes, arrays, partial(f, y=y, data=data), x)
            for (differentiate, arrays), f in zip(
                self._plans, (self._gradients, self._rows), strict=True
            )
        ]
        return jnp.concatenate(blocks)

    def _pattern(self, function: Callable[..., Array]) -> Pattern:
        x0, data, room = self._stack.x0, self._stack.data, Options.max_dense_bytes
        spread = lambda x, y, *data: function(x, y, data)
        try:
            return as_pattern(dependences(spread, x0.size, (self._y, *data), room))
        except Undetectable:
            shape = jax.eval_shape(function, x0, self._y, data).size, x0.size
            require_room(shape[0] * shape[1], room)
            rows, columns = np.indices(shape, np.int32).reshape(2, -1)
            return Pattern(rows, columns, shape)

    @cached_property
    def _compiled(self) -> list[Compiled]:
        stack = self._stack
        return [
            Compiled(f, THOROUGH, not stack.obstacle, key_of(stack, self._roles, f.__name__))
            for f in (self.values, self._entries)
        ]
