"""Time the dense solver's ways to save work on quadratic programs, beside PIQP's dense solver.

    python scripts/constant_block.py [--write]

It needs piqp. Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1, since PIQP uses one core.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import piqp
from pages import RESULTS_PAGE, replace_section, table, this_machine
from timing import digits

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER
from nlpfilter.interfaces.qp import quadratic_program
from nlpfilter.linalg.dense import constant_block, product_form
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.linalg.interface import Kkt, Path

PROGRAMS = [
    # Variables, equalities, inequalities, whether x has bounds, and the share of active limits.
    (160, 20, 20, False, 0.5),
    (800, 100, 100, False, 0.5),
    (800, 100, 100, False, 0.95),
    (600, 50, 400, False, 0.9),
    (400, 0, 0, True, 0.05),
    (1200, 0, 0, True, 0.5),
    (1200, 0, 0, True, 0.05),
    (1200, 200, 0, True, 0.05),
]
REPEATS = 3
Systems = list[tuple[Kkt, np.ndarray]]


def program(n: int, equalities: int, inequalities: int, bounded: bool, share: float) -> Any:
    """The arguments of `quadratic_program`, built around a solution."""
    rng = np.random.default_rng(0)
    root, x = rng.normal(size=(n, n)), rng.normal(size=n)
    Q = root @ root.T / n + np.eye(n)
    A, D = (rng.normal(size=(m, n)) / n**0.5 for m in (equalities, inequalities))

    def limits(count: int) -> tuple[np.ndarray, np.ndarray]:
        active, sizes = np.arange(count) < share * count, 10 ** rng.uniform(-2, 1, count)
        return sizes * active, sizes * ~active

    (y, slack), (z, room) = limits(inequalities), limits(n)
    c = A.T @ rng.normal(size=equalities) + D.T @ y + z * bounded - Q @ x
    return (
        {"Q": Q, "c": c}
        | ({"A": A, "b": A @ x} if equalities else {})
        | ({"D": D, "e": D @ x - slack} if inequalities else {})
        | ({"lower": x - room} if bounded else {})
    )


def systems_of(problem: nf.Problem) -> tuple[Systems, Any]:
    """Each matrix of a solve with its right-hand side, and the result."""
    systems, factor = [], DenseSolver.factor

    def spy(solver: DenseSolver, matrix: Kkt, rhs: np.ndarray) -> Any:
        systems.append((matrix, rhs.copy()))
        return factor(solver, matrix, rhs)

    with mock.patch.object(DenseSolver, "factor", spy):
        return systems, nf.solve(problem, linear_solver="product-form", engine="eager")


def replay(systems: Systems, choice: str) -> tuple[list[np.ndarray], list[int | None]]:
    """The steps, and the rank of each update. A second solve stands for the corrector."""
    m, n = systems[0][0].jacobian.shape
    smallest = np.inf if choice == "whole" else constant_block.SMALLEST
    with mock.patch.object(constant_block, "SMALLEST", smallest):
        solver = DenseSolver(EAGER, n, m, choice)
    steps, ranks = [], []
    with mock.patch.object(product_form, "Updated", wraps=product_form.Updated) as made:
        for matrix, rhs in systems:
            found = solver.factor(matrix, rhs)
            steps.append(solver.solve(found.factor, rhs))
            ranks.append(made.call_args.args[-1] if found.path == Path.PRODUCT_FORM else None)
    return steps, ranks


def by_piqp(data: dict[str, Any]) -> float:
    solver, keys = piqp.DenseSolver(), {"A": "A", "b": "b", "D": "G", "e": "h_l", "lower": "x_l"}
    given = {theirs: np.asfortranarray(data[ours]) for ours, theirs in keys.items() if ours in data}
    solver.setup(np.asfortranarray(data["Q"]), data["c"], **given)
    if solver.solve() != piqp.PIQP_SOLVED:
        raise SystemExit("PIQP failed")
    return solver.result.info.primal_obj


def milliseconds(action: Callable[..., object], *arguments: Any, **keywords: Any) -> str:
    def once() -> float:
        start = time.process_time()
        action(*arguments, **keywords)
        return time.process_time() - start

    return digits(1e3 * min(once() for _ in range(REPEATS)))


def rows_for(shape: tuple[int, int, int, bool, float]) -> tuple[list[Any], list[Any]]:
    n, equalities, inequalities, bounded, share = shape
    name = f"{n:,}, {equalities}, {inequalities}, {n * bounded:,}, {share:.0%}"
    data = program(*shape)
    problem = quadratic_program(**data)
    systems, result = systems_of(problem)
    if not (result.success and np.isclose(result.fun, by_piqp(data), rtol=1e-6)):
        raise SystemExit(f"the solvers disagree on {name}")
    (fresh, _), (steps, ranks) = replay(systems, "whole"), replay(systems, "product-form")
    gaps = [
        abs(step - exact).max() / abs(exact).max()
        for step, exact, rank in zip(steps, fresh, ranks, strict=True)
        if rank is not None
    ]
    seen = ", ".join(str(rank) for rank in ranks if rank is not None)
    times = [milliseconds(replay, systems, choice) for choice in ("whole", "dense", "product-form")]
    solve = partial(nf.solve, problem, engine="core")
    solves = [milliseconds(solve, linear_solver=choice) for choice in ("auto", "product-form")]
    return (
        [name, len(systems), seen or "none", f"{max(gaps):.0e}" if gaps else ""],
        [name, *times, *solves, milliseconds(by_piqp, data)],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="into docs/linear-algebra.md")
    write = parser.parse_args().write
    ranks, times = zip(*map(rows_for, PROGRAMS), strict=True)
    first = "variables, equalities, inequalities, bounds, active"
    parts = "whole", "constant block", "product form", "`solve`", "`solve`, product form", "PIQP"
    text = "\n\n".join(
        [
            table([first, "matrices", "ranks of the updates", "steps differ by"], ranks),
            table([first, *parts], times),
            f"{this_machine(1)}, piqp {piqp.__version__}.",
        ]
    )
    print(text)
    if write:
        replace_section("dense", text, RESULTS_PAGE.with_name("linear-algebra.md"))


if __name__ == "__main__":
    main()
