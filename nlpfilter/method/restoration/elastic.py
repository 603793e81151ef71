"""The restoration problems. All three have one shape, and differ in their data.

minimize the violation, as measured by n and p, near the current point
subject to  row_weights * c(x) - slack + n - p = target
"""

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.journal.record import Phase
from nlpfilter.method.barrier import point_at
from nlpfilter.method.optimality import iterate_at
from nlpfilter.method.state import Iterate, Method
from nlpfilter.model.box import make_box
from nlpfilter.model.form import Form, Penalty, auxiliary_blocks

_LEAST_SIZE = 1e-30
"""The weights are divided by the violation, which may be zero."""


def elastic_problem(
    outer: Method, start: Iterate, outer_mu: Scalar, phase: Scalar, hopeful: Flag
) -> tuple[Method, Iterate, Scalar]:
    """A phase's method, first iterate and first mu.

    A hopeful least-squares phase starts with y = 0, and so with a Gauss-Newton step. That is the
    fast way to a small residual, but only the rows' curvature shows a minimum with a large one.
    """
    engine, options, model = outer.engine, outer.options, outer.model
    xp, n, m = engine.xp, model.layout.n, model.layout.m
    unit = outer.units.variables
    squares, inequalities_only = phase == Phase.LEAST_SQUARES, phase == Phase.INEQUALITY

    counted = (model.limits.row_lower < model.limits.row_upper) | (phase != Phase.INEQUALITY)
    row_weights, target = counted * outer.form.row_weights, counted * outer.form.target
    margin = engine.choose(inequalities_only, options.resto_margin, 0.0)
    lower, upper, v = _aimed_inside(outer, start.point.v, margin)
    residual = row_weights * start.point.c - target - (v[n:] if outer.form.blocks else 0.0)
    size = engine.larger(engine.norm(residual), _LEAST_SIZE)
    mu = engine.choose(squares, size, engine.larger(outer_mu, size))
    weight = options.resto_penalty_parameter

    # The l1 phases split a residual into p - n, both positive. For squares, p is the residual.
    offset = mu / weight + xp.sqrt((mu / weight) ** 2 + residual**2)
    below = engine.choose(squares, 0.0, 0.5) * (offset - residual)
    v = xp.concatenate([v, below, residual + below])

    def spread(of_x: Array, of_slacks: Array, of_n: Scalar, of_p: Scalar) -> Array:
        slacks = [xp.zeros(m) + of_slacks] if outer.form.blocks else []
        return xp.concatenate([xp.zeros(n) + of_x, *slacks, xp.full(m, of_n), xp.full(m, of_p)])

    l1_weight, nearness, floor, reach = engine.choose(
        squares,
        (0.0, 0.0, -np.inf, 0.0),
        (weight, options.resto_proximity_weight / xp.sqrt(mu), 0.0, np.inf),
    )
    form = Form(
        objective_weight=np.float64(0.0),
        row_weights=row_weights,
        target=target,
        blocks=auxiliary_blocks(model, *(sign for sign, _ in outer.form.blocks), 1.0, -1.0),
        box=make_box(
            engine,
            spread(lower[:n], lower[n:], 0.0, floor),
            spread(upper[:n], upper[n:], reach, np.inf),
            spread(unit, 1.0, 1.0, 1.0),
        ),
        penalty=Penalty(
            linear=spread(0.0, 0.0, l1_weight, l1_weight),
            quadratic=spread(0.0, 0.0, 0.0, (weight - l1_weight) / size),
            proximity=spread(nearness / xp.maximum(v[:n] ** 2, unit**2), 0.0, 0.0, 0.0),
            anchor=v,
        ),
        has_bounds=True,
        has_fixed=True,
    )
    mu_floor = options.mu_min_fact * options.tol * engine.smaller(size, 1.0)
    inner = outer._replace(form=form, phase=phase, mu_floor=mu_floor)
    point = point_at(inner, v, start.point.f, start.point.c)
    z = form.box.present * xp.minimum(mu / point.distance, 2 * weight)
    y = engine.choose(engine.every(squares, no(hopeful)), weight / size, 0.0) * residual
    return inner, iterate_at(inner, point, start.gradients, y, z), mu


def _aimed_inside(outer: Method, v: Array, margin: Scalar) -> tuple[Array, Array, Array]:
    """The outer bounds with the slacks' drawn in by a margin, and v within them."""
    xp, box, n = outer.engine.xp, outer.form.box, outer.model.layout.n
    lower, upper = box.limits(outer.engine)
    inset = xp.concatenate([xp.zeros(n), margin * xp.minimum(upper - lower, 1.0)[n:]])
    inside = xp.minimum(xp.maximum(v, box.lower + 2 * inset), box.upper - 2 * inset)
    return lower + inset, upper - inset, inside
