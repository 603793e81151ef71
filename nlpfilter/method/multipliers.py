"""Least-squares multipliers: at a start, after restoration, and when they have blown up."""

import numpy as np

from nlpfilter.engine import Flag, no
from nlpfilter.method import newton
from nlpfilter.method.newton import Direction
from nlpfilter.method.optimality import dual_residual, iterate_at
from nlpfilter.method.state import INFLATED, Method, State

_ROW_SHIFT = 1e-10
"""Picks the shortest y where rows depend on each other."""
_LARGE_SCALE = 10.0
_CLEAR_GAIN = 1e-2


def are_inflated(method: Method, state: State) -> Flag:
    """Large multipliers make the Hessian indefinite, and the shifted step then keeps them large."""
    shifted = state.shifts.hessian > method.options.inflated_perturbation
    return method.engine.every(shifted, state.iterate.errors.dual_scale > _LARGE_SCALE)


def with_estimated_multipliers(method: Method, state: State) -> State:
    """The y that leaves the least dual residual. Inflated ones give way only to far better ones."""
    engine, options, layout = method.engine, method.options, method.model.layout
    old, inflated = state.iterate, state.outcome == INFLATED
    z = engine.xp.minimum(old.z, engine.choose(inflated, options.bound_mult_init_val, np.inf))
    _, fit, found = newton.factor(
        method,
        layout.zero_hessian(),
        engine.xp.ones(len(old.gradient)),
        newton.scaled_jacobian(method, old),
        _ROW_SHIFT,
        Direction(-dual_residual(method, old.gradient, z), engine.xp.zeros(layout.m)),
    )
    sound = (found.negative == layout.m) & no(found.singular)
    believable = sound & (engine.norm(fit.y) <= options.constr_mult_init_max)
    y = engine.xp.where(believable, fit.y, 0.0)
    new = iterate_at(method, old.point, old.gradients, y, z)

    before, after = (each.errors.dual * each.errors.dual_scale for each in (old, new))
    adopt = no(inflated) | (after < _CLEAR_GAIN * before)
    last_shift = engine.choose(adopt & inflated, 0.0, state.shifts.last_hessian)
    return state._replace(
        iterate=engine.choose(adopt, new, old),
        shifts=state.shifts._replace(last_hessian=last_shift),
    )
