"""CPU seconds for the derivatives of large dense models, in a solve's start and at each point."""

import time

import jax.numpy as jnp
import numpy as np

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


def main(samples: int = 2000, features: int = 1500) -> None:
    random, x = np.random.default_rng(0), np.ones(features)
    a = random.normal(size=(samples, features)) / np.sqrt(samples)
    params, options = {"a": a, "b": random.normal(size=samples)}, nf.Options(linear_solver="dense")
    print("| model | once for each solve | value | gradient | Hessian |\n|---|--:|--:|--:|--:|")
    for name, objective in MODELS.items():
        source = nf.Problem(objective, x, lower=0, params=params)._source
        prepare = lambda source=source: (
            source.model(EAGER, options, (*iter(source.data),)).functions
        )
        values, gradients, hessian = prepare()
        times = seconds(prepare), seconds(values, x), seconds(gradients, x)
        times += (seconds(hessian, x, np.float64(1), np.zeros(0)),)
        print(f"| {name} | " + " | ".join(f"{each:.3f}" for each in times) + " |")


if __name__ == "__main__":
    main()
