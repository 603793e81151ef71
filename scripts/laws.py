"""Fit certified laws for the example of Domahidi's thesis and for other plants, and run them.

python scripts/laws.py [--write]
"""

import argparse
import os
import platform
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from pages import RESULTS_PAGE, replace_section, table
from scipy.signal import cont2discrete

from nlpfilter import learn, plot
from nlpfilter.learn.laws.polytopes import gauge, outline

RUNS, MOST_STEPS = 10_000, 1000
THESIS = {"A": [[1, 1], [0, 1]], "B": [1, 0.5], "horizon": 5, "x_max": 5, "u_max": 1}
CUBIC = {"kernel": lambda x, c: (1 - jnp.linalg.norm(x - c) / 20) ** 3, "max_terms": 42}
FORMS = {
    "its kernel, without clipping": CUBIC | {"saturate": False},
    "its kernel, clipped": CUBIC,
    "hinges, clipped (the default)": {},
}


def sampled(A: Any, B: Any, period: float, **rest: Any) -> dict[str, Any]:
    A, B = np.array(A, float), np.reshape(B, (len(A), -1))
    A, B, *_ = cont2discrete((A, B, A[:1], B[:1]), period)
    return {"A": A, "B": B} | rest


PLANTS = {
    "unstable, with a polytope of inputs": {"A": [[1.2, 0.5], [0, 1.1]], "B": [[0, 0.3], [1, 0.2]]}
    | {"horizon": 6, "x_max": 10, "u_max": [1, 0.5], "u_rows": ([1, 1], 1.1)},
    "triple integrator": sampled(
        np.eye(3, k=1), [0, 0, 1], 0.4, horizon=8, x_max=[4, 2, 1.5], u_max=1
    ),
    "motor with a current limit": sampled(
        [[0, 1, 0], [0, -1, 10], [0, -0.5, -5]], [0, 0, 5], 0.05,
        Q=[1, 0, 0], R=0.1, horizon=15, x_max=[3, 8, 1], u_max=2,
    ),
    "pole on a cart": sampled(
        [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 11, 0]], [0, 1, 0, -1], 0.1,
        horizon=10, x_max=[2, 3, 0.3, 2], u_max=5,
    ),
    "two masses on springs": sampled(
        [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, 0, 0], [1, -2, 0, 0]], np.eye(4)[:, 2:], 0.5,
        horizon=6, x_max=4, u_max=0.5,
    ),
}  # fmt: skip


def timed_fit(problem: dict[str, Any], options: dict[str, Any]) -> tuple[learn.Law, str]:
    start = time.process_time()
    law = learn.fit_law(learn.LinearMPC(**problem), **options)
    return law, f"{time.process_time() - start:.1f}"


def starts(law: learn.Law) -> np.ndarray:
    """The region's vertices, and then states that are spread evenly over it."""
    rng, vertices = np.random.default_rng(0), outline(law.region)[1]
    x = vertices * (1 - 1e-12)
    while len(x) < RUNS:
        more = rng.uniform(vertices.min(0), vertices.max(0), (RUNS, vertices.shape[1]))
        x = np.vstack([x, more[gauge(law.region, more) <= 1]])
    return x[:RUNS]


def failed_runs(law: learn.Law) -> int:
    """Those that break a limit, or are not near the origin at the end."""
    mpc, x = law.mpc, starts(law)
    size, failed = abs(x).max(0), np.zeros(RUNS, bool)
    for _ in range(MOST_STEPS):
        u = np.asarray(law(x))
        for values, low, high, (H, h) in [
            (x, mpc.x_min, mpc.x_max, mpc.x_rows),
            (u, mpc.u_min, mpc.u_max, mpc.u_rows),
        ]:
            failed |= ((values < low) | (values > high)).any(1) | (values @ H.T > h).any(1)
        x = x @ mpc.A.T + u @ mpc.B.T
        if (is_near := (abs(x) < 1e-6 * size).all(1)).all():
            break
    return int((failed | ~is_near).sum())


def thesis_table() -> tuple[str, learn.Law]:
    fits = {name: timed_fit(THESIS, options) for name, options in FORMS.items()}
    first = next(iter(fits.values()))[0]
    grid = np.stack(np.meshgrid(*[np.linspace(-4.5, 4.5, 141)] * 2), -1).reshape(-1, 2)
    grid = grid[np.isfinite(first.mpc.optimal(grid / 0.9))[:, 0]]
    best, rows = first.mpc.optimal(grid), [["the thesis", 42, 0.339, 274, 43, 0]]
    for name, (law, seconds) in fits.items():
        assert np.all(law.covers(grid))
        error, cells = abs(law(grid) - best).max(), len(law.cells.centres)
        rows.append(
            [name, law.weights.size, f"{error:.3f}", f"{cells:,}", seconds, failed_runs(law)]
        )
    headings = ["law", "weights", "worst error", "cells", "seconds", "failed runs"]
    return f"{table(headings, rows)}\n\nOur grid has {len(grid):,} states.", first


def plants_table() -> str:
    rows = []
    for name, problem in PLANTS.items():
        law, seconds = timed_fit(problem, {})
        best = law.mpc.optimal(x := starts(law))
        errors = (abs(law(x) - best) / abs(best).max(0)).max(1)
        sizes = ", ".join(map(str, law.mpc.B.shape)), min(law.mpc._planners), len(law.weights)
        found = f"{errors.mean():.1%}", f"{errors.max():.0%}", f"{len(law.cells.centres):,}"
        rows.append([name, *sizes, *found, seconds, failed_runs(law)])
    headings = ["plant", "states, inputs", "share", "terms", "mean error", "worst error", "cells"]
    return table([*headings, "seconds", "failed runs"], rows)


def figure(law: learn.Law) -> Figure:
    drawn = Figure((11, 4.6), layout="constrained")
    left, right = drawn.subplots(1, 2)
    plot.control_law(law, left)
    try:
        law.with_weights(0.9 * law.weights)
    except learn.NotCertified as refusal:
        plot.law_cells(refusal, right)
        return drawn
    raise SystemExit("the spoiled law was certified")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--write", action="store_true", help="put the tables into docs/laws.md")
    write = parser.parse_args().write
    os.environ["NLPFILTER_CACHE"] = "off"  # So that every fit compiles its MPC.
    thesis, law = thesis_table()
    machine = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}."
    for name, text in {"thesis": thesis, "plants": f"{plants_table()}\n\n{machine}"}.items():
        print(text)
        if write:
            replace_section(name, text, RESULTS_PAGE.with_name("laws.md"))
    if write:
        figure(law).savefig(RESULTS_PAGE.parents[1] / "plots" / "laws.png", dpi=90)


if __name__ == "__main__":
    main()
