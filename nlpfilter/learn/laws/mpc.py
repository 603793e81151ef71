"""A linear MPC problem as users state it, checked, with its LQR and its terminal set."""

from typing import Any

import numpy as np
from scipy import linalg

from nlpfilter.learn.laws.arguments import read_count, read_states
from nlpfilter.learn.laws.planner import Planner
from nlpfilter.learn.laws.polytopes import Unbounded, admissible
from nlpfilter.model.matrices import read_matrix, read_symmetric, read_vector
from nlpfilter.model.trees import real_array

MOST_STATES, MOST_UNKNOWNS = 5, 200
SHARES = 0.9, 0.7, 0.5
_STRICT = 1 - 1e-6
"""LQR's largest invariant set maps some facets onto others, which leaves no room for rounding."""
_SLOWEST = 1 - 1e-4


class LinearMPC:
    """Steer x+ = Ax + Bu to the origin within limits, at the least sum of x'Qx + u'Ru.

    After `horizon` steps, the state must lie in `terminal_set`, the largest set where the LQR
    u = Kx keeps the limits. The cost from there on is x'Px. `Q` and `R` are matrices, diagonals or
    numbers. The limits are `x_min <= x <= x_max`, where `x_min` defaults to `-x_max`, and
    `x_rows=(H, h)` for Hx <= h; and likewise for u.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any = 1.0,
        R: Any = 1.0,
        *,
        horizon: int,
        x_max: Any = None,
        x_min: Any = None,
        x_rows: Any = None,
        u_max: Any = None,
        u_min: Any = None,
        u_rows: Any = None,
    ) -> None:
        A, B = _read_plant(A, B)
        (n, m), horizon = B.shape, read_count(horizon, "horizon")
        if horizon * m > MOST_UNKNOWNS:
            raise ValueError(
                f"a horizon of {horizon} has {horizon * m} inputs, and the most is {MOST_UNKNOWNS}"
            )
        self.A, self.B, self.horizon = A, B, horizon
        self.Q, self.R = _read_weight(Q, "Q", n, False), _read_weight(R, "R", m, True)
        self.x_min, self.x_max, self.x_rows = _read_limits("x", n, x_min, x_max, x_rows)
        self.u_min, self.u_max, self.u_rows = _read_limits("u", m, u_min, u_max, u_rows)
        self.state_rows = _all_rows(self.x_min, self.x_max, self.x_rows)
        self.input_rows = _all_rows(self.u_min, self.u_max, self.u_rows)
        self.P, self.K, self.decay = _lqr(A, B, self.Q, self.R)
        self.loop = A + B @ self.K
        self.lqr_rows = np.vstack([self.state_rows, self.input_rows @ self.K])
        try:
            self.terminal_set = admissible(self.lqr_rows / _STRICT, self.loop / _STRICT)[0]
        except Unbounded:
            raise ValueError(
                "the limits leave the states free in some direction, and a law is certified on a "
                "bounded region; give a finite x_max and x_min for every state"
            ) from None
        for value in vars(self).values():
            for array in value if isinstance(value, tuple) else [value]:
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False
        self._planners: dict[float, Planner] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{name} is fixed, since laws rest on it; build a new LinearMPC")
        vars(self)[name] = value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_planners": {}}

    def optimal(self, x: Any) -> np.ndarray:
        """The first optimal input at a state, or at each of many. NaN where no plan is feasible."""
        states = np.asarray(read_states(x, len(self.A)))
        planner = self._planner(next(iter(self._planners), SHARES[0]))
        inputs = planner.plans(states.reshape(-1, len(self.A))).inputs
        return inputs.reshape(*states.shape[:-1], len(self.K))

    def _planner(self, share: float) -> Planner:
        if share not in self._planners:
            self._planners[share] = Planner(self, share)
        return self._planners[share]

    def __repr__(self) -> str:
        n, m = self.B.shape
        sizes = f"{n} state{'s' * (n > 1)}, {m} input{'s' * (m > 1)}"
        return f"<LinearMPC: {sizes}, horizon {self.horizon}>"


def _read_plant(given_A: Any, given_B: Any) -> tuple[np.ndarray, np.ndarray]:
    A, B = read_matrix(given_A, "A"), read_matrix(given_B, "B")
    n = A.shape[0]
    if A.shape != (n, n) or not n:
        raise ValueError(f"A must be square, but is {n} x {A.shape[1]}")
    if n > MOST_STATES:
        raise ValueError(
            f"A has {n} states, and a law takes at most {MOST_STATES}, since the number of cells "
            "grows exponentially; export_c writes the MPC itself as C"
        )
    if np.ndim(given_B) == 1 and B.shape == (1, n):
        B = B.T
    if B.shape[0] != n or not B.shape[1]:
        raise ValueError(
            f"B must have a row for each of the {n} states, but is {B.shape[0]} x {B.shape[1]}"
        )
    return A.toarray(), B.toarray()


def _read_weight(given: Any, name: str, size: int, definite: bool) -> np.ndarray:
    if np.ndim(given) < 2:
        given = np.diag(read_vector(given, size, name, f"it weighs {size} values"))
    weight = read_symmetric(given, name).toarray()
    if len(weight) != size:
        raise ValueError(f"{name} must be {size} x {size}, but has {len(weight)} rows")
    scale = np.sqrt(abs(np.diag(weight)) + (np.diag(weight) == 0))
    least = np.linalg.eigvalsh(weight / scale / scale[:, None])[0]
    if least < (1e-12 if definite else -1e-12):
        raise ValueError(f"{name} must be positive {'definite' if definite else 'semidefinite'}")
    return weight


def _read_limits(
    name: str, size: int, least: Any, most: Any, rows: Any
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    def read(given: Any, argument: str, absent: float) -> np.ndarray:
        if isinstance(given, list | tuple):
            given = [absent if each is None else each for each in given]
        return read_vector(given, size, argument, f"{name} has {size} entries")

    upper = read(np.inf if most is None else most, f"{name}_max", np.inf)
    lower = -upper if least is None else read(least, f"{name}_min", -np.inf)
    if rows is None:
        rows = np.zeros((0, size)), np.zeros(0)
    if not isinstance(rows, tuple | list) or len(rows) != 2:
        raise TypeError(f"{name}_rows must be a pair (H, h), for H{name} <= h")
    H = read_matrix(rows[0], f"H of {name}_rows", size).toarray()
    if H.shape[1] != size:
        raise ValueError(
            f"H of {name}_rows has {H.shape[1]} columns, but {name} has {size} entries"
        )
    h = read_vector(real_array(rows[1], f"h of {name}_rows"), len(H), "h", f"H has {len(H)} rows")
    sides = (f"{name}_max", upper, 1), (f"{name}_min", lower, -1), (f"h of {name}_rows", h, 1)
    for argument, values, sign in sides:
        if (wrong := sign * values <= 0).any():
            raise ValueError(
                f"{argument} has the entry {values[wrong.argmax()]:g}, but the origin must lie "
                f"strictly inside the limits; measure x and u from an equilibrium that does"
            )
    return lower, upper, (H[np.isfinite(h)], h[np.isfinite(h)])


def _all_rows(lower: np.ndarray, upper: np.ndarray, others: Any) -> np.ndarray:
    rows = np.vstack([np.diag(1 / upper), np.diag(1 / lower), others[0] / others[1][:, None]])
    return rows[rows.any(1)]


def _lqr(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    try:
        P = linalg.solve_discrete_are(A, B, Q, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if (decay := abs(np.linalg.eigvals(A + B @ K)).max()) < _SLOWEST:
            return P / 2 + P.T / 2, K, float(decay)
    except (np.linalg.LinAlgError, ValueError):
        pass
    for mode in np.linalg.eigvals(A):
        shifted, label = A - mode * np.eye(len(A)), f"A's mode with the eigenvalue {mode:.6g}"
        if abs(mode) >= _SLOWEST and _loses_rank(np.hstack([shifted, B])):
            raise ValueError(f"no law is stable: B cannot move {label}, which does not decay")
        if abs(abs(mode) - 1) <= 1 - _SLOWEST and _loses_rank(np.vstack([shifted, Q])):
            raise ValueError(f"Q puts no cost on {label}, so the MPC would let it stay")
    raise ValueError(
        f"the LQR loop shrinks by under {1 - _SLOWEST:.2%} in a step; raise Q, or take longer steps"
    )


def _loses_rank(matrix: np.ndarray) -> bool:
    values = np.linalg.svd(matrix, compute_uv=False)
    return bool(values[-1] <= 1e-7 * max(values[0], 1))
