"""Pictures of a solve or a batch. Each function takes an optional `ax` and returns the axes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nlpfilter.plot.batches import against_peer, performance_profile, solved_by_class
    from nlpfilter.plot.command import save_figures
    from nlpfilter.plot.internals import filter_plane, kkt_pattern
    from nlpfilter.plot.iterations import convergence, multipliers, steps, variables
    from nlpfilter.plot.paths import trajectory

__all__ = [
    "against_peer",
    "convergence",
    "filter_plane",
    "kkt_pattern",
    "multipliers",
    "performance_profile",
    "save_figures",
    "solved_by_class",
    "steps",
    "trajectory",
    "variables",
]


def __getattr__(name: str) -> Any:
    # On first use, so that the command line can build its parser without importing matplotlib.
    if name in __all__:
        for module in ("iterations", "paths", "internals", "command", "batches"):
            if hasattr(found := import_module(f"{__name__}.{module}"), name):
                return getattr(found, name)
    raise AttributeError(f"nlpfilter.plot has no {name!r}; it has {', '.join(__all__)}")


def __dir__() -> list[str]:
    return __all__
