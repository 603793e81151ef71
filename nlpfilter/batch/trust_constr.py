"""SciPy's `trust-constr` as a peer, with the same exact derivatives as the others."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import optimize, sparse

from nlpfilter.batch.outcome import Outcome, Solve
from nlpfilter.model.as_callbacks import limit_pair
from nlpfilter.model.source import objective_sign, source_of
from nlpfilter.options import Options

NAME = "trust-constr"
_STATUSES = {0: "MAX_ITER", 1: "SOLVED", 2: "ACCEPTABLE", 3: "MAX_TIME"}
"""Its second success is a radius below `xtol`."""
_LARGEST_DENSE = 100
"""Up to this many variables and rows together, it is faster with dense matrices."""


def prepare(problem: Any, x0: np.ndarray, seconds: float, options: Mapping[str, Any]) -> Solve:
    """The problem has callbacks with patterns. The limit is on the processor's time."""
    n, m, sign = x0.size, source_of(problem).rows.size, objective_sign(problem)
    lower, upper = limit_pair(problem.lower, problem.upper, n)
    row_lower, row_upper = limit_pair(problem.row_lower, problem.row_upper, m)
    bounded, exact = np.isfinite([lower, upper]).any(), problem.hessian is not None
    # Only its dense SVD takes more equalities than variables.
    overdetermined = np.sum(row_lower == row_upper) > np.sum(lower < upper)
    dense = overdetermined or n + m <= _LARGEST_DENSE
    defaults = {"factorization_method": "SVDFactorization"} if overdetermined else {}

    def matrix(values: Any, pattern: Any, height: int) -> Any:
        entries = sparse.csr_array((np.asarray(values), tuple(pattern)), shape=(height, n))
        return entries.toarray() if dense else entries

    def hessian(x: np.ndarray, y: np.ndarray, weight: float) -> Any:
        rows, columns = problem.hessian_pattern
        values = np.asarray(problem.hessian(x, y, weight))
        half = matrix(np.where(np.equal(rows, columns), 0.5, 1.0) * values, (rows, columns), n)
        return half + half.T

    def minimize(deadline: float) -> Any:
        rows = optimize.NonlinearConstraint(
            problem.constraints,
            row_lower,
            row_upper,
            jac=lambda x: matrix(problem.jacobian(x), problem.jacobian_pattern, m),
            hess=(lambda x, y: hessian(x, y, 0.0)) if exact else optimize.BFGS(),
        )
        return optimize.minimize(
            lambda x: sign * float(problem.objective(x)),
            x0,
            method=NAME,
            jac=lambda x: sign * np.asarray(problem.gradient(x)),
            hess=(lambda x: hessian(x, np.zeros(m), sign)) if exact else optimize.BFGS(),
            bounds=optimize.Bounds(lower, upper) if bounded else None,
            constraints=[rows] if m else [],
            callback=lambda x, state: time.process_time() > deadline,
            options={
                "maxiter": Options.max_iter,
                "sparse_jacobian": not dense,
                **defaults,
                **options,
            },
        )

    def solve() -> Callable[[], Outcome]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Unknown solver options")
            end = minimize(time.process_time() + seconds)
        return lambda: Outcome(
            status=_STATUSES.get(end.status, "STALLED"),
            message=end.message,
            point=(end.x, end.v[0] if m else np.zeros(0), end.v[-1] if bounded else np.zeros(n)),
            objective=sign * float(end.fun),
            iterations=end.nit,
            evaluations=end.nfev,
            restoration={},
        )

    return solve
