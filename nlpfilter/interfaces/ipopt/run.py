"""One solve under Ipopt's options, which every interface that stands in for Ipopt goes through."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.api import solve
from nlpfilter.interfaces.ipopt.options import Settings
from nlpfilter.interfaces.ipopt.output import Printer, Watch, info_dict
from nlpfilter.interfaces.ipopt.scaling import Scaling
from nlpfilter.method.state import Answer, Grade
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.source import source_of
from nlpfilter.options import make_options
from nlpfilter.result import Origin, Result, make_result
from nlpfilter.status import Status


class Multipliers(NamedTuple):
    """With the signs of a `Result`."""

    rows: np.ndarray
    bounds: np.ndarray


class Run:
    """`factors` count under `user-scaling`. `intermediate` is cyipopt's callback."""

    def __init__(
        self,
        stated: CallbackProblem,
        settings: Settings,
        factors: Scaling | None = None,
        intermediate: Any = None,
    ) -> None:
        self._stated, self._settings = as_set(stated, settings), settings
        source = source_of(self._stated)
        if factors is None or settings["nlp_scaling_method"] != "user-scaling":
            factors = Scaling(1.0, np.ones(source.variables.size), np.ones(source.rows.size))
        if not settings["obj_scaling_factor"]:
            raise ValueError("option obj_scaling_factor must not be zero")
        objective = factors.objective * settings["obj_scaling_factor"]
        self.scaling = factors._replace(objective=objective).rounded()
        self.watch = Watch(source, self.scaling, intermediate, settings["max_cpu_time"])

    def solve(
        self, start: Multipliers, printer: Printer, journalists: Sequence[Any] = ()
    ) -> dict[str, Any]:
        """cyipopt's info dict. The multipliers count under `warm_start_init_point`."""
        settings, scaling = self._settings, self.scaling
        problem, keywords = scaling.apply(self._stated), dict(settings.for_solver())
        keywords |= scaling.tolerances(keywords)
        if settings["warm_start_init_point"] == "yes":
            weight, by_x, by_row = scaling
            y, z = weight * start.rows / by_row, weight * start.bounds / by_x
            keywords["warm_start"] = _warm_start(problem, y, z, keywords)
        if (test := settings["derivative_test"]) != "none":
            from nlpfilter.model.derivative_check import check_derivatives  # It needs JAX.

            order, tol = 1 + (test != "first-order"), settings["derivative_test_tol"]
            printer.write(str(check_derivatives(self._stated, order=order, tol=tol)))
        result = solve(problem, journalist=[*journalists, self.watch], **keywords)
        return info_dict(result, scaling, self.watch.out_of_time)


def as_set(problem: CallbackProblem, settings: Settings) -> CallbackProblem:
    """The problem with what the options say of its derivatives and of infinite limits."""
    low, high = settings["nlp_lower_bound_inf"], settings["nlp_upper_bound_inf"]
    changes: dict[str, Any] = {
        name: None
        for name in ("gradient", "jacobian")
        if settings[f"{name}_approximation"] != "exact"
    }
    for name in ("lower", "row_lower", "upper", "row_upper"):
        if (limits := getattr(problem, name)) is not None:
            absent, none = (limits <= low, -np.inf) if "lower" in name else (limits >= high, np.inf)
            changes[name] = np.where(absent, none, limits)
    return replace(problem, **changes)


def _warm_start(
    problem: CallbackProblem, y: np.ndarray, z: np.ndarray, keywords: dict[str, Any]
) -> Result:
    """The result that the start and these multipliers would have come from."""
    options = make_options(keywords)
    mu = keywords.get("mu_init", options.mu_min_fact * options.tol)
    answer = Answer(
        x=source_of(problem).x0, f=np.nan, c=np.full_like(y, np.nan), y=y, z=z, mu=mu,
        objective_weight=1.0, violation=np.nan, grade=Grade.UNDEFINED, merit=np.inf,
    )  # fmt: skip
    return make_result(Origin(problem, options), answer, (Status.STOPPED, 0, 0), ())
