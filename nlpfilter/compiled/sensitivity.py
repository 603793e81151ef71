"""Derivatives of a solution with respect to the parameters, by the implicit function theorem.

With the active bounds and rows held at their limits, x and y solve a square system
F(x, y, p) = 0 whose matrix is the KKT matrix. So d(x, y) = -inverse(KKT) dF/dp dp.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.engine.traced import TRACED
from nlpfilter.jaxpr.compiler import FOR_LOOPS
from nlpfilter.jaxpr.operation import as_operation
from nlpfilter.linalg.interface import Kkt
from nlpfilter.method.state import Answer
from nlpfilter.model.lifted import LiftedSource
from nlpfilter.native.routine import Compiled
from nlpfilter.options import Options

ROW_SHIFTS = np.array([0.0, 1e-10, 1e-8])
"""Of the rows, in turn: active rows that depend on each other need one."""


class _Active(NamedTuple):
    pinned: Array
    rows: Array


def native_operation(function: Any) -> Any:
    compiled = Compiled(function, FOR_LOOPS)
    return lambda *arguments: as_operation(compiled.routine(*arguments), *arguments)


class Sensitivity:
    def __init__(self, source: Any, options: Options) -> None:
        self._source = source.for_sensitivity() if hasattr(source, "for_sensitivity") else source
        self._options = replace(options, hessian_approximation="exact")
        self._solve, self._find_active = map(native_operation, (self._solve_kkt, self._active_set))
        self.tangent = jax.jit(self._tangent)

    def _tangent(self, answer: Answer, solved: Flag, data: Any, change: Any) -> tuple[Array, ...]:
        """The changes in x, f, c, y and z."""
        held, held_data = lax.stop_gradient((answer, data))
        active = self._find_active(held, held_data)
        unknowns = jnp.concatenate([answer.x, answer.y])
        conditions = lambda u, p: self._conditions(answer, active, u, p)
        _, forcing = jax.jvp(lambda p: conditions(unknowns, p)[0], (data,), (change,))
        step = lax.custom_linear_solve(
            lambda du: jax.jvp(lambda u: conditions(u, data)[0], (unknowns,), (du,))[1],
            -forcing,
            lambda _, rhs: self._solve(held, active, held_data, rhs),
            symmetric=True,
        )
        _, changes = jax.jvp(lambda u, p: conditions(u, p)[1], (unknowns, data), (step, change))
        return tuple(each * jnp.where(solved, 1.0, np.nan) for each in changes)

    def _conditions(
        self, answer: Answer, active: _Active, unknowns: Array, data: Any
    ) -> tuple[Array, tuple[Array, ...]]:
        """F, and x, f, c, y and z. Pinned variables and inactive rows keep trivial equations."""
        limits, n = self._source.limits(TRACED, data), len(answer.x)
        own_x, own_y = unknowns[:n], unknowns[n:]
        bound = held_limit(active.pinned, answer.z, limits.lower, limits.upper)
        x = jnp.where(active.pinned, lax.stop_gradient(answer.x - bound) + bound, own_x)
        y = jnp.where(active.rows, own_y, 0.0)

        def lagrangian(x: Array) -> tuple[Scalar, tuple[Scalar, Array]]:
            f, c = self._source.values(x, data)
            return f + jnp.sum(y * c), (f, c)

        gradient, (f, c) = jax.grad(lagrangian, has_aux=True)(x)
        gap = c - held_limit(active.rows, answer.y, limits.row_lower, limits.row_upper)
        residual = jnp.concatenate(
            [jnp.where(active.pinned, own_x, gradient), jnp.where(active.rows, gap, -own_y)]
        )
        if isinstance(self._source, LiftedSource):
            # In a row that is not active, the extra variables need not follow their kinks.
            own = self._source.read(TRACED, x, data).c
            c = jnp.concatenate([own, c[own.size :]])
        return residual, (x, f, c, y, jnp.where(active.pinned, -gradient, 0.0))

    def _active_set(self, answer: Answer, data: Any) -> _Active:
        """A limit is active where its multiplier exceeds its distance, both scaled."""
        model = self._source.model(TRACED, self._options, data)
        limits, weight = model.limits, answer.objective_weight
        layout, jacobian = model.layout, model.functions.gradients(answer.x)[1]
        norms = layout.row_norms(jacobian)

        def holds(value: Array, multiplier: Array, lower: Array, upper: Array) -> Array:
            distance = jnp.where(multiplier > 0, upper - value, value - lower)
            return (lower == upper) | (weight * abs(multiplier) > jnp.maximum(distance, 0.0))

        pinned = holds(answer.x, answer.z, limits.lower, limits.upper)
        rows = holds(answer.c, answer.y * norms**2, limits.row_lower, limits.row_upper)
        if isinstance(self._source, LiftedSource):
            hessian = model.functions.hessian(answer.x, 1.0, jnp.where(rows, answer.y, 0.0))
            columns = layout.hessian_times(abs(hessian), jnp.ones(layout.n))
            columns += layout.transpose_times(abs(jacobian), 1.0 * rows)
            pinned |= self._source.idle(answer.x, pinned, columns == 0)
        return _Active(pinned, rows)

    def _solve_kkt(self, answer: Answer, active: _Active, data: Any, rhs: Array) -> Array:
        """NaN where the solution is not isolated, and so has no derivative."""
        model = self._source.model(TRACED, self._options, data)
        layout, free = model.layout, ~active.pinned
        hessian = model.functions.hessian(answer.x, 1.0, jnp.where(active.rows, answer.y, 0.0))
        jacobian = layout.scale_rows(model.functions.gradients(answer.x)[1], 1.0 * active.rows)
        hessian, jacobian = (
            layout.keep_variables(hessian, free),
            layout.keep_columns(jacobian, free),
        )

        def attempt(index: Scalar) -> tuple[Scalar, Array, Flag]:
            rows = jnp.where(active.rows, jnp.asarray(ROW_SHIFTS)[index], 1.0)
            found = model.solver.factor(Kkt(hessian, 1.0 * active.pinned, jacobian, rows), rhs)
            sound = (found.negative == layout.m) & ~found.singular
            # A large sparse solver stops refining at what a Newton step needs.
            x, y = jnp.split(found.solution, [layout.n])
            top = layout.hessian_times(hessian, x) + layout.transpose_times(jacobian, y)
            bottom = layout.jacobian_times(jacobian, x) - rows * y
            residual = rhs - jnp.concatenate([top + active.pinned * x, bottom])
            solution = found.solution + model.solver.solve(found.factor, residual)
            solution = jnp.where(sound, solution, np.nan)
            return index + 1, solution, sound | (index + 1 == len(ROW_SHIFTS))

        return TRACED.retry(attempt, 0)[1]


def held_limit(active: Array, multiplier: Array, lower: Array, upper: Array) -> Array:
    limit = jnp.where(multiplier > 0, upper, lower)
    return jnp.where(active & jnp.isfinite(limit), limit, 0.0)
