"""The module that `install()` puts in cyipopt's place."""

from typing import Any

import numpy as np

from nlpfilter.interfaces.ipopt import (
    IPOPT_VERSION,
    CyIpoptEvaluationError,
    minimize_ipopt,
    problem,
    set_logging_level,
)
from nlpfilter.interfaces.ipopt.outcomes import OUTCOMES

__all__ = [
    "IPOPT_VERSION",
    "CyIpoptEvaluationError",
    "Problem",
    "minimize_ipopt",
    "set_logging_level",
]

__version__ = "1.6.1"
"""The release of cyipopt whose interface this is. Libraries test it."""

STATUS_MESSAGES = {number: outcome.cyipopt_key for number, outcome in OUTCOMES.items()}


class Problem(problem.Problem):
    """PyNumero looks a solve's outcome up by `status_msg`, so here that is cyipopt's own."""

    def solve(
        self, x: Any, lagrange: Any = (), zl: Any = (), zu: Any = ()
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """As in cyipopt. `info["result"].message` has nlpfilter's account."""
        x, info = super().solve(x, lagrange, zl, zu)
        return x, info | {"status_msg": STATUS_MESSAGES[info["status"]]}
