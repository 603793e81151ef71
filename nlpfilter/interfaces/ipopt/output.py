"""What a cyipopt program hears of a solve: printed text, iterates and the info dict."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import numpy as np

from nlpfilter.interfaces.ipopt.options import Settings
from nlpfilter.interfaces.ipopt.outcomes import NUMBERS, OUT_OF_CPU_TIME
from nlpfilter.interfaces.ipopt.scaling import Scaling
from nlpfilter.journal import Phase, Record, Table
from nlpfilter.model.callback_source import CallbackSource
from nlpfilter.model.source import objective_sign
from nlpfilter.model.trees import join
from nlpfilter.status import Status

_NO_CPU_TIME = "The solve used its max_cpu_time; raise that option, or start from this x."
SUMMARY_LEVEL, TABLE_LEVEL = 1, 5


def info_dict(result: Any, scaling: Scaling, out_of_cpu_time: bool) -> dict[str, Any]:
    status, message = NUMBERS[result.status], result.message
    if result.status == Status.STOPPED and out_of_cpu_time:
        status, message = OUT_OF_CPU_TIME, _NO_CPU_TIME
    return {
        "x": result.x / scaling.variables,
        "g": join(result.constraint_values) / scaling.rows,
        "obj_val": float(result.fun / scaling.objective),
        **scaling.multipliers(join(result.multipliers), result.bound_multipliers),
        "status": status,
        "status_msg": message.encode(),
        "result": result,
    }


class Printer(ExitStack):
    """The console and the output file, each at its print level."""

    def __init__(self, settings: Settings, console: Callable[[str], Any] | None = None) -> None:
        super().__init__()
        self._settings, self._console = settings, console or partial(print, flush=True)
        self._outputs: list[tuple[int, Callable[[str], None]]] = []

    def __enter__(self) -> Self:
        settings = self._settings
        self._outputs = [(settings["print_level"], self._console)]
        if path := settings["output_file"]:
            file = self.enter_context(open(path, "w", encoding="utf-8"))
            write = partial(print, file=file, flush=True)
            self._outputs.append((settings["file_print_level"], write))
        return self

    @property
    def journalists(self) -> list[Any]:
        return [self, *(Table(write) for level, write in self._outputs if level >= TABLE_LEVEL)]

    def listens_at(self, level: int) -> bool:
        return any(own >= level for own, _ in self._outputs)

    def write(self, text: str, level: int = 0) -> None:
        """Text that was asked for by name has level 0, which nothing holds back."""
        for own, write in self._outputs:
            if own >= level:
                write(text)

    def finish(self, result: Any) -> None:
        for level, write in self._outputs:
            if SUMMARY_LEVEL <= level < TABLE_LEVEL:
                write(f"{result.status}. {result.message}")


class Watch:
    """The journalist that calls `intermediate`, and keeps the iterate that it may ask for."""

    def __init__(
        self, source: CallbackSource, scaling: Scaling, intermediate: Any, cpu_time: float
    ) -> None:
        self._source, self._scaling, self._intermediate = source, scaling, intermediate
        self._deadline = time.process_time() + cpu_time
        self.limits = source.flat_limits
        self.record: Any = None
        self.out_of_time = False

    def __call__(self, record: Record) -> bool:
        self.record = record
        if self._intermediate is not None:
            numbers = (
                record.objective / self._scaling.objective, record.violation, record.dual_error,
                record.mu, record.step_norm, record.hessian_regularization, record.dual_step,
                record.primal_step,
            )  # fmt: skip
            phase, count = int(record.phase != Phase.MAIN), int(record.iteration)
            go_on = self._intermediate(phase, count, *map(float, numbers), int(record.trials))
            if go_on is not None and not go_on:
                return True
        self.out_of_time = time.process_time() > self._deadline
        return self.out_of_time

    def iterate(self) -> dict[str, np.ndarray]:
        x = self.record.x / self._scaling.variables
        multipliers = self.record.multipliers, self.record.bound_multipliers
        return {"x": x, "g": self._source.constraints(x), **self._scaling.multipliers(*multipliers)}

    def violations(self, now: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """At the iterate, or at the point of an info dict."""
        source, now = self._source, now or self.iterate()
        gradient = objective_sign(source.problem) * source.gradient(now["x"])
        x, g, y, z_lower, z_upper = (now[k] for k in ("x", "g", "mult_g", "mult_x_L", "mult_x_U"))
        lower, upper, row_lower, row_upper = self.limits
        rows, columns, _ = source.jacobian_entries.pattern
        pull = np.bincount(columns, source.jacobian(x, g) * y[rows], x.size)
        finite = lambda gap: np.where(np.isfinite(gap), gap, 0.0)
        limit = np.where(y * self._scaling.objective > 0, row_upper, row_lower)
        return {
            "x_L_violation": np.maximum(lower - x, 0),
            "x_U_violation": np.maximum(x - upper, 0),
            "compl_x_L": z_lower * finite(x - lower),
            "compl_x_U": z_upper * finite(upper - x),
            "grad_lag_x": gradient + pull - z_lower + z_upper,
            "g_violation": abs(g - np.clip(g, row_lower, row_upper)),
            "compl_g": y * finite(limit - g),
        }
