"""What a law must do at each state x of its region, with its input u, and how far it is from that.

1. u keeps its limits.
2. Ax + Bu lies in the region.
3. W(Ax + Bu) < W(x), where W(x) = x'Px + the largest entry of `planes @ (x, 1)`.

These are plain floats, for the fit and for examples of failure. The proof is in `certificate`.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.learn.laws.mpc import LinearMPC
from nlpfilter.learn.laws.polytopes import highest

MOST_PLANES = 20_000
INPUT, REGION, DECREASE = range(3)
FAILURES = (
    "the input breaks its limits",
    "the next state leaves the region",
    "the Lyapunov function does not fall",
)


class Claims(NamedTuple):
    mpc: LinearMPC
    region: np.ndarray
    planes: np.ndarray
    saturate: bool
    """Whether the law clips u to `u_min` and `u_max`."""

    @property
    def input_rows(self) -> np.ndarray:
        """The limits that no clipping enforces."""
        H, h = self.mpc.u_rows
        return H / h[:, None] if self.saturate else self.mpc.input_rows

    @property
    def clips(self) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(len(self.mpc.K), np.inf)
        return (self.mpc.u_min, self.mpc.u_max) if self.saturate else (-free, free)

    def successors(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return x @ self.mpc.A.T + u @ self.mpc.B.T

    def lyapunov(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W, and its gradient."""
        top, which = highest(self.planes[:, :-1], x, self.planes[:, -1])
        pull = x @ self.mpc.P
        return (pull * x).sum(1) + top, 2 * pull + self.planes[which, :-1]

    def excesses(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each claim and state: a value that must be negative, and its gradient by u."""
        rows, after = np.vstack([self.input_rows, np.zeros(u.shape[1])]), self.successors(x, u)
        (use, row), (reach, facet) = highest(rows, u), highest(self.region, after)
        cost, slope = self.lyapunov(after)
        values = use - 1, reach - 1, cost - self.lyapunov(x)[0]
        gradients = rows[row], self.region[facet] @ self.mpc.B, slope @ self.mpc.B
        return np.array(values), np.array(gradients)
