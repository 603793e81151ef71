"""CPU seconds for the derivatives of large dense models, in a solve's start and at each point."""

import argparse
import time

import jax.numpy as jnp
import numpy as np
from pages import RESULTS_PAGE, replace_section, table

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER

MODELS = {
    "non-negative least squares": lambda x, p: ((p["a"] @ x - p["b"]) ** 2).sum(),
    "the same, through `a.T @ a`": lambda x, p: (
        x @ (p["a"].T @ p["a"]) @ x - 2 * p["b"] @ p["a"] @ x
    ),
    "logistic regression": lambda x, p: jnp.logaddexp(0, -p["b"] * (p["a"] @ x)).sum(),
}


def seconds(function, *arguments) -> float:
    function(*arguments)
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def measure(samples: int = 2000, features: int = 1500) -> str:
    random, x = np.random.default_rng(0), np.ones(features)
    a = random.normal(size=(samples, features)) / np.sqrt(samples)
    params, options = {"a": a, "b": random.normal(size=samples)}, nf.Options(linear_solver="dense")
    rows = []
    for name, objective in MODELS.items():
        source = nf.Problem(objective, x, lower=0, params=params)._source
        prepare = lambda source=source: (
            source.model(EAGER, options, (*iter(source.data),)).functions
        )
        values, gradients, hessian = prepare()
        times = seconds(prepare), seconds(values, x), seconds(gradients, x)
        times += (seconds(hessian, x, np.float64(1), np.zeros(0)),)
        rows.append([name, *(f"{each:.3f}" for each in times)])
    return table(["model", "once for each solve", "value", "gradient", "Hessian"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into the manual")
    writes = parser.parse_args().write
    print(text := measure())
    if writes:
        replace_section("dense-derivatives", text, RESULTS_PAGE.with_name("sparsity.md"))


if __name__ == "__main__":
    main()
