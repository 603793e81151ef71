"""The conic method as a solver for CVXPY: `problem.solve(solver=Solver())`."""

import time
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from nlpfilter.api import solve
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.status import Status

try:
    from cvxpy import settings
    from cvxpy.constraints import SOC
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ImportError as error:
    raise ImportError("this needs CVXPY: install nlpfilter with its `cvxpy` extra") from error

__all__ = ["Solver"]

_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.ACCEPTABLE: settings.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    **dict.fromkeys([Status.MAX_ITER, Status.MAX_TIME, Status.STOPPED], settings.USER_LIMIT),
}


class Solver(ConicSolver):
    """For LPs, QPs and second-order cone programs. Its keywords, like `solve`'s, are options.

    `problem.solver_stats.extra_stats` is the `Result`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC]  # type: ignore[misc, list-item]

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options

    def name(self) -> str:
        return "NLPFILTER"

    def import_solver(self) -> None:
        """It is here already."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "nlpfilter"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        began, cones, cache = time.perf_counter(), data[self.DIMS], solver_cache
        matrix, limits, p = sparse.csr_array(data[settings.A]), data[settings.B], cones.zero
        curvature = data.get(settings.P)
        problem = ConeProblem(
            data[settings.C],
            matrix[p:],
            limits[p:],
            linear=cones.nonneg,
            cones=cones.soc,
            A=matrix[:p],
            b=limits[:p],
            P=None if curvature is None else (curvature + curvature.T) / 2,
        )
        options = {"verbose": verbose, **self._options, **solver_opts}
        options.pop("use_quad_obj", None)
        sizes = matrix.shape, p, cones.nonneg, problem.cones
        known, last = (cache or {}).get(self.name(), (None, None))
        result = solve(
            problem, warm_start=last if warm_start and known == sizes else None, **options
        )
        if cache is not None:
            cache[self.name()] = sizes, result if result.success else None
        return result, time.perf_counter() - began

    def invert(self, solution: Any, inverse_data: Any) -> Solution:
        result, seconds = solution
        status = _STATUSES.get(result.status, settings.SOLVER_ERROR)
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: result.nit,
            settings.EXTRA_STATS: result,
        }
        # CVXPY shows a proof of infeasibility as the constraints' dual values.
        multipliers = result.certificate if status == settings.INFEASIBLE else result.multipliers
        duals: dict[int, Any] = {}
        for values, kind in zip(multipliers, (self.EQ_CONSTR, self.NEQ_CONSTR), strict=True):
            duals |= get_dual_values(np.array(values), extract_dual_value, inverse_data[kind])
        if status in settings.SOLUTION_PRESENT:
            value = result.fun + inverse_data[settings.OFFSET]
            return Solution(status, value, {inverse_data[self.VAR_ID]: result.x}, duals, stats)
        return failure_solution(status, stats, duals if status == settings.INFEASIBLE else None)
