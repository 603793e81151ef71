"""Which options are inputs of the core, and which are built into its code."""

from dataclasses import fields
from operator import attrgetter

from nlpfilter.options import RETIRED, Options

SHAPES = "filter_size", "adaptive_mu_kkterror_red_iters", "limited_memory_max_history"
_OUTSIDE = (
    *("engine", "hessian_approximation", "history", "linear_solver", "progress", "reformulate"),
    *("method", "verbose"),
)
"""These act before the method starts, or in its observer."""
NUMBERS = {
    option.name: option.type
    for option in fields(Options)
    if option.type in (int, float) and option.name not in (*SHAPES, *RETIRED)
}
CHOICES = tuple(o.name for o in fields(Options) if o.name not in (*NUMBERS, *_OUTSIDE, *RETIRED))
numbers_of, choices_of = attrgetter(*NUMBERS), attrgetter(*CHOICES)
