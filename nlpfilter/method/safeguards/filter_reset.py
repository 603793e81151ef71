"""The filter reset: old entries can bar the way to a solution that lies behind them."""

from nlpfilter.engine import Flag
from nlpfilter.method.filter import cleared
from nlpfilter.method.state import Filter, Method


def relieved(method: Method, filter: Filter, obstructed: Flag, by_ceiling: Flag) -> Filter:
    """Clear a filter, or raise its ceiling, when it alone keeps cutting steps short."""
    engine, options = method.engine, method.options
    obstructions = engine.choose(obstructed, filter.obstructions + 1, 0)
    due = (obstructions >= options.filter_reset_trigger) & (
        filter.resets < options.max_filter_resets
    )
    return Filter(
        entries=cleared(method, filter, due).entries,
        barriers=filter.barriers,
        ceiling=filter.ceiling
        * engine.choose(engine.every(due, by_ceiling), options.theta_max_growth, 1.0),
        small_theta=filter.small_theta,
        obstructions=engine.choose(due, 0, obstructions),
        resets=engine.choose(due, filter.resets + 1, filter.resets),
    )
