"""Derivatives of an equilibrium with respect to the parameters, by the implicit function theorem.

With the active limits held, x and y solve the stacked conditions, whose matrix is Newton's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.compiled.sensitivity import ROW_SHIFTS, held_limit, native_operation
from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.engine.traced import TRACED
from nlpfilter.games.method.conditions import active_limits
from nlpfilter.games.method.state import Model
from nlpfilter.linalg.sparse.products import take
from nlpfilter.method.state import Answer


class Sensitivity:
    def __init__(self, model_for: Callable[[Any], Model]) -> None:
        self._model_for = model_for
        self._find_idle = native_operation(self._idle)
        self._solvers = [native_operation(partial(self._solve, flag)) for flag in (False, True)]
        self.tangent = jax.jit(self._tangent)

    def _tangent(self, answer: Answer, solved: Flag, data: Any, change: Any) -> tuple[Array, ...]:
        """The changes in x, the costs, c, y and z."""
        held, held_data = lax.stop_gradient((answer, data))
        idle = self._find_idle(held, held_data)
        unknowns = jnp.concatenate([answer.x, answer.y])
        conditions = partial(self._conditions, answer, idle)
        forward, backward = (partial(solve, held, idle, held_data) for solve in self._solvers)
        step = lax.custom_linear_solve(
            lambda du: jax.jvp(lambda u: conditions(u, data)[0], (unknowns,), (du,))[1],
            -jax.jvp(lambda p: conditions(unknowns, p)[0], (data,), (change,))[1],
            lambda _, rhs: forward(rhs),
            lambda _, rhs: backward(rhs),
        )
        _, changes = jax.jvp(lambda u, p: conditions(u, p)[1], (unknowns, data), (step, change))
        return tuple(each * jnp.where(solved, 1.0, np.nan) for each in changes)

    def _conditions(
        self, answer: Answer, idle: Array, unknowns: Array, data: Any
    ) -> tuple[Array, tuple[Array, ...]]:
        """The residual, and x, the costs, c, y and z. What is idle keeps a trivial equation."""
        model, n = self._model_for(data), len(answer.x)
        limits, pinned, rows = model.limits, idle[:n], ~idle[n:]
        bound = held_limit(pinned, answer.z, limits.lower, limits.upper)
        x = jnp.where(pinned, lax.stop_gradient(answer.x - bound) + bound, unknowns[:n])
        y = jnp.where(rows, unknowns[n:], 0.0)
        costs, c, gradients = model.functions.values(x, y)
        gap = c - held_limit(rows, answer.y, limits.row_lower, limits.row_upper)
        residual = jnp.where(idle, unknowns, model.algebra.paired(gradients, gap))
        z = jnp.where(pinned, -take(gradients, model.layout.first_seats), 0.0)
        return residual, (x, costs, c, y, z)

    def _idle(self, answer: Answer, data: Any) -> Array:
        """Over x and y: the variables on a bound, and the rows that are not active."""
        model, n = self._model_for(data), len(answer.x)
        gradients = model.functions.values(answer.x, answer.y)[2]
        entries = model.algebra.without(model.functions.entries(answer.x, answer.y), model.held)
        active = active_limits(model, answer, gradients, entries)
        return jnp.concatenate([active[:n], ~active[n:]])

    def _solve(self, transposed: bool, answer: Answer, idle: Array, data: Any, rhs: Array) -> Array:
        """NaN where the equilibrium is not isolated, and so has no derivative."""
        model, n = self._model_for(data), len(answer.x)
        entries = model.functions.entries(answer.x, jnp.where(idle[n:], 0.0, answer.y))
        entries = model.algebra.without(entries, idle)
        may_depend = np.append(np.zeros(n), ~model.layout.roles.is_latent)

        def attempt(index: Scalar) -> tuple[Scalar, Array, Flag]:
            diagonal = jnp.where(idle, 1.0, -jnp.asarray(ROW_SHIFTS)[index] * may_depend)
            solution, singular, _ = model.algebra.by_lu(entries, diagonal, rhs, transposed)
            last = index + 1 == len(ROW_SHIFTS)
            return index + 1, jnp.where(singular, np.nan, solution), ~singular | last

        return TRACED.retry(attempt, 0)[1]
