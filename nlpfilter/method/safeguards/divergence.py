"""Divergence: iterates that run away end the phase, as unbounded if they are feasible."""

import numpy as np

from nlpfilter.engine import Scalar
from nlpfilter.method.answer import promised_error
from nlpfilter.method.state import RUNNING, Answer, Method
from nlpfilter.status import Status


def or_diverged(method: Method, answer: Answer, first_f: Scalar, outcome: Scalar) -> Scalar:
    engine, options, limits = method.engine, method.options, method.model.limits
    huge, size = options.diverging_iterates_tol, engine.norm(answer.x)
    plunged = answer.f < -huge * engine.larger(abs(first_f), 1.0)

    def diverged() -> Scalar:
        feasible = answer.violation <= promised_error(method) * engine.larger(size, 1.0)
        open_ended = engine.largest(limits.upper - limits.lower) == np.inf
        unbounded = feasible & open_ended & (answer.f < first_f)
        astray = engine.choose(size > huge, Status.STALLED, outcome)
        return engine.choose(unbounded, Status.UNBOUNDED, astray)

    return engine.cond(
        engine.every(outcome == RUNNING, (size > huge) | plunged), diverged, lambda: outcome
    )
