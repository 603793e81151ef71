"""Interpolation: shorten a refused step to where phi seems least."""

from nlpfilter.engine import Scalar
from nlpfilter.method import barrier
from nlpfilter.method.acceptance import ROUND_OFF, Reference
from nlpfilter.method.state import Method, Point

_LEAST_SHARE = 0.1
"""A huge value says little of where the minimum is."""


def shorter_step(method: Method, reference: Reference, step: Scalar, refused: Point) -> Scalar:
    """A fixed share of the step, or the minimum of the parabola through what is known of phi."""
    engine, options = method.engine, method.options
    if not options.line_search_interpolation:
        return options.alpha_red_factor * step
    promised = step * reference.slope
    excess = barrier.barrier_objective(refused, reference.mu) - reference.phi - promised
    share = engine.larger(-promised / (2 * excess), _LEAST_SHARE)
    share = engine.smaller(share, options.alpha_red_factor)
    curved = (step > reference.switching_step) & (excess > ROUND_OFF * abs(reference.phi))
    return step * engine.choose(curved, share, options.alpha_red_factor)
