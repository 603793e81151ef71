"""Hold a perturbed double integrator at rest, planning for one future and for a tree of them.

The disturbance's mean is not its nominal value, and only the tree knows that.
"""

from __future__ import annotations

import numpy as np

from nlpfilter.problems import load
from nlpfilter.problems.double_integrator import CHANCES, DISTURBANCES, dynamics, stage_cost

from .feedback import Samples, control, summary


def pushes(samples: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).choice(DISTURBANCES, samples, p=CHANCES)


def simulate(samples: int = 200, branchings: int = 2, depth: int = 6, seed: int = 0) -> Samples:
    problem = load("tree_staged", branchings=branchings, depth=depth)
    return control(problem, dynamics, pushes(samples, seed))


if __name__ == "__main__":
    for branchings in (0, 2):
        print(f"{3**branchings} scenarios:", summary(simulate(branchings=branchings), stage_cost))
