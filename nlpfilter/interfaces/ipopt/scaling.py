"""Scale factors that a cyipopt program sets, applied around its callbacks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.source import source_of
from nlpfilter.options import make_options


class Scaling(NamedTuple):
    """The solver sees objective * f, variables * x and rows * g."""

    objective: float
    """Negative to maximize."""
    variables: np.ndarray
    rows: np.ndarray

    def checked(self) -> "Scaling":
        sizes = np.hstack([abs(self.objective), self.variables, self.rows])
        if not ((sizes > 0) & np.isfinite(sizes)).all():
            raise ValueError("scale factors must be finite and positive; the objective's, not zero")
        return self

    def rounded(self) -> "Scaling":
        """To powers of two, by which x maps back exactly, and so stays within its bounds."""
        nearest = lambda factor: np.copysign(2.0 ** np.round(np.log2(abs(factor))), factor)
        return Scaling(*map(nearest, self))

    def apply(self, problem: CallbackProblem) -> CallbackProblem:
        if all(np.all(factors == 1) for factors in self):
            return problem
        source, (weight, by_x, by_row) = source_of(problem), self
        lower, upper, row_lower, row_upper = source.flat_limits
        changes: dict[str, Any] = {
            "objective": lambda x: weight * source.objective(x / by_x),
            "x0": by_x * source.x0,
            "lower": by_x * lower,
            "upper": by_x * upper,
        }
        if problem.gradient is not None:
            changes["gradient"] = lambda x: weight * source.gradient(x / by_x) / by_x
        if problem.constraints is not None:
            changes["constraints"] = lambda x: by_row * source.constraints(x / by_x)
            changes |= {"row_lower": by_row * row_lower, "row_upper": by_row * row_upper}
        if problem.jacobian is not None:
            rows, columns = changes["jacobian_pattern"] = source.jacobian_entries.pattern[:2]
            first = by_row[rows] / by_x[columns]
            changes["jacobian"] = lambda x: first * source.jacobian(x / by_x)
        if problem.hessian is not None:
            left, right = changes["hessian_pattern"] = source.hessian_entries.pattern[:2]
            second = 1 / (by_x[left] * by_x[right])
            changes["hessian"] = lambda x, y, w: (
                second * source.hessian(x / by_x, weight * w, by_row * y)
            )
        return replace(problem, **changes)

    def tolerances(self, keywords: Mapping[str, Any]) -> dict[str, float]:
        """The tolerances that are stated in the user's units, made as strict in the solver's."""
        options, size = make_options(keywords), abs(self.objective)
        factors = {
            "dual_inf_tol": size / self.variables.max(),
            "compl_inf_tol": size,
            "constr_viol_tol": self.rows.min(initial=1.0),
        }
        return {name: by * getattr(options, name) for name, by in factors.items() if by < 1}

    def multipliers(self, y: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        """The solver's multipliers in Ipopt's form and the user's units."""
        by_bound = self.variables / self.objective
        return {
            "mult_g": y * self.rows / self.objective,
            "mult_x_L": np.maximum(-z, 0) * by_bound,
            "mult_x_U": np.maximum(z, 0) * by_bound,
        }
