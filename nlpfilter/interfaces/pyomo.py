"""Importing this registers the solver `nlpfilter` with both of Pyomo's `SolverFactory`s.

Each class is Pyomo's own for Ipopt, with a call in this process where that runs the program.
"""

import io
import os
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

try:
    from pyomo.common.config import ConfigList
except ImportError as error:
    raise ImportError("Pyomo is not installed: install nlpfilter with its `pyomo` extra") from error
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.factory import SolverFactory as NewerFactory
from pyomo.contrib.solver.solvers import asl_sol_reader, ipopt
from pyomo.opt import SolverFactory
from pyomo.solvers.amplfunc_merge import amplfunc_merge
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from nlpfilter.interfaces.ampl import command_line

__all__ = ["NewerSolver", "Solver"]

_SUMMARY = "nlpfilter, a filter line-search barrier solver"


class Solver(IPOPT):
    """What `pyomo.environ.SolverFactory("nlpfilter")` gives."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.name = self.type = "nlpfilter"

    def _default_executable(self) -> str:
        return sys.executable

    def _get_version(self) -> tuple[int, ...]:
        return (*_version(), 0)

    def _execute_command(self, command: Any) -> list[Any]:
        began, words = time.time(), command.cmd[command.cmd.index("-AMPL") - 1 :]
        limit = [f"max_wall_time={self._timelimit}"] if self._timelimit else []
        # Pyomo repeats the options in a variable, under the name of a solver that is not this one.
        environment = {**os.environ, "AMPLFUNC": command.env.get("AMPLFUNC", "")}
        log = _run([*words, *limit], environment, [sys.stdout] if self._tee else [])
        self._last_solve_time = time.time() - began
        return [0, log]


class NewerSolver(ipopt.Ipopt):
    """What `SolverFactory("nlpfilter")` of `pyomo.contrib.solver` gives."""

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return _version()

    def _run_ipopt(
        self, results: Any, config: Any, nl_info: Any, basename: str, timer: Any, *model: Any
    ) -> None:
        """Pyomo passes the model from 6.11 on."""
        options = config.solver_options.value()
        if config.time_limit is not None:
            options["max_wall_time"] = config.time_limit
        words = [f"{basename}.nl", "-AMPL", *self._process_options(f"{basename}.opt", options)]
        libraries = amplfunc_merge(os.environ, *nl_info.external_function_libraries)
        results.solver_version = self.version()
        results.solver_log = _run(words, {**os.environ, "AMPLFUNC": libraries}, config.tee)
        figures = self._parse_ipopt_output(results.solver_log)
        results.extra_info.iteration_count = figures.pop("iters", None)
        results.timing_info.update(figures.pop("cpu_seconds", {}))
        results.extra_info.add("iteration_log", ConfigList(figures.pop("iteration_log", [])))
        results.extra_info.update(figures)
        with open(f"{basename}.sol", encoding="utf-8") as file:
            solution = asl_sol_reader.parse_asl_sol_file(file)
        results.solution_loader = ipopt.IpoptSolutionLoader(solution, nl_info, *model)
        asl_sol_reader.asl_solve_code_to_solution_status(solution, results)


def _version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", command_line.version())[:3])) or (0, 0, 0)


def _run(words: Sequence[str], environment: Mapping[str, str], streams: Iterable[Any]) -> str:
    """Return the log. Bad input raises, as it does elsewhere in Python."""
    log = io.StringIO()

    def write(text: str) -> None:
        for stream in (log, *streams):
            stream.write(text + "\n")
            stream.flush()

    command_line.run(words, environment, write)
    return log.getvalue()


NewerFactory.register("nlpfilter", legacy_name="nlpfilter_v2", doc=_SUMMARY)(NewerSolver)
SolverFactory.register("nlpfilter", doc=_SUMMARY)(Solver)
