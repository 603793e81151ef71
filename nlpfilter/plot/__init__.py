"""Pictures of a solve, a batch or a law. Each takes an optional `ax`, and returns the axes."""

from nlpfilter.plot.batches import against_peer, performance_profile, solved_by_class
from nlpfilter.plot.internals import filter_plane, kkt_pattern
from nlpfilter.plot.iterations import convergence, multipliers, steps, variables
from nlpfilter.plot.laws import control_law, law_cells
from nlpfilter.plot.paths import trajectory
from nlpfilter.plot.saving import save_figures

__all__ = [
    "against_peer",
    "control_law",
    "convergence",
    "filter_plane",
    "kkt_pattern",
    "law_cells",
    "multipliers",
    "performance_profile",
    "save_figures",
    "solved_by_class",
    "steps",
    "trajectory",
    "variables",
]
