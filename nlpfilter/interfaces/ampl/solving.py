"""From a model to its solution, in AMPL's signs and suffixes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlpfilter.formats.nl import Model
from nlpfilter.formats.sol import Solution
from nlpfilter.interfaces.ampl.log import Log
from nlpfilter.interfaces.ipopt.options import Settings
from nlpfilter.interfaces.ipopt.outcomes import NUMBERS, OUTCOMES
from nlpfilter.interfaces.ipopt.output import SUMMARY_LEVEL, Printer
from nlpfilter.interfaces.ipopt.run import Multipliers, Run
from nlpfilter.interfaces.ipopt.scaling import Scaling
from nlpfilter.model.limits import has_empty_range
from nlpfilter.model.standard import Limits
from nlpfilter.status import Status

_SHOW_VARIABLES, _SHOW_DUALS, _HIDE_MESSAGE = 2, 4, 8


def solve_model(
    model: Model, settings: Settings, solver: str, write: Callable[[str], Any]
) -> Solution:
    """AMPL's dual is the objective's slope in the limit, so its sign turns with the sense."""
    sign = -1.0 if model.maximize else 1.0
    is_exact = settings.for_solver().get("hessian_approximation") != "limited-memory"
    problem = model.problem(with_hessian=is_exact)
    with Printer(settings, write) as printer:
        try:
            run = Run(problem, settings, _scale_factors(model, settings))
        except ValueError as error:
            if not has_empty_range(Limits(*model.bounds, *model.limits)):
                raise
            printer.write(message := f"The problem is infeasible: {error}.", SUMMARY_LEVEL)
            code = OUTCOMES[NUMBERS[Status.INFEASIBLE]].ampl_code
            return Solution(
                f"{solver}: {message}", code, model.objective, model.x0, model.duals, {}
            )
        at_lower, at_upper = (_suffix(model, "variables", f"ipopt_z{side}_in") for side in "LU")
        log = Log(printer, solver, problem)
        start = Multipliers(-sign * model.duals, -sign * (at_lower + at_upper))
        info = run.solve(start, printer, log.journalists)
        log.summarize(info, run.watch)
    outcome = OUTCOMES[info["status"]]
    message = f"{solver}: {outcome.exit_line.removesuffix('.')}"
    if not info["result"].success:
        message += "\n" + info["status_msg"].decode()
    lower, upper = model.bounds
    suffixes = {
        "ipopt_zU_out": np.ma.array(-sign * info["mult_x_U"], mask=upper == np.inf),
        "ipopt_zL_out": np.ma.array(sign * info["mult_x_L"], mask=lower == -np.inf),
    }
    duals = -sign * info["mult_g"]
    return Solution(message, outcome.ampl_code, model.objective, info["x"], duals, suffixes)


def listing(model: Model, solution: Solution, wanted: int) -> str:
    """What the bits of `wantsol` ask to have printed."""
    parts = [] if wanted & _HIDE_MESSAGE else [solution.message]
    if wanted & _SHOW_VARIABLES:
        parts.append(_table("variable  value", model.variable_names, "_svar", solution.x))
    if wanted & _SHOW_DUALS:
        parts.append(_table("constraint  dual value", model.row_names, "_scon", solution.duals))
    return "\n\n".join(parts)


def _table(heading: str, names: Sequence[str] | None, generic: str, values: np.ndarray) -> str:
    names = names or [f"{generic}[{i + 1}]" for i in range(len(values))]
    rows = (f"{name}  {value!r}" for name, value in zip(names, values.tolist(), strict=True))
    return "\n".join([heading, *rows])


def _suffix(model: Model, owner: str, name: str) -> np.ndarray:
    return model.suffixes.get((owner, name), np.zeros(getattr(model.header, owner)))


def _scale_factors(model: Model, settings: Settings) -> Scaling | None:
    if settings["nlp_scaling_method"] != "user-scaling":
        return None
    given = (_suffix(model, each, "scaling_factor") for each in ("objectives", "variables", "rows"))
    objectives, variables, rows = (np.where(factors == 0, 1.0, factors) for factors in given)
    in_use = 0 <= model.objective < len(objectives)
    return Scaling(objectives[model.objective] if in_use else 1.0, variables, rows).checked()
