"""Equalities that pin a variable on one of its own bounds, as x(0) = 0 does with x >= 0.

No feasible point is then inside the bounds, and a barrier method's multipliers grow without end.
So the method gets the variable as a fixed one, and the row without limits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.interface import Pattern
from nlpfilter.model.standard import Guess, Limits, Model

_ROUND_OFF = 1e-13

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From x to the rows' values, and the Jacobian's on its pattern."""


class Pins(NamedTuple):
    rows: np.ndarray
    variables: np.ndarray
    slopes: np.ndarray
    bounds: np.ndarray

    def applied(self, model: Model, guess: Guess) -> tuple[Model, Guess]:
        limits = Limits(*map(np.copy, model.limits))
        limits.lower[self.variables] = limits.upper[self.variables] = self.bounds
        limits.row_lower[self.rows], limits.row_upper[self.rows] = -np.inf, np.inf
        traits = model.traits._replace(may_have_fixed=True, may_have_inequalities=True)
        y, z = guess.y.copy(), guess.z.copy()
        np.add.at(z, self.variables, self.slopes * y[self.rows])
        y[self.rows] = 0.0
        return model._replace(limits=limits, traits=traits), guess._replace(y=y, z=z)

    def on_rows(self, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers of the stated problem. Rows that pin one variable share its force."""
        y, z = y.copy(), z.copy()
        shares = np.bincount(self.variables)[self.variables]
        y[self.rows], z[self.variables] = z[self.variables] / (shares * self.slopes), 0.0
        return y, z


@np.errstate(all="ignore")
def find_pins(limits: Limits, pattern: Pattern, x: np.ndarray, evaluate: Evaluate) -> Pins | None:
    """None if there are none. x is inside the bounds.

    A row counts if Newton's step from x lands on the bound, and the row's slope is the same there.
    """
    lower, upper, row_lower, row_upper = limits
    has_room = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    is_lone = (np.bincount(pattern.rows, minlength=len(row_lower)) == 1) & (row_lower == row_upper)
    if not (places := np.flatnonzero(is_lone[pattern.rows] & has_room[pattern.columns])).size:
        return None
    rows, variables = pattern.rows[places], pattern.columns[places]
    (c, jacobian), targets = evaluate(x), row_lower[rows]
    slopes, low, high = jacobian[places], lower[variables], upper[variables]
    roots = x[variables] - (c[rows] - targets) / slopes
    bounds = np.where(abs(roots - low) <= abs(roots - high), low, high)
    found = abs(roots - bounds) < _ROUND_OFF * (abs(x[variables]) + abs(targets / slopes))
    if not found.any():
        return None
    x = x.copy()
    x[variables[found]] = bounds[found]
    c, jacobian = evaluate(x)
    found &= (jacobian[places] == slopes) & (x[variables] == bounds)
    found &= abs(c[rows] - targets) <= _ROUND_OFF * np.maximum(1.0, abs(targets))
    is_defined = np.isfinite(c).all() and np.isfinite(jacobian).all()
    pins = Pins(rows[found], variables[found], slopes[found], bounds[found])
    return pins if is_defined and found.any() else None
