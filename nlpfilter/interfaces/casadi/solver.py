"""`nlpsol`: a CasADi function whose calls are solves."""

import time
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from nlpfilter.interfaces.casadi.functions import FUNCTION_OPTIONS, Functions, as_oracle
from nlpfilter.interfaces.ipopt.options import Settings
from nlpfilter.interfaces.ipopt.outcomes import OUTCOMES
from nlpfilter.interfaces.ipopt.output import Printer
from nlpfilter.interfaces.ipopt.run import Multipliers, Run
from nlpfilter.result import Result
from nlpfilter.status import Status

_PLUGINS = ("ipopt", "nlpfilter")
_OWN_OPTIONS = (
    *("expand", "error_on_fail", "discrete", "calc_lam_p", "min_lam"),
    *("iteration_callback", "iteration_callback_step", "grad_f", "jac_g", "hess_lag"),
    *("common_options", *FUNCTION_OPTIONS),
)
_NEEDLESS_OPTIONS = """
    bound_consistency calc_f calc_g calc_lam_x calc_multipliers detect_simple_bounds equality
    ignore_check_vec inputs_check no_nlp_grad print_time record_time show_eval_warnings
    verbose verbose_init warn_initial_bounds
""".split()  # noqa: SIM905
_COLUMNS = {
    "alpha_du": "dual_step",
    "alpha_pr": "primal_step",
    "d_norm": "step_norm",
    "inf_du": "dual_error",
    "inf_pr": "violation",
    "mu": "mu",
    "obj": "objective",
    "regularization_size": "hessian_regularization",
}
_UNIFIED = {
    **dict.fromkeys((0, 1), "SOLVER_RET_SUCCESS"),
    **dict.fromkeys((-1, -4, -5), "SOLVER_RET_LIMITED"),
    2: "SOLVER_RET_INFEASIBLE",
    -13: "SOLVER_RET_NAN",
}
_INACTIVE = 1e-6
"""In derivatives of the solution, a smaller multiplier marks a limit as not binding."""


def nlpsol(name: str, nlp: Any, options: Any = None, *more: Any) -> "Solver":
    """CasADi's `nlpsol`. The plugin's name, "ipopt", may stay as the second argument."""
    if isinstance(nlp, str) and options is not None:
        if nlp not in _PLUGINS:
            raise ValueError(f"this nlpsol stands in for 'ipopt', but is asked for {nlp!r}")
        nlp, options, more = options, next(iter(more), None), more[1:]
    if more:
        raise TypeError("nlpsol takes a name, the nlp and the options")
    return Solver(name, nlp, options or {})


class Solver(casadi.Callback):
    """Keep it for as long as an expression or a function that calls it is in use."""

    def __init__(self, name: str, nlp: Any, options: Mapping[str, Any]) -> None:
        casadi.Callback.__init__(self)
        self._options, self._settings = _read_options(options)
        self._oracle = oracle = as_oracle(nlp, self._options.get("expand", False))
        exact = (
            self._settings.with_file().for_solver().get("hessian_approximation") != "limited-memory"
        )
        self._functions = Functions(oracle, exact, self._options)
        x, p, g = oracle.sparsity_in("x"), oracle.sparsity_in("p"), oracle.sparsity_out("g")
        self._inputs = dict(zip(casadi.nlpsol_in(), (x, p, x, x, g, g, x, g), strict=True))
        outputs = x, casadi.Sparsity.scalar(), g, x, g, p
        self._outputs = dict(zip(casadi.nlpsol_out(), outputs, strict=True))
        self._stats: dict[str, Any] = {}
        self.result: Result | None = None
        """That of the last call."""
        defaults = [casadi.nlpsol_default_in(i) for i in range(len(self._inputs))]
        self._defaults = dict(zip(self._inputs, defaults, strict=True))
        self.construct(name)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        # A callback cannot tell CasADi that limits which are left out are infinite.
        return super().__call__(*arguments, **(named if arguments else self._defaults | named))

    def call(self, arguments: Any, *others: Any) -> Any:
        is_named = isinstance(arguments, Mapping)
        return super().call({**self._defaults, **arguments} if is_named else arguments, *others)

    def stats(self, *_memory: int) -> dict[str, Any]:
        """Of the last call, with the keys that CasADi has for Ipopt."""
        if not self._stats:
            raise RuntimeError("there are no stats before the first solve")
        return dict(self._stats)

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, index: int) -> str:
        return list(self._inputs)[index]

    def get_name_out(self, index: int) -> str:
        return list(self._outputs)[index]

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return self._inputs[self.get_name_in(index)]

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self._outputs[self.get_name_out(index)]

    def has_forward(self, _count: int) -> bool:
        return True

    def has_reverse(self, _count: int) -> bool:
        return True

    def get_forward(self, count: int, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        return _renamed(self._twin.forward(count), name, inputs, outputs, options)

    def get_reverse(self, count: int, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        return _renamed(self._twin.reverse(count), name, inputs, outputs, options)

    def eval(self, arguments: Any) -> list[Any]:
        began = time.process_time(), time.perf_counter()
        x0, p, *limits, lam_x, lam_g = (np.array(each.nonzeros(), float) for each in arguments)
        settings = self._settings.with_file()
        watcher = self._watcher if self._options.get("iteration_callback") else None
        self._run = Run(
            self._functions.problem(x0, p, limits, self.name()), settings, None, watcher
        )
        with Printer(settings) as printer:
            info = self._run.solve(Multipliers(lam_g, lam_x), printer, printer.journalists)
        lam_p = np.zeros(p.size)
        if p.size and self._options.get("calc_lam_p", True):
            lam_p = -np.ravel(self._slope_in_p(info["x"], p, 1.0, info["mult_g"]).full(), order="F")
        self.result, self._stats = info["result"], self._statistics(info)
        self._stats["t_proc_total"] = time.process_time() - began[0]
        self._stats["t_wall_total"] = time.perf_counter() - began[1]
        if self._options.get("error_on_fail") and not self._stats["success"]:
            raise RuntimeError(f"{self._stats['return_status']}: {info['status_msg'].decode()}")
        return self._as_outputs(info, info["obj_val"], lam_p)

    def _as_outputs(self, point: Mapping[str, Any], f: float, lam_p: Any) -> list[casadi.DM]:
        lam_x = point["mult_x_U"] - point["mult_x_L"]
        values = point["x"], f, point["g"], lam_x, point["mult_g"], lam_p
        return list(map(casadi.DM, self._outputs.values(), map(casadi.DM, values)))

    def _watcher(self, _phase: int, iteration: int, f: float, *_figures: float) -> bool:
        if iteration % self._options.get("iteration_callback_step", 1):
            return True
        callback = self._options["iteration_callback"]
        point = self._as_outputs(self._run.watch.iterate(), f, np.zeros(self._oracle.nnz_in("p")))
        given = [each if callback.numel_in(i) else casadi.DM() for i, each in enumerate(point)]
        return not float(callback.call(given)[0])

    def _statistics(self, info: Mapping[str, Any]) -> dict[str, Any]:
        result = info["result"]
        column = lambda name: [float(getattr(record, name)) for record in result.history]
        stats = {
            "success": result.status in (Status.SOLVED, Status.ACCEPTABLE),
            "return_status": OUTCOMES[info["status"]].name,
            "unified_return_status": _UNIFIED.get(info["status"], "SOLVER_RET_UNKNOWN"),
            "iter_count": int(result.nit),
            "iterations": {theirs: column(ours) for theirs, ours in _COLUMNS.items()},
        }
        for name, function in self._functions.all.items():
            stats |= {f"n_call_{name}": function.calls, f"t_wall_{name}": function.seconds}
        return stats

    @cached_property
    def _slope_in_p(self) -> casadi.Function:
        inputs = ["x", "p", "lam:f", "lam:g"]
        return self._oracle.factory("nlp_grad", inputs, ["grad:gamma:p"], {"gamma": ["f", "g"]})

    @cached_property
    def _twin(self) -> casadi.Function:
        """It never solves: CasADi derives a solution's derivatives from the solution alone."""
        options: Any = {"qpsol": "qrqp", "min_lam": self._options.get("min_lam", _INACTIVE)}
        quiet = {"print_header": False, "qpsol_options": {"print_header": False}}
        return casadi.nlpsol("twin", "sqpmethod", self._oracle, options | quiet)


def _renamed(function: casadi.Function, name: str, *names_and_options: Any) -> casadi.Function:
    inputs = function.mx_in()
    return casadi.Function(name, inputs, function.call(inputs), *names_and_options)


def _read_options(given: Mapping[str, Any]) -> tuple[dict[str, Any], Settings]:
    own, settings = {}, Settings()
    for name, value in given.items():
        plugin, _, inner = name.partition(".")
        if plugin in _PLUGINS:
            for pair in ({inner: value} if inner else value).items():
                settings.add(*pair)
        elif name in _OWN_OPTIONS:
            own[name] = value
        elif name not in _NEEDLESS_OPTIONS:
            settings.add(name, value)
    if count := sum(own.get("discrete", ())):
        warnings.warn(f"ignoring the integrality of {count} variables", stacklevel=4)
    return own, settings
