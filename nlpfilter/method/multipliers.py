"""Least-squares multipliers, for a start and after restoration."""

from nlpfilter.engine import no
from nlpfilter.method import newton
from nlpfilter.method.newton import Direction
from nlpfilter.method.optimality import dual_residual, iterate_at
from nlpfilter.method.state import Iterate, Method

_ROW_SHIFT = 1e-10
"""Picks the shortest y where rows depend on each other."""


def with_fitted_multipliers(method: Method, iterate: Iterate) -> Iterate:
    """The y that leaves the least dual residual beside z, or zero if that y is huge."""
    engine, layout, z = method.engine, method.model.layout, iterate.z
    _, fit, found = newton.factor(
        method,
        layout.zero_hessian(),
        method.form.box.metric,
        newton.scaled_jacobian(method, iterate),
        _ROW_SHIFT,
        Direction(-dual_residual(method, iterate.gradient, z), engine.xp.zeros(layout.m)),
    )
    sound = (found.negative == method.rows) & no(found.singular)
    believable = sound & (engine.norm(fit.y) <= method.options.constr_mult_init_max)
    y = engine.xp.where(believable, fit.y, 0.0)
    return iterate_at(method, iterate.point, iterate.gradients, y, z)
