"""The multiplier reset: large ones make the Hessian indefinite, and the shift keeps them large."""

import numpy as np

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.multipliers import with_fitted_multipliers
from nlpfilter.method.state import INFLATED, Method, State

_LARGE_SCALE = 10.0
"""The mean multiplier, over `s_max`, beyond which they are suspect."""
_CLEAR_GAIN = 1e-2
"""Newton's multipliers give way only to ones that leave at most this share of the residual."""
_ITERATIONS_BETWEEN = 3
"""Each estimate costs a factorization, and needs a few steps to show its worth."""


def is_due(method: Method, state: State, last_estimate: Scalar) -> Flag:
    return method.engine.every(
        state.shifts.hessian > method.options.inflated_perturbation,
        state.iterate.errors.dual_scale > _LARGE_SCALE,
        state.ledger.iteration >= last_estimate + _ITERATIONS_BETWEEN,
    )


def with_estimate(method: Method, state: State) -> State:
    """Adopt least-squares multipliers: in place of inflated ones, only if they are far better."""
    engine, old, inflated = method.engine, state.iterate, state.outcome == INFLATED
    most = engine.choose(inflated, method.options.bound_mult_init_val, np.inf)
    new = with_fitted_multipliers(method, old, engine.xp.minimum(old.z, most))
    before, after = (each.errors.dual * each.errors.dual_scale for each in (old, new))
    adopt = no(inflated) | (after < _CLEAR_GAIN * before)
    last_shift = engine.choose(adopt & inflated, 0.0, state.shifts.last_hessian)
    return state._replace(
        iterate=engine.choose(adopt, new, old),
        shifts=state.shifts._replace(last_hessian=last_shift),
    )
