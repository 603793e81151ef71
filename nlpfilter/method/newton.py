"""The primal-dual Newton system, with the bound multipliers and auxiliary variables eliminated."""

from typing import Any, NamedTuple

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.linalg.interface import Factorization
from nlpfilter.linalg.interface import Kkt as Matrix
from nlpfilter.method.barrier import barrier_force
from nlpfilter.method.optimality import only_free
from nlpfilter.method.state import Iterate, Method, Shifts

_LEAST_CURVATURE = 1e-30
"""Keeps the inverse finite for an auxiliary variable that has no bound."""
_LEAST_TOL = 1e-150
"""With `tiny_step_tol` at zero, the negligible step must still tell a direction's size."""


class Direction(NamedTuple):
    v: Array
    y: Array


class Aimed(NamedTuple):
    """A direction, with the barrier problem that it is for."""

    direction: Direction
    mu: Scalar
    aim: Array
    """What the step aims each product z * distance at."""
    rhs: Array
    slope: Scalar


class System(NamedTuple):
    """A factored Newton matrix."""

    factor: Any
    compliances: tuple[Array, ...]
    """For each auxiliary block, the inverse of its diagonal."""


class Corrected(NamedTuple):
    system: System
    direction: Direction
    shifts: Shifts
    path: Scalar
    sound: Flag


class Course(NamedTuple):
    """A direction, with what it takes to correct it and to follow it with the multipliers."""

    direction: Direction
    hessian: Any
    system: System
    rhs: Array
    aim: Array
    stiffness: Array
    """z / distance, as the matrix has it."""
    slope: Scalar
    negligible_step: Scalar
    """A step shorter than this changes no variable beyond round-off."""
    path: Scalar
    sound: Flag


def negligible_step(method: Method, iterate: Iterate, direction: Direction) -> Scalar:
    size = method.engine.norm(direction.v / (method.form.box.unit + abs(iterate.point.v)))
    return method.engine.larger(method.options.tiny_step_tol, _LEAST_TOL) / size


def scaled_jacobian(method: Method, iterate: Iterate) -> Array:
    layout, form = method.model.layout, method.form
    jacobian = layout.scale_rows(iterate.gradients[1], form.row_weights)
    if method.model.traits.may_have_fixed:
        return layout.keep_columns(jacobian, form.box.free[: layout.n])
    return jacobian


def lagrangian_hessian(method: Method, iterate: Iterate, memory: Any) -> tuple[Any, Any]:
    model, form = method.model, method.form
    n = model.layout.n
    hessian, memory = model.curvature.hessian(
        memory,
        iterate.point.v[:n],
        iterate.gradients,
        form.objective_weight,
        form.row_weights * iterate.y,
    )
    if model.traits.may_have_fixed:
        hessian = model.layout.keep_variables(hessian, form.box.free[:n])
    return hessian, memory


def barrier_diagonal(method: Method, iterate: Iterate, mu: Scalar) -> Array:
    """The curvature of the bounds, z / distance, and of the penalty."""
    diagonal = method.form.box.diagonal(iterate.z / iterate.point.distance)
    if (penalty := method.form.penalty) is not None:
        diagonal = diagonal + penalty.quadratic + mu * penalty.proximity
    return diagonal


def descent_rhs(method: Method, iterate: Iterate, mu: Scalar, aim: Array) -> Array:
    """The first block of the right-hand side, for a step that aims z * distance at `aim`."""
    gradient = iterate.stationarity
    if method.form.has_bounds:
        gradient = gradient + barrier_force(method, iterate.point, mu, aim)
    return only_free(method, -gradient)


def multiplier_step(method: Method, iterate: Iterate, aim: Array, step: Array) -> Array:
    """The change in z that goes with a change in v."""
    box, z = method.form.box, iterate.z
    return (aim * box.present - z * box.along(step)) / iterate.point.distance - z


def factor(
    method: Method,
    hessian: Any,
    diagonal: Array,
    jacobian: Array,
    row_shift: Scalar,
    rhs: Direction,
) -> tuple[System, Direction, Factorization]:
    """Factor the Newton matrix with this diagonal on v, and solve for one right-hand side."""
    xp, form, layout = method.engine.xp, method.form, method.model.layout
    free = form.box.free
    compliances = tuple(free[at] / (diagonal[at] + _LEAST_CURVATURE) for _, at in form.blocks)
    diagonal = diagonal[: layout.n]
    if method.model.traits.may_have_fixed:
        diagonal = xp.where(free[: layout.n], diagonal, 1.0)
    row_diagonal = sum(compliances, row_shift) if compliances else xp.zeros(layout.m) + row_shift
    factored = method.model.solver.factor(
        Matrix(hessian, diagonal, jacobian, row_diagonal), _condense(method, compliances, rhs)
    )
    direction = _expand(method, compliances, rhs, factored.solution)
    return System(factored.factor, compliances), direction, factored


def solve(method: Method, system: System, rhs: Direction) -> Direction:
    condensed = _condense(method, system.compliances, rhs)
    solution = method.model.solver.solve(system.factor, condensed)
    return _expand(method, system.compliances, rhs, solution)


def _condense(method: Method, compliances: tuple[Array, ...], rhs: Direction) -> Array:
    rows = rhs.y
    for (sign, block), compliance in zip(method.form.blocks, compliances, strict=True):
        part = compliance * rhs.v[block]
        rows = rows - part if sign > 0 else rows + part
    return method.engine.xp.concatenate([rhs.v[: method.model.layout.n], rows])


def _expand(
    method: Method, compliances: tuple[Array, ...], rhs: Direction, solution: Array
) -> Direction:
    n = method.model.layout.n
    x, y = solution[:n], solution[n:]
    if not compliances:
        return Direction(x, y)
    auxiliary = [
        compliance * (rhs.v[block] - y if sign > 0 else rhs.v[block] + y)
        for (sign, block), compliance in zip(method.form.blocks, compliances, strict=True)
    ]
    return Direction(method.engine.xp.concatenate([x, *auxiliary]), y)
