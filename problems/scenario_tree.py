"""The scenario trees of the stochastic models."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class ScenarioTree(NamedTuple):
    """Nodes numbered level by level, from the root at 0 to the leaves at the end."""

    parent: np.ndarray
    """The parent of each node after the root."""
    outcome: np.ndarray
    """The random outcome on the way into each node after the root."""
    probability: np.ndarray
    """The probability of reaching each node."""
    leaves: int

    @property
    def nodes(self) -> int:
        return len(self.probability)


def scenario_tree(
    outcomes: ArrayLike, chances: ArrayLike, nominal: ArrayLike, depth: int, branchings: int
) -> ScenarioTree:
    """Branch over the outcomes on the first `branchings` levels, then follow the nominal one."""
    if not 0 <= branchings <= depth or depth < 1:
        raise ValueError(f"need 0 <= branchings <= depth and depth >= 1, got {branchings}, {depth}")
    branching = np.asarray(outcomes), np.asarray(chances)
    certain = np.asarray([nominal]), np.ones(1)
    parent, outcome, probability = [], [], [np.ones(1)]
    first = 0
    for level in range(depth):
        values, weights = branching if level < branchings else certain
        width = len(probability[-1])
        parent.append(np.repeat(np.arange(first, first + width), len(weights)))
        outcome.append(np.concatenate([values] * width))
        probability.append(np.outer(probability[-1], weights).ravel())
        first += width
    return ScenarioTree(
        np.concatenate(parent),
        np.concatenate(outcome),
        np.concatenate(probability),
        leaves=len(probability[-1]),
    )
