"""Tiny steps: one that is lost in round-off cannot be judged, so it is taken untested."""

from nlpfilter.engine import Flag, Scalar
from nlpfilter.method.state import Method, State

_TO_SETTLE = 2
"""One tiny step may be chance."""
_TO_GIVE_UP = 3
"""The multipliers still move with such steps, so a few more are worth their cost."""


def is_tiny(state: State, negligible_step: Scalar) -> Flag:
    return (negligible_step >= 1) & (state.iterate.point.theta <= state.filter.small_theta)


def settle_the_barrier_problem(state: State) -> Flag:
    """Whether they show that it is solved as well as it can be."""
    return state.streaks.tiny >= _TO_SETTLE


def get_nowhere(method: Method, state: State) -> Flag:
    at_floor = state.barrier.mu <= method.mu_floor
    return method.engine.every(state.streaks.tiny > _TO_GIVE_UP, at_floor)
