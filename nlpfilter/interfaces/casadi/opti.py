"""Solving an `Opti`, which takes none but CasADi's own plugins."""

import copy
from collections.abc import Mapping
from typing import Any

import casadi

from nlpfilter.interfaces.casadi.solver import Solver


class Solution:
    """Read like CasADi's `OptiSol`. Later changes to the `Opti` leave it as it is."""

    def __init__(self, opti: casadi.Opti, solver: Solver) -> None:
        self.opti, self.result, self._stats = opti.copy(), solver.result, solver.stats()

    def value(self, *expression_and_values: Any) -> Any:
        return self.opti.value(*expression_and_values)

    def value_variables(self) -> list[casadi.MX]:
        return self.opti.value_variables()

    def value_parameters(self) -> list[casadi.MX]:
        return self.opti.value_parameters()

    def stats(self) -> dict[str, Any]:
        return self._stats


def solve(
    opti: casadi.Opti, options: Mapping[str, Any] | None = None, *, limited: bool = False
) -> Solution:
    """In place of `opti.solve()`, or with `limited` of `opti.solve_limited()`.

    The options are those of `nlpsol`. A failure raises, and `opti.debug` then has the last point.
    """
    inside = casadi.OptiAdvanced(opti)  # Unlike `opti.advanced`, this is no copy.
    if inside.problem_dirty():
        inside.bake()
    inside.solve_prepare()
    solver = _solver_of(opti, options or {})
    inside.res(solver(**inside.arg()))
    stats = solver.stats()
    if not (
        stats["success"] or (limited and stats["unified_return_status"] == "SOLVER_RET_LIMITED")
    ):
        assert solver.result is not None
        raise RuntimeError(
            f"Solver failed with {stats['return_status']}. {solver.result.message} "
            "opti.debug.value gives the values at that point."
        )
    return Solution(opti, solver)


def _solver_of(opti: casadi.Opti, options: Mapping[str, Any]) -> Solver:
    """It is kept while only values change, as they do from one step of a controller to the next."""
    x, p, f, g = parts = opti.x, opti.p, opti.f, opti.g
    plain = {
        name: copy.copy(each) if isinstance(each, dict) else each for name, each in options.items()
    }
    key = [hash(part) for part in parts], plain
    kept = vars(opti).get("_nlpfilter")
    if kept is None or kept[0] != key:
        scaled = casadi.MX.sym("x", x.numel())
        unscaled = opti.x_linear_scale * scaled + opti.x_linear_scale_offset
        f, g = casadi.Function("opti", [x, p], [f, g]).call([unscaled, p], True)
        nlp = {"x": scaled, "p": p, "f": f / opti.f_linear_scale, "g": g / opti.g_linear_scale}
        # The parts stay alive, so that no others can take their hashes.
        kept = vars(opti)["_nlpfilter"] = key, Solver("solver", nlp, options), parts
    return kept[1]
