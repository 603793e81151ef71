"""The barrier problem near an iterate: a quadratic objective, linear rows, and a norm."""

from typing import Any, NamedTuple

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import barrier, newton
from nlpfilter.method.newton import Direction, System
from nlpfilter.method.optimality import only_free
from nlpfilter.method.state import Iterate, Method, Point, State

_AUXILIARY_WEIGHT = 1e-2
"""The rows are linear in slacks and elastic variables, so the region need hardly hold those."""


class Local(NamedTuple):
    method: Method
    iterate: Iterate
    mu: Scalar
    hessian: Any
    diagonal: Array
    jacobian: Array
    metric: Array
    """The diagonal of the region's norm."""

    def inner(self, a: Array, b: Array) -> Scalar:
        return self.method.engine.dot(self.metric * a, b)

    def length(self, step: Array) -> Scalar:
        return self.method.engine.xp.sqrt(self.inner(step, step))

    def rows_times(self, step: Array) -> Array:
        layout = self.method.model.layout
        change = layout.jacobian_times(self.jacobian, step[: layout.n])
        return sum((sign * step[block] for sign, block in self.method.form.blocks), change)

    def rows_transposed_times(self, y: Array) -> Array:
        method = self.method
        of_x = method.model.layout.transpose_times(self.jacobian, y)
        parts = [of_x, *(sign * y for sign, _ in method.form.blocks)]
        return only_free(method, method.engine.xp.concatenate(parts))

    def curvature_times(self, step: Array) -> Array:
        xp, layout = self.method.engine.xp, self.method.model.layout
        of_x = layout.hessian_times(self.hessian, step[: layout.n])
        return xp.concatenate([of_x, xp.zeros(len(step) - layout.n)]) + self.diagonal * step

    def change_in_phi(self, step: Array) -> Scalar:
        slope = barrier.barrier_slope(self.method, self.iterate, self.mu, step)
        return slope + 0.5 * self.method.engine.dot(step, self.curvature_times(step))

    def violation_after(self, step: Array) -> Scalar:
        return violation(self.method, self.iterate.point.residual + self.rows_times(step))

    def factor(
        self, hessian: Any, diagonal: Array, row_shift: Scalar, rhs: Direction
    ) -> tuple[System, Direction, Flag]:
        """The flag tells that the matrix is regular, and positive along the rows."""
        method = self.method
        system, solution, found = newton.factor(
            method, hessian, diagonal, self.jacobian, row_shift, rhs
        )
        return system, solution, (found.negative == method.rows) & no(found.singular)


def local_problem(method: Method, state: State, hessian: Any) -> Local:
    iterate, mu = state.iterate, state.barrier.mu
    diagonal = newton.barrier_diagonal(method, iterate, mu)
    jacobian = newton.scaled_jacobian(method, iterate)
    return Local(method, iterate, mu, hessian, diagonal, jacobian, _metric(method, iterate.point))


def violation(method: Method, residual: Array) -> Scalar:
    """In the Euclidean norm, which is the one that the normal step lowers."""
    return method.engine.xp.sqrt(method.engine.dot(residual, residual))


def _metric(method: Method, point: Point) -> Array:
    """A step is measured against each variable's size, and against its distance to each bound."""
    xp, box, n = method.engine.xp, method.form.box, method.model.layout.n
    by_size = 1 / xp.maximum(box.unit, abs(point.v)) ** 2
    by_size = xp.concatenate([by_size[:n], _AUXILIARY_WEIGHT * by_size[n:]])
    return by_size + box.diagonal(box.present / point.distance**2)
