"""Run programs written for CasADi, and give the first NLP of each to Ipopt and to nlpfilter.

python scripts/casadi_examples.py [--write] PROGRAM.py ...
"""

import argparse
import contextlib
import io
import runpy
import warnings
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest import mock

import casadi as ca
import numpy as np
from pages import RESULTS_PAGE, replace_section, table

from nlpfilter.interfaces import casadi as ours

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
SAME_OBJECTIVE = 1e-6
NLPSOL, SOLVE = ca.nlpsol, ca.Opti.solve


class Run(NamedTuple):
    solved: bool
    iterations: int
    objective: float
    multipliers: np.ndarray

    @classmethod
    def of(cls, stats: dict[str, Any], objective: Any, multipliers: Any) -> "Run":
        return cls(stats["success"], stats["iter_count"], float(objective), np.ravel(multipliers))


class Compared(BaseException):
    """Ends the program. It holds Ipopt's run and ours."""


def both_solvers(name: str, plugin: str, nlp: Any, options: Any = None) -> Any:
    """Options are kept only if they are for Ipopt, and need no compiler or other library."""
    wanted = lambda key: not any(word in key for word in ("jit", "compiler", "linear_solver"))
    options = {k: v for k, v in (options or {}).items() if plugin == "ipopt" and wanted(k)}

    def run(make: Any, inputs: dict[str, Any]) -> Run:
        solver = make(name, "ipopt", nlp, options | QUIET)
        found = solver(**inputs)
        return Run.of(solver.stats(), found["f"], found["lam_g"])

    def call(**inputs: Any) -> None:
        raise Compared(run(NLPSOL, inputs), run(ours.nlpsol, inputs))

    return call


def both_on_opti(opti: ca.Opti) -> None:
    read = lambda found: Run.of(found.stats(), found.value(opti.f), found.value(opti.lam_g))
    own = read(ours.solve(opti, QUIET))
    opti.solver("ipopt", QUIET)
    raise Compared(read(SOLVE(opti)), own)


def compare(program: Path) -> tuple[Run, Run]:
    with (
        mock.patch.multiple(ca, nlpsol=both_solvers, qpsol=both_solvers),
        mock.patch.object(ca.Opti, "solve", both_on_opti),
        contextlib.chdir(program.parent),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            runpy.run_path(program.name, run_name="__main__")
        except Compared as ending:
            return ending.args
    raise SystemExit(f"{program} solves no NLP")


def report(runs: dict[str, tuple[Run, Run]]) -> str:
    gap = lambda a, b: np.max(abs(a - b), initial=0) / np.max(abs(a), initial=1)
    both = {name: (a, b) for name, (a, b) in runs.items() if a.solved and b.solved}
    apart = [n for n, (a, b) in both.items() if gap(a.objective, b.objective) > SAME_OBJECTIVE]
    worst = max(gap(a.multipliers, b.multipliers) for n, (a, b) in both.items() if n not in apart)
    ratio = geometric_mean((b.iterations + 1) / (a.iterations + 1) for a, b in both.values())
    slower = [name for name, (a, b) in both.items() if b.iterations > a.iterations]
    rows = [
        [f"solved, of {len(runs)}", *(sum(r[i].solved for r in runs.values()) for i in (0, 1))],
        ["iterations over Ipopt's, as a geometric mean", "", f"{ratio:.2f}"],
        *([f"iterations on `{n}`", *(run.iterations for run in both[n])] for n in slower),
        *([f"objective of `{n}`", *(f"{run.objective:.7g}" for run in both[n])] for n in apart),
        ["elsewhere, the multipliers' largest relative difference", "", f"{worst:.0e}"],
    ]
    return table([f"CasADi {ca.__version__}", "Ipopt", "nlpfilter"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="+", type=Path)
    parser.add_argument("--write", action="store_true", help="put the table into the manual")
    arguments = parser.parse_args()
    print(text := report({program.stem: compare(program) for program in arguments.programs}))
    if arguments.write:
        replace_section("agreement", text, RESULTS_PAGE.with_name("casadi.md"))


if __name__ == "__main__":
    main()
