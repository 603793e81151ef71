"""Iterates in the user's units, and the check that stands behind a success."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.method.state import Answer, Grade, Iterate, Method
from nlpfilter.model.standard import Model

PROMISED_ERROR = 1e-6
"""A success has no larger `UserErrors.relative`, unless the user loosens `tol` beyond it."""


class UserErrors(NamedTuple):
    relative: Scalar
    """The worst of violation, stationarity and complementarity, each relative to its terms."""
    dual: Scalar
    complementarity: Scalar


def promised_error(method: Method) -> Scalar:
    return method.engine.larger(PROMISED_ERROR, method.options.tol)


def row_excess(engine: Engine, model: Model, c: Array) -> tuple[Array, Scalar]:
    """By how much each row misses its limits, and the worst miss relative to its limit."""
    xp = engine.xp
    nearest = xp.minimum(xp.maximum(c, model.limits.row_lower), model.limits.row_upper)
    excess = abs(c - nearest)
    return excess, engine.largest(excess / xp.maximum(abs(nearest), 1.0))


def answer_at(method: Method, iterate: Iterate, mu: Scalar) -> Answer:
    """Graded by feasibility alone."""
    engine, model, form, point = method.engine, method.model, method.form, iterate.point
    xp, n = engine.xp, model.layout.n
    unit = 1.0 if method.restoring else form.objective_weight
    z = form.box.net(iterate.z)[:n]
    if model.traits.may_have_fixed:
        reaction = -iterate.stationarity[:n]
        z = xp.where(form.box.free[:n] | ~xp.isfinite(reaction), z, reaction)
    excess, relative = row_excess(engine, model, point.c)
    grade, merit = engine.choose(
        relative <= promised_error(method),
        (Grade.FEASIBLE, point.f),
        (Grade.INFEASIBLE, engine.dot(excess, excess)),
    )
    y = form.row_weights * iterate.y
    return Answer(
        point.v[:n], point.f, point.c, y / unit, z / unit, mu, unit, engine.largest(excess),
        grade, merit,
    )  # fmt: skip


def user_errors(
    engine: Engine, model: Model, answer: Answer, gradients: tuple[Array, Array]
) -> UserErrors:
    """Recompute the optimality conditions from the model's own values, with no slack or scale."""
    xp, layout, limits = engine.xp, model.layout, model.limits
    gradient, jacobian = gradients
    free = limits.lower < limits.upper
    residual = gradient + layout.transpose_times(jacobian, answer.y) + answer.z
    terms = xp.maximum(abs(gradient), layout.transpose_times(abs(jacobian), abs(answer.y)))
    scale = engine.larger(1.0, engine.largest(xp.where(free, terms, 0.0)))
    dual = engine.norm(xp.where(free, residual, 0.0))

    values, multipliers = xp.concatenate([answer.x, answer.c]), xp.concatenate([answer.z, answer.y])
    lower = xp.concatenate([limits.lower, limits.row_lower])
    upper = xp.concatenate([limits.upper, limits.row_upper])
    room = xp.where(multipliers > 0, upper - values, values - lower)
    sizes = xp.where(lower < upper, abs(multipliers), 0.0)
    slackness = engine.largest(sizes * xp.minimum(abs(room), 1.0))
    _, violation = row_excess(engine, model, answer.c)
    return UserErrors(
        relative=engine.larger(violation, engine.larger(slackness, dual) / scale),
        dual=dual,
        complementarity=engine.largest(sizes * xp.minimum(room, 1.0)),
    )


def is_better(engine: Engine, answer: Answer, best: Answer) -> Flag:
    tied = answer.grade == best.grade
    return engine.choose(tied, answer.merit <= best.merit, answer.grade < best.grade)


def no_answer(engine: Engine, model: Model, x: Array) -> Answer:
    xp, m = engine.xp, model.layout.m
    return Answer(
        x, np.nan, xp.full(m, np.nan), xp.zeros(m), xp.zeros(len(x)), np.nan, 1.0, np.nan,
        Grade.UNDEFINED, np.inf,
    )  # fmt: skip
