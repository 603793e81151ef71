"""Keep Hübner's bioreactor at its steady state for 40 s, while its consumption varies at random."""

from __future__ import annotations

import numpy as np

from nlpfilter.problems import load
from nlpfilter.problems.bioreactor import CONSUMPTION, dynamics, stage_cost

from .feedback import Samples, control, summary


def consumptions(samples: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(CONSUMPTION.mean, CONSUMPTION.stdev, samples)


def simulate(samples: int = 400, scenarios: int = 7, steps: int = 10, seed: int = 0) -> Samples:
    problem = load("bioreactor_staged", scenarios=scenarios, steps=steps)
    return control(problem, dynamics, consumptions(samples, seed))


if __name__ == "__main__":
    for scenarios, steps in ((1, 1), (1, 10), (7, 10)):
        samples = simulate(scenarios=scenarios, steps=steps)
        print(f"{scenarios} scenarios, {steps} steps:", summary(samples, stage_cost))
