"""The MPC's quadratic program, compiled once and solved for many states.

It also solves a *cautious* MPC, whose limits shrink by the factor `rate` from each stage to the
next. The states where that is feasible can be steered strictly inward, and its cost falls on the
way. So it supplies a region and a Lyapunov function that leave a law some room for error.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from nlpfilter.api import compile
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.learn.laws.batches import in_batches
from nlpfilter.learn.laws.polytopes import admissible, outline

MOST_FACETS = 5000
_VERTICES_AT_ONCE = 256
_FAR = 1e4
"""In terminal sets. A region goes no farther."""
_OVERSHOOT, _INSET = 0.3, 0.4
"""In powers of the rate: how far the polytope may overshoot the set, and how far it is moved in."""


class Regulator(Protocol):
    """What a planner reads of a `LinearMPC`."""

    A: np.ndarray
    B: np.ndarray
    R: np.ndarray
    P: np.ndarray
    K: np.ndarray
    loop: np.ndarray
    decay: float
    horizon: int
    state_rows: np.ndarray
    input_rows: np.ndarray
    lqr_rows: np.ndarray
    terminal_set: np.ndarray


class Plans(NamedTuple):
    inputs: np.ndarray
    """The first ones. NaN where there is no plan."""
    planes: np.ndarray
    """(a, b), so that the cost is at least x'Px + a'x + b everywhere, with equality here."""


class Planner:
    """Its variables z are departures from LQR, scaled so that the cost is x'Px + unit^2 |z|^2.

    The program is: minimize weight |z|^2 / 2 + price t, with G z + E x <= level + t shrunk and
    t <= cap. With t = 0 it is the MPC, with t = 1 the cautious one, and a free t measures x.
    """

    def __init__(self, mpc: Regulator, share: float) -> None:
        self._mpc = mpc
        # The terminal set can shrink no faster than LQR's slowest mode.
        self.rate = max(share ** (1 / (mpc.horizon + 1)), (2 * mpc.decay + 1) / 3)
        self._kick = np.linalg.inv(np.linalg.cholesky(mpc.R + mpc.B.T @ mpc.P @ mpc.B)).T
        self._E, G, stages = self._rows()
        self._unit = 1 / abs(G).max()
        self._G, self._shrunk = G * self._unit, share * self.rate ** (stages - mpc.horizon)
        self.first_share = share / self.rate**mpc.horizon
        """Of the limits, at the first stage."""
        self.room = 1 - self.rate ** (1 - _INSET)
        """The cautious input ends a step this far inside the region."""
        self._solve = in_batches(self._compiled())

    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mpc, (n, m) = self._mpc, self._mpc.B.shape
        state, rows, stages = np.eye(n, n + m * mpc.horizon), [], []
        for stage in range(mpc.horizon):
            control = mpc.K @ state
            control[:, n + m * stage :][:, :m] += self._kick
            rows += [mpc.state_rows @ state, mpc.input_rows @ control]
            stages += [stage] * (len(mpc.state_rows) + len(mpc.input_rows))
            state = mpc.A @ state + mpc.B @ control
        # Both MPCs' terminal sets, with each facet at the stage where LQR would meet it.
        ends, size = {}, abs(mpc.terminal_set).max(0)
        for rate in 1, self.rate:
            for facet, time in zip(*admissible(mpc.lqr_rows, mpc.loop / rate), strict=True):
                row = facet * rate**time
                ends[time, (row / size).astype(np.float32).tobytes()] = row
        stages += [mpc.horizon + time for time, _ in ends]
        stacked = np.vstack([*rows, np.array([*ends.values()]) @ state])
        return stacked[:, :n], stacked[:, n:], np.array(stages)

    def _compiled(self) -> Callable[..., Any]:
        size, m = self._G.shape[1], len(self._kick)
        last = np.eye(size + 1)[-1]
        G = np.vstack([np.column_stack([self._G, -self._shrunk]), last])
        program: Any = ConeProblem(last, G, np.ones(len(G)), linear=len(G), P=np.diag(1 - last))
        solver = compile(program)

        def solve(x: Any, weight: float, price: float, level: float, cap: float) -> tuple:
            h = jnp.append(level - self._E @ x, cap)
            result = solver(params={"P": weight * np.ones(size), "c": price * last, "h": h})
            z, y = result.x, result.multipliers[1][:-1]
            # The dual function at y, which is a bound however accurate y is.
            pull = y @ self._G
            plane = jnp.append(y @ self._E, -y @ (level + cap * self._shrunk) - pull @ pull / 2)
            found = z[:m], plane, y @ self._E / (y @ self._shrunk)
            return tuple(jnp.where(result.success, each, np.nan) for each in found)

        return solve

    def plans(self, states: np.ndarray, cautious: bool = False) -> Plans:
        departures, planes, _ = self._solve(states, 1.0, -1.0, 1.0 - cautious, 1.0 * cautious)
        inputs = states @ self._mpc.K.T + self._unit * departures @ self._kick.T
        return Plans(inputs, 2 * self._unit**2 * planes)

    @cached_property
    def region(self) -> np.ndarray | None:
        """Just inside the cautious MPC's feasible set. None if that has too many facets.

        From outside, each vertex that lies too far out is cut off by a plane that touches the set.
        """
        rng, terminal = np.random.default_rng(0), self._mpc.terminal_set
        rows = np.vstack([terminal / _FAR, self._mpc.state_rows / self.first_share])
        unit, passed = abs(outline(terminal)[1]).max(0), set()
        limit = self.rate**-_OVERSHOOT
        while len(rows) <= MOST_FACETS:
            facets, vertices = outline(rows)
            rows, keys = rows[facets], [key.tobytes() for key in np.round(vertices / unit, 6) + 0.0]
            waiting = [at for at, key in enumerate(keys) if key not in passed]
            if not waiting:
                return rows / self.rate**_INSET
            tried = rng.permutation(waiting)[: max(_VERTICES_AT_ONCE, len(waiting) // 4)]
            points = vertices[tried]
            near = points / (points @ terminal.T).max(1)[:, None]
            cuts = self._solve(near, 0.0, 1.0, 0.0, 10.0)[2]
            excess, added = np.nan_to_num((cuts * points).sum(1)), np.zeros((0, len(unit)))
            for at in np.argsort(-excess):
                if excess[at] <= limit:
                    passed.add(keys[tried[at]])
                elif (added @ points[at]).max(initial=0) <= limit:
                    added = np.vstack([added, cuts[at]])
            rows = np.vstack([rows, added])
        return None
