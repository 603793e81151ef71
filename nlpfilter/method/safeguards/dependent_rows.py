"""Dependent rows: where the last iterations suggest them, shift the rows without a first try.

Rows that force a variable onto its bound leave the barrier no inside. The matrix stays regular,
but the multipliers grow without limit. The shift holds them back.
"""

from nlpfilter.engine import Flag, Scalar
from nlpfilter.method.state import Iterate, Method, Shifts

_RETEST_EVERY = 10
"""Rows that depend on each other at one point need not do so at the next."""


def shift_at(method: Method, mu: Scalar) -> Scalar:
    options = method.options
    return options.jacobian_regularization_value * mu**options.jacobian_regularization_exponent


def are_expected(method: Method, iterate: Iterate, before: Shifts) -> Flag:
    options, streak = method.options, before.row_streak
    known = (streak >= options.degeneracy_iter) & (streak % _RETEST_EVERY != 0)
    return known | (options.s_max * iterate.errors.dual_scale > options.degeneracy_multiplier)
