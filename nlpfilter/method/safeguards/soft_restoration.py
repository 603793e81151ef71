"""Soft restoration: where the search fails, take its first trial if that lowers the error."""

from nlpfilter.engine import Flag, no
from nlpfilter.method.optimality import barrier_error
from nlpfilter.method.state import Iterate, Method, State


def is_allowed(method: Method, state: State) -> Flag:
    """A free mu has a better remedy, which is to become monotone."""
    patient = state.streaks.soft < method.options.max_soft_resto_iters
    return method.engine.every(patient, no(state.barrier.free))


def lowers_error(method: Method, state: State, reached: Iterate) -> Flag:
    factor, mu = method.options.soft_resto_pderror_reduction_factor, state.barrier.mu
    return barrier_error(method, reached, mu) <= factor * barrier_error(method, state.iterate, mu)
