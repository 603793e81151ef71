"""The leash: where a row flattens far away, long steps can lower the violation for ever.

An attempt that runs away is given up, and the next one takes short steps.
"""

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method.state import Iterate, Method, Point

_FAR = 1e6
"""Times what the start and its violation suggest for the size of x."""
_SHORT = 0.2
"""Steps of this share of each variable see the rows nearly as they are."""


def prepared(method: Method, first: Point, horizon: Array, short: Flag) -> Method:
    """An attempt that starts far away keeps the horizon of the one that led there."""
    engine, unit = method.engine, method.units.variables
    size = 1 + engine.norm(first.v[: len(unit)] / unit) + first.theta
    horizon = engine.xp.fmin(horizon, _FAR * size * unit)
    return method._replace(horizon=horizon, leash=engine.choose(short, _SHORT, np.inf))


def ran_away(method: Method, v: Array) -> Flag:
    return method.engine.norm(v[: method.model.layout.n] / method.horizon) > 1


def is_lost(method: Method, first: Iterate, now: Iterate) -> Flag:
    """Far away, with neither a lower objective nor feasibility to show for it."""
    infeasible = now.errors.primal > method.options.acceptable_tol
    fruitless = infeasible & (now.point.f >= first.point.f)
    return method.engine.cond(fruitless, lambda: ran_away(method, now.point.v), lambda: np.False_)


def longest_step(method: Method, point: Point, step: Array) -> Scalar:
    engine, n = method.engine, method.model.layout.n
    relative = lambda: engine.norm(step[:n] / (method.units.variables + abs(point.v[:n])))
    return engine.cond(method.leash < np.inf, lambda: method.leash / relative(), lambda: np.inf)
