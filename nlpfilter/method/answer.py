"""Iterates in the user's units, and their ranking."""

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.method.state import Answer, Grade, Iterate, Method
from nlpfilter.model.conditions import row_excess
from nlpfilter.model.standard import Model

PROMISED_ERROR = 1e-6
"""A success has no larger relative error, unless the user loosens `tol` beyond it."""


def promised_error(method: Method) -> Scalar:
    return method.engine.larger(PROMISED_ERROR, method.options.tol)


def answer_at(method: Method, iterate: Iterate, mu: Scalar) -> Answer:
    """Graded by feasibility alone."""
    engine, model, form, point = method.engine, method.model, method.form, iterate.point
    xp, n = engine.xp, model.layout.n
    unit = 1.0 if method.restoring else form.objective_weight
    z = form.box.net(iterate.z)[:n]
    if model.traits.may_have_fixed:
        reaction = -iterate.stationarity[:n]
        z = xp.where(form.box.free[:n] | ~xp.isfinite(reaction), z, reaction)
    excess, relative = row_excess(engine, model, point.c, method.units.rows)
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


def is_better(engine: Engine, answer: Answer, best: Answer) -> Flag:
    """Points that miss the rows rank by their violation, whether or not it is least nearby."""
    missing = lambda each: (each.grade == Grade.LEAST_VIOLATION) | (each.grade == Grade.INFEASIBLE)
    tied = (answer.grade == best.grade) | (missing(answer) & missing(best))
    return engine.choose(tied, answer.merit <= best.merit, answer.grade < best.grade)


def no_answer(engine: Engine, model: Model, x: Array) -> Answer:
    xp, m = engine.xp, model.layout.m
    return Answer(
        x, np.nan, xp.full(m, np.nan), xp.zeros(m), xp.zeros(len(x)), np.nan, 1.0, np.nan,
        Grade.UNDEFINED, np.inf,
    )  # fmt: skip
