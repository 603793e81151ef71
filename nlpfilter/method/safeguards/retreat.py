"""Retreat: a step that failed is tried again, short of undefined derivatives or with a fixed mu."""

from nlpfilter.engine import Flag, Scalar
from nlpfilter.method.safeguards import free_mu, watchdog
from nlpfilter.method.state import BLOCKED, Method, State

_FIRST_RETREAT = 0.99
"""A kink or a root of zero is undefined at one point alone, so the first retreat is slight."""


def retreat(method: Method, state: State, step: Scalar, undefined: Flag) -> State:
    """The state to try again from, or `BLOCKED`."""
    engine = method.engine
    share = engine.choose(state.longest_step == 1, _FIRST_RETREAT, method.options.alpha_red_factor)
    shorter = share * engine.smaller(step, 1.0)
    may_shorten = undefined & (shorter > method.options.gamma_theta)
    return state._replace(
        barrier=engine.choose(may_shorten, state.barrier, free_mu.distrusted(method, state)),
        watchdog=watchdog.calmed(state.watchdog),
        longest_step=engine.choose(may_shorten, shorter, state.longest_step),
        outcome=engine.choose(may_shorten | state.barrier.free, state.outcome, BLOCKED),
    )
