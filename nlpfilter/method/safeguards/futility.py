"""Futility: at a kink, search after search is cut short, and the iterates get no better."""

from nlpfilter.engine import Flag
from nlpfilter.method.state import Futility, Iterate, Method, State, Stride

_OBJECTIVE_GAIN = 1e-5
"""Relative to the objective's size, or to 1."""
_ERROR_GAIN = 0.5
_SHORT_STEP = 0.1
"""Where the bounds cut a step to this, the full one counts as refused."""


def counted(method: Method, before: Futility, reached: Iterate, stride: Stride) -> Futility:
    """A new low in the objective, the violation or the error starts the count again."""
    engine, f = method.engine, reached.point.f
    theta, error = engine.larger(reached.point.theta, method.options.tol), reached.errors.total
    lower = f + _OBJECTIVE_GAIN * engine.larger(abs(f), 1.0) < before.objective
    closer, truer = theta < _ERROR_GAIN * before.theta, error < _ERROR_GAIN * before.error
    refused = before.refused + engine.first(
        (stride.trials > 1, stride.trials - 1), (stride.primal < _SHORT_STEP, 1), otherwise=0
    )
    return Futility(
        refused=engine.choose(engine.some(lower, closer, truer), 0, refused),
        objective=engine.choose(lower, f, before.objective),
        theta=engine.choose(closer, theta, before.theta),
        error=engine.choose(truer, error, before.error),
    )


def is_reached(method: Method, state: State) -> Flag:
    most = method.options.max_futile_trials
    return method.engine.every(most > 0, state.streaks.futility.refused >= most)
