"""What goes with `solve(problem, comm=...)`. Importing it does not import MPI."""

from nlpfilter.stages.distributed.results import Checkpoints, load
from nlpfilter.stages.distributed.team import RankError

__all__ = ["Checkpoints", "RankError", "load"]
