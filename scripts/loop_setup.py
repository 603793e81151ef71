"""CPU seconds to trace and to set up models written with Python loops, and the same in arrays."""

import argparse
import os
import time

import jax.numpy as jnp
import numpy as np
from jax import lax
from pages import RESULTS_PAGE, replace_section, table

import nlpfilter as nf


def rosenbrock(looped: bool, n: int = 500) -> nf.Problem:
    term = lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2
    if looped:
        return nf.Problem(lambda x: sum(term(x[i], x[i + 1]) for i in range(n)), np.zeros(n + 1))
    return nf.Problem(lambda x: term(x[:-1], x[1:]).sum(), np.zeros(n + 1))


def blocks(looped: bool, n: int = 200) -> nf.Problem:
    row = lambda x, i: x[i] * x[i + 1] + 0.01 * i * jnp.sin(x[i])
    rows = [nf.leq(lambda x, i=i: row(x, i), 1) for i in (range(n) if looped else [np.arange(n)])]
    return nf.Problem(lambda x: ((x - 2) ** 2).sum(), np.ones(n + 1), constraints=rows)


def control(looped: bool, n: int = 100) -> nf.Problem:
    slope = lambda s, u: jnp.array([(1 - s[1] ** 2) * s[0] - s[1] + u, s[0]])
    gap = lambda s, u, after: after - s - 0.1 * slope(s + 0.05 * slope(s, u), u)

    def gaps(x: dict) -> jnp.ndarray:
        s, u = x["s"], x["u"]
        if looped:
            return jnp.stack([gap(s[k], u[k], s[k + 1]) for k in range(n)])
        return gap(s[:-1].T, u, s[1:].T).T

    return nf.Problem(
        lambda x: (x["s"] ** 2).sum() + (x["u"] ** 2).sum(),
        {"s": np.zeros((n + 1, 2)), "u": np.zeros(n)},
        constraints=[nf.eq(lambda x: x["s"][0], [0, 1]), nf.eq(gaps)],
    )


def shooting(looped: bool, n: int = 100) -> nf.Problem:
    def step(s: jnp.ndarray, u: jnp.ndarray) -> tuple:
        s = s + 0.1 * jnp.array([s[1], u - jnp.sin(s[0])])
        return s, s @ s + u**2

    def cost(u: jnp.ndarray) -> jnp.ndarray:
        s, total = jnp.array([1.0, 0.0]), 0
        if not looped:
            return lax.scan(step, s, u)[1].sum()
        for k in range(n):
            s, term = step(s, u[k])
            total += term
        return total

    return nf.Problem(cost, np.zeros(n), lower=-1, upper=1)


MODELS = {
    "chained Rosenbrock, 500 terms": rosenbrock,
    "200 blocks of one row": blocks,
    "control, 100 stages": control,
    "a simulation of 100 steps, against `lax.scan`": shooting,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into the manual")
    writes = parser.parse_args().write
    nf.solve(lambda x: jnp.cosh(x).sum(), np.ones(200))  # Imports and starts the libraries.
    os.environ["NLPFILTER_CACHE"] = "off"  # So that each model's derivatives are compiled.
    rows = []
    for name, build in MODELS.items():
        times = []
        for looped in True, False:
            start = time.process_time()
            problem = build(looped)
            traced = time.process_time()
            nf.solve(problem, max_iter=1)
            times += [traced - start, time.process_time() - traced]
        rows.append([name, *(f"{each:.2f}" for each in times)])
    headings = "model", "loop: `Problem`", "loop: solve", "arrays: `Problem`", "arrays: solve"
    print(text := table(headings, rows))
    if writes:
        replace_section("loops", text, RESULTS_PAGE.with_name("sparsity.md"))


if __name__ == "__main__":
    main()
