"""Extrapolation: near a singular solution, Newton's step covers only a part of the way."""

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.acceptance import Reference
from nlpfilter.method.barrier import barrier_objective
from nlpfilter.method.state import Method, Point

_FEASIBLE = 1e-9
"""Below this violation, the objective decides."""
_WORTH_A_TRIAL = 1.3
"""A step that a bound lets grow by less than this does not repay an evaluation."""
_FLATTER_THAN_A_PARABOLA = 0.55
"""A full step down a parabola gains half of what its slope promises; down a quartic, 0.6."""
_MULTIPLE_ROOT = 0.2, 0.4
"""A full step leaves between 1/4 and 1/e of the residual at a multiple root."""


def longer_step(
    method: Method,
    reference: Reference,
    reached: Point,
    step: Scalar,
    reach: Scalar,
    trials: Scalar,
    extending: Flag,
) -> tuple[Scalar, Flag]:
    """The step to try after an accepted one, and whether to try it."""
    engine, options = method.engine, method.options
    longer = engine.smaller(options.extrapolation_factor * step, reach)
    return longer, engine.every(
        no(method.plain),
        step >= 1,
        longer > _WORTH_A_TRIAL * step,
        trials < options.max_extrapolations,
        extending | _falls_short(reference, reached),
    )


def _falls_short(reference: Reference, full: Point) -> Flag:
    """Whether the full step shows the signs of one that could have gone further."""
    fall = barrier_objective(full, reference.mu) - reference.phi
    flat = (full.theta <= _FEASIBLE) & (fall < _FLATTER_THAN_A_PARABOLA * reference.slope)
    low, high = _MULTIPLE_ROOT
    linear = (full.theta > low * reference.theta) & (full.theta < high * reference.theta)
    return (flat & (reference.theta <= _FEASIBLE)) | (linear & (reference.theta > _FEASIBLE))


def outdoes(reference: Reference, longer: Point, shorter: Point) -> Flag:
    lower = barrier_objective(longer, reference.mu) < barrier_objective(shorter, reference.mu)
    nearer = (reference.theta > _FEASIBLE) & (longer.theta < shorter.theta)
    return nearer | (lower & (longer.theta <= _FEASIBLE))
