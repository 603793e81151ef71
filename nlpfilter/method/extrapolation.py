"""Extrapolation: near a singular solution, Newton's step covers only a part of the way."""

from nlpfilter.engine import Flag
from nlpfilter.method.acceptance import Reference
from nlpfilter.method.barrier import barrier_objective
from nlpfilter.method.state import Point

_FEASIBLE = 1e-9
_FLATTER_THAN_A_PARABOLA = 0.55
"""A full step down a parabola gains half of what its slope promises; down a quartic, 0.6."""
_MULTIPLE_ROOT = 0.2, 0.4
"""A full step leaves between 1/4 and 1/e of the residual at a multiple root."""


def falls_short(reference: Reference, full: Point) -> Flag:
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
