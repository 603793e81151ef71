"""Measure the conic method beside Clarabel, ECOS and PIQP, for docs/cones.md.

python scripts/cones.py controllers
python scripts/cones.py set TITLE FOLDER [--solvers clarabel,ecos] [--names LIST] [--keep FILE]
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import numpy as np
from pages import replace_section, table
from scipy import sparse
from timing import digits

import nlpfilter as nf
from nlpfilter import batch, problems
from nlpfilter.batch.comparison import grouped, is_false_success
from nlpfilter.batch.cones import ecos_arguments
from nlpfilter.conic.core import ConicVariant
from nlpfilter.core import supply

PAGE = Path(__file__).resolve().parents[1] / "docs" / "cones.md"
SHIFT_SECONDS = 0.01
CONTROLLERS = {"masses_qcqp": 12, "robust_tracking": 6, "soft_mpc": 8}
"""Each with the size of its state."""
Entrant = Callable[[np.ndarray], tuple[float, float]]
"""From b to the seconds and the objective."""


def timed(solve: Callable[[np.ndarray], float]) -> Entrant:
    def run(b: np.ndarray) -> tuple[float, float]:
        began = time.process_time()
        objective = solve(b)
        return time.process_time() - began, objective

    return run


def entrants(problem: nf.ConeProblem) -> dict[str, Entrant]:
    import clarabel
    import ecos

    compiled, settings = nf.compile(problem), clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable, nominal = False, False, compiled()
    cones = [clarabel.ZeroConeT(len(problem.b)), clarabel.NonnegativeConeT(problem.linear)]
    matrices = map(
        sparse.csc_matrix, (sparse.triu(problem.P), sparse.vstack([problem.A, problem.G]))
    )
    kept = clarabel.DefaultSolver(
        next(matrices), problem.c, next(matrices), np.append(problem.b, problem.h),
        [*cones, *map(clarabel.SecondOrderConeT, problem.cones)], settings,
    )  # fmt: skip
    arguments = ecos_arguments(problem)[:-1]

    def by_clarabel(b: np.ndarray) -> tuple[float, float]:
        kept.update(b=np.append(b, problem.h))
        return timed(lambda _: kept.solve().obj_val + problem.offset)(b)

    def by_ecos(b: np.ndarray) -> tuple[float, float]:
        began, info = time.process_time(), ecos.solve(*arguments, b, verbose=False)["info"]
        seconds = time.process_time() - began - info["timing"]["tsetup"]
        return seconds, info["pcost"] + problem.offset

    return {
        "compiled": timed(lambda b: compiled(params={"b": b}).fun),
        "warm": timed(lambda b: compiled(params={"b": b}, warm_start=nominal).fun),
        "Clarabel": by_clarabel,
        "ECOS": by_ecos,
    }


def controllers(states: int = 20, rounds: int = 5) -> str:
    lines = []
    for name, size in CONTROLLERS.items():
        problem, random = problems.load(name), np.random.default_rng(0)
        field = entrants(problem)
        seconds: dict[str, list[float]] = {key: [] for key in field}
        for _ in range(states):
            b = problem.b.copy()
            b[:size] += 0.02 * random.normal(size=size)
            turns = [[run(b) for run in field.values()] for _ in range(rounds)]
            middles = (sorted(each)[rounds // 2] for each in zip(*turns, strict=True))
            runs = dict(zip(field, middles, strict=True))
            for key, (spent, objective) in runs.items():
                if not np.isclose(objective, runs["Clarabel"][1], rtol=1e-5):
                    raise SystemExit(f"{name}: {key} has {objective}, but not Clarabel")
                seconds[key].append(spent)
        own, warm, *peers = (1e3 * median(each) for each in seconds.values())
        cells = [f"{peer:.2f} ({peer / own:.1f}x)" for peer in peers]
        lines.append([f"`{name}`", len(problem.c), f"{own:.2f}", f"{warm:.2f}", *cells])
    return table(["ms", "variables", "compiled", "with a warm start", "Clarabel", "ECOS"], lines)


def one_set(given: argparse.Namespace) -> str:
    supply.awaited(ConicVariant())
    names = batch.select(given.folder, names=given.names)
    solvers = ["nlpfilter", *given.solvers.split(",")]
    rows = batch.bench(
        names, against=solvers[1:], out=given.keep, jobs=1, time_limit=given.time_limit
    )
    lines = []
    by_solver: Any = grouped(rows, lambda row: row.solver)
    for solver in solvers:
        own = by_solver[solver]
        seconds = [given.time_limit if row.cpu_time is None else row.cpu_time for row in own]
        mean = geometric_mean(each + SHIFT_SECONDS for each in seconds) - SHIFT_SECONDS
        proofs = sum(row.status == "INFEASIBLE" and bool(row.certified) for row in own)
        refuted = sum(is_false_success(row) or row.certified is False for row in own)
        counts = sum(row.verified for row in own), proofs, refuted
        lines.append([solver, *counts, digits(1e3 * mean), digits(sum(seconds))])
    headings = ["verified", "proved infeasible", "fail the check", "mean ms", "all, s"]
    return table([f"{given.title}, {len(names)} problems", *headings], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("controllers", "set"))
    parser.add_argument("title", nargs="?", default="controllers", help="the page's section")
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--solvers", default="clarabel,ecos")
    parser.add_argument("--names", help="as for nlpfilter bench")
    parser.add_argument("--time-limit", type=float, default=30.0)
    parser.add_argument("--keep", help="a results file, from which a run that was cut off goes on")
    parser.add_argument("--write", action="store_true", help="put the table into the page")
    given = parser.parse_args()
    print(text := controllers() if given.what == "controllers" else one_set(given))
    if given.write:
        replace_section(given.title, text, PAGE)


if __name__ == "__main__":
    main()
