"""Sets of nodes and vectors on them, by brute force."""

import numpy as np

from nlpfilter.stages.runs import Runs, Span


def runs_of(numbers):
    members = {int(number) for number in numbers}
    firsts = sorted(n for n in members if n - 1 not in members)
    ends = sorted(n + 1 for n in members if n + 1 not in members)
    return Runs(np.array(firsts, np.int64), np.array(ends, np.int64))


def random_runs(rng, nodes):
    return runs_of(np.flatnonzero(rng.random(nodes) < rng.uniform(-0.1, 1.1)))


def random_spans(rng, nodes):
    bounds = np.sort(rng.integers(nodes + 1, size=(rng.integers(5), 2)))
    return [Span(first, end, rng.integers(4)) for first, end in bounds]


def entries_of(spans, runs):
    """For each entry of the whole vector, whether the runs hold its node."""
    nodes = [n for first, end, size in spans for n in range(first, end) for _ in range(size)]
    return np.isin(nodes, runs.numbers)
