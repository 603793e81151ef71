"""Models with kinks as users write them, beside the same replacement written by hand.

It needs CVXPY, whose Clarabel gives the reference values. `--write` puts the table into the manual.
"""

import argparse
import gc
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from pages import RESULTS_PAGE, replace_section, table, this_machine

import nlpfilter as nf

REPEATS = 15
random = np.random.default_rng(0)


class Case(NamedTuple):
    written: Callable[[], nf.Problem]
    by_hand: Callable[[], nf.Problem]
    reference: cp.Problem


def regression(m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    A = random.normal(size=(m, n))
    return A, A @ (random.normal(size=n) * (random.random(n) < 0.3)) + random.standard_t(3, m)


def zeros(**shapes: Any) -> dict[str, np.ndarray]:
    return {name: np.zeros(shape) for name, shape in shapes.items()}


def absolute_deviations(m: int = 500, n: int = 20) -> Case:
    (A, b), x = regression(m, n), cp.Variable(n)
    return Case(
        lambda: nf.Problem(lambda x: abs(A @ x - b).sum(), np.zeros(n)),
        lambda: nf.Problem(
            lambda v: (v["p"] + v["q"]).sum(),
            zeros(x=n, p=m, q=m),
            constraints=nf.eq(lambda v: v["p"] - v["q"] - A @ v["x"], -b),
            lower={"x": None, "p": 0, "q": 0},
        ),
        cp.Problem(cp.Minimize(cp.norm1(A @ x - b))),
    )


def minimax(m: int = 300, n: int = 20) -> Case:
    (A, b), x = regression(m, n), cp.Variable(n)
    sides = [nf.geq(lambda v, sign=sign: v["t"] - sign * (A @ v["x"] - b)) for sign in (1, -1)]
    return Case(
        lambda: nf.Problem(lambda x: abs(A @ x - b).max(), np.zeros(n)),
        lambda: nf.Problem(lambda v: v["t"], zeros(x=n, t=()), constraints=sides),
        cp.Problem(cp.Minimize(cp.norm_inf(A @ x - b))),
    )


def lasso(m: int = 200, n: int = 100) -> Case:
    (A, b), x = regression(m, n), cp.Variable(n)
    misfit = lambda x: ((A @ x - b) ** 2).sum()
    return Case(
        lambda: nf.Problem(lambda x: misfit(x) + 50 * abs(x).sum(), np.zeros(n)),
        lambda: nf.Problem(
            lambda v: misfit(v["x"]) + 50 * (v["p"] + v["q"]).sum(),
            zeros(x=n, p=n, q=n),
            constraints=nf.eq(lambda v: v["p"] - v["q"] - v["x"]),
            lower={"x": None, "p": 0, "q": 0},
        ),
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 50 * cp.norm1(x))),
    )


def hinge_loss(m: int = 500, n: int = 20) -> Case:
    (A, b), x = regression(m, n), cp.Variable(n)
    A = np.sign(b)[:, None] * A
    return Case(
        lambda: nf.Problem(lambda x: x @ x + jnp.maximum(0, 1 - A @ x).sum(), np.zeros(n)),
        lambda: nf.Problem(
            lambda v: v["x"] @ v["x"] + v["p"].sum(),
            zeros(x=n, p=m),
            constraints=nf.geq(lambda v: v["p"] + A @ v["x"], 1),
            lower={"x": None, "p": 0},
        ),
        cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum(cp.pos(1 - A @ x)))),
    )


def total_variation(n: int = 5000) -> Case:
    y, x = np.repeat(random.normal(size=n // 100), 100) + random.normal(size=n) / 5, cp.Variable(n)
    misfit = lambda x: ((x - y) ** 2).sum()
    return Case(
        lambda: nf.Problem(lambda x: misfit(x) + abs(jnp.diff(x)).sum(), np.zeros(n)),
        lambda: nf.Problem(
            lambda v: misfit(v["x"]) + (v["p"] + v["q"]).sum(),
            zeros(x=n, p=n - 1, q=n - 1),
            constraints=nf.eq(lambda v: v["p"] - v["q"] - jnp.diff(v["x"])),
            lower={"x": None, "p": 0, "q": 0},
        ),
        cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.tv(x))),
    )


def sum_of_norms(groups: int = 200) -> Case:
    y, x = random.normal(size=(groups, 3)), cp.Variable((groups, 3))
    misfit = lambda x: ((x - y) ** 2).sum()
    return Case(
        lambda: nf.Problem(lambda x: misfit(x) + 2 * jnp.linalg.norm(x, axis=1).sum(), 0 * y),
        lambda: nf.Problem(
            lambda v: misfit(v["x"]) + (v["t"] + (v["x"] ** 2).sum(axis=1) / v["t"]).sum(),
            {"x": 0 * y, "t": np.ones(groups)},
            lower={"x": None, "t": 0},
        ),
        cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 2 * cp.sum(cp.norm(x, axis=1)))),
    )


def cost_table(n: int = 200) -> Case:
    points, slopes = np.arange(6.0), np.array([1, 1.5, 2.5, 4, 7])
    values, weights, x = np.cumsum([0, *slopes]), random.uniform(1, 3, n), cp.Variable(n)
    lines = lambda x: [values[k] + slopes[k] * (x - points[k]) for k in range(5)]
    return Case(
        lambda: nf.Problem(
            lambda x: weights @ jnp.interp(x, points, values),
            np.zeros(n),
            constraints=nf.eq(jnp.sum, 2.3 * n),
            lower=0,
            upper=5,
        ),
        lambda: nf.Problem(
            lambda v: weights @ v["t"],
            zeros(x=n, t=n),
            constraints=[
                nf.eq(lambda v: v["x"].sum(), 2.3 * n),
                nf.geq(lambda v: v["t"] - jnp.stack(lines(v["x"]))),
            ],
            lower={"x": 0, "t": None},
            upper={"x": 5, "t": None},
        ),
        cp.Problem(
            cp.Minimize(weights @ cp.maximum(*lines(x))), [cp.sum(x) == 2.3 * n, x >= 0, x <= 5]
        ),
    )


def long_sum(n: int = 50_000) -> Case:
    y, x = random.normal(size=n), cp.Variable(n)
    misfit = lambda x: ((x - y) ** 2).sum()
    return Case(
        lambda: nf.Problem(lambda x: misfit(x) + (x.sum() - 1) ** 2, np.zeros(n)),
        lambda: nf.Problem(
            lambda v: misfit(v["x"]) + (v["s"] - 1) ** 2,
            zeros(x=n, s=()),
            constraints=nf.eq(lambda v: v["s"] - v["x"].sum()),
        ),
        cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.square(cp.sum(x) - 1))),
    )


def smallest_lasso() -> Case:
    return lasso(10, 3)


def measure(build: Callable[[], nf.Problem]) -> tuple[nf.Result, float, float]:
    """The result, and the milliseconds of a first solve and of a repeated one."""
    gc.collect()
    gc.freeze()  # Or one model would pay for collecting what the others left.
    start = time.process_time()
    result = nf.solve(problem := build(), engine="core")
    times = [time.process_time() - start]
    for _ in range(REPEATS):
        start = time.process_time()
        nf.solve(problem, engine="core")
        times.append(time.process_time() - start)
    if not result.success:
        raise SystemExit(result.message)
    return result, 1e3 * times[0], 1e3 * min(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    writes = parser.parse_args().write
    for n in 3, 200, 3000:  # Loads the libraries and the core, for each kind of linear algebra.
        warming = lambda x: (jnp.cosh(x) + abs(x - 1)).sum() + jnp.cosh(x[:200].mean())
        nf.solve(warming, np.ones(n), engine="core")
    os.environ["NLPFILTER_CACHE"] = "off"  # So that each model's derivatives are compiled.
    rows = []
    for make in (
        *(absolute_deviations, minimax, lasso, smallest_lasso, hinge_loss, total_variation),
        *(sum_of_norms, cost_table, long_sum),
    ):
        case = make()
        ours, hand = measure(case.written), measure(case.by_hand)
        best = case.reference.solve(solver="CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10)
        rows.append([
            make.__name__.replace("_", " "), f"{ours[0].x.size:,}",
            f"{abs(ours[0].fun / best - 1):.0e}", f"{ours[0].nit} / {hand[0].nit}",
            f"{ours[1]:.0f} / {hand[1]:.0f}", f"{ours[2]:.3g} / {hand[2]:.3g}",
        ])  # fmt: skip
    headings = "model", "variables", "error", "iterations", "first solve, ms", "repeated, ms"
    print(text := f"{table(headings, rows)}\n\n{this_machine(1)}.")
    if writes:
        replace_section("kinks", text, RESULTS_PAGE.with_name("kinks.md"))


if __name__ == "__main__":
    main()
