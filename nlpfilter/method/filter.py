"""The filter: pairs of violation and barrier objective that no later point may be worse than."""

from functools import cache

import numpy as np

from nlpfilter.engine import Engine, Flag, Scalar, no
from nlpfilter.method.barrier import barrier_objective
from nlpfilter.method.state import Filter, Method, Point


@cache
def _no_entries(size: int) -> np.ndarray:
    return np.full((size, 2), np.inf)


def empty_filter(method: Method, theta: Scalar) -> Filter:
    options, scale = method.options, method.engine.larger(theta, 1.0)
    return Filter(
        entries=_no_entries(options.filter_size),
        barriers=np.zeros(options.filter_size),
        ceiling=options.theta_max_fact * scale,
        small_theta=options.theta_min_fact * scale,
    )


def acceptable(engine: Engine, filter: Filter, theta: Scalar, phi: Scalar) -> Flag:
    entries = filter.entries
    dominated = engine.largest(engine.xp.minimum(theta - entries[:, 0], phi - entries[:, 1])) > 0
    return (theta <= filter.ceiling) & no(dominated)


def augment(method: Method, filter: Filter, point: Point, mu: Scalar) -> Filter:
    """Add a point, with its margins. A full filter gives up its most infeasible entry."""
    xp, options = method.engine.xp, method.options
    theta, phi = point.theta, barrier_objective(point, mu)
    corner = xp.array([(1 - options.gamma_theta) * theta, phi - options.gamma_phi * theta])
    dominated = (filter.entries >= corner).all(axis=1, keepdims=True)
    entries = xp.where(dominated, np.inf, filter.entries)
    slot = np.arange(options.filter_size)[:, None] == entries[:, 0].argmax()
    barriers = xp.where(slot[:, 0], point.barrier, filter.barriers)
    return filter._replace(entries=xp.where(slot, corner, entries), barriers=barriers)


def cleared(method: Method, filter: Filter, when: Flag) -> Filter:
    empty = _no_entries(method.options.filter_size)
    return filter._replace(entries=method.engine.choose(when, empty, filter.entries))
