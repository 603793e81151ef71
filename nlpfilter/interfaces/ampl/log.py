"""The printed log, laid out as Ipopt's is, since Pyomo and other tools read their figures from it.

They take every line that begins with a digit for an iteration.
"""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from nlpfilter.interfaces.ipopt.outcomes import OUTCOMES
from nlpfilter.interfaces.ipopt.output import SUMMARY_LEVEL, TABLE_LEVEL, Printer, Watch
from nlpfilter.journal import Move, Phase, Record, Table
from nlpfilter.model.callbacks import CallbackProblem

_STATISTICS_LEVEL = 3


class Log:
    def __init__(self, printer: Printer, solver: str, problem: CallbackProblem) -> None:
        self._printer, self._began = printer, time.perf_counter()
        self._table = Table(lambda line: printer.write(line, TABLE_LEVEL))
        self.journalists = [self._row] if printer.listens_at(TABLE_LEVEL) else []
        printer.write(f"This is {solver}.\n\n{_sizes(problem)}\n", TABLE_LEVEL)

    def _row(self, record: Record) -> None:
        """With the letters that Ipopt has: `r` for every restoration phase, and no `W` or `c`."""
        phase = Phase.MAIN if record.phase == Phase.MAIN else Phase.EQUALITY
        corrections = 0 if record.move == Move.WATCHDOG else record.corrections
        move = Move.FILTER if record.move in (Move.NEWTON, Move.COMPOSITE) else record.move
        self._table(record._replace(phase=phase, move=move, corrections=corrections))

    def summarize(self, info: Mapping[str, Any], watch: Watch) -> None:
        seconds, result = time.perf_counter() - self._began, info["result"]
        if self._printer.listens_at(_STATISTICS_LEVEL):
            with np.errstate(all="ignore"):
                errors = _errors(info, watch)
            lines = [
                f"\nNumber of Iterations....: {result.nit}\n",
                f"{'(scaled)':>43}{'(unscaled)':>27}",
                *(f"{name:.<24}: {a:24.16e}  {b:24.16e}" for name, (a, b) in errors.items()),
                f"\nNumber of objective function evaluations             = {result.nfev}",
                f"Total seconds in nlpfilter                           = {seconds:.3f}\n",
            ]
            self._printer.write("\n".join(lines), _STATISTICS_LEVEL)
        if not result.success:
            self._printer.write(f"{result.status}. {info['status_msg'].decode()}", SUMMARY_LEVEL)
        self._printer.write(f"EXIT: {OUTCOMES[info['status']].exit_line}", SUMMARY_LEVEL)


def _sizes(problem: Any) -> str:
    is_equality = problem.row_lower == problem.row_upper
    in_equalities = is_equality[problem.jacobian_pattern[0]]
    counts = {
        "Number of nonzeros in equality constraint Jacobian": in_equalities.sum(),
        "Number of nonzeros in inequality constraint Jacobian": (~in_equalities).sum(),
        "Number of nonzeros in Lagrangian Hessian": len((problem.hessian_pattern or [()])[0]),
        "Total number of variables": len(problem.x0),
        "Total number of equality constraints": is_equality.sum(),
        "Total number of inequality constraints": (~is_equality).sum(),
    }
    return "\n".join(f"{name:.<53}:{count:9d}" for name, count in counts.items())


def _errors(info: Mapping[str, Any], watch: Watch) -> dict[str, tuple[float, float]]:
    """Measured at the returned point. The first of each pair has the objective's scale factor."""
    terms, weight = watch.violations(info), float(info["result"]._objective_weight)
    lower, upper, _, _ = watch.limits
    largest = lambda *parts: float(np.abs(np.concatenate(parts)).max(initial=0.0))
    dual, violation = largest(terms["grad_lag_x"][lower < upper]), largest(terms["g_violation"])
    outside = largest(terms["x_L_violation"], terms["x_U_violation"])
    slackness = largest(terms["compl_x_L"], terms["compl_x_U"], terms["compl_g"])
    worst = max(dual, slackness)
    return {
        "Objective": (weight * info["obj_val"], info["obj_val"]),
        "Dual infeasibility": (weight * dual, dual),
        "Constraint violation": (violation, violation),
        "Variable bound violation": (outside, outside),
        "Complementarity": (weight * slackness, slackness),
        "Overall NLP error": (max(weight * worst, violation), max(worst, violation)),
    }
