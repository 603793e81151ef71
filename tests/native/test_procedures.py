"""Compiled procedures do what Python does with the same text."""

from math import sqrt
from typing import NamedTuple

import numpy as np
import pytest

from nlpfilter.native.procedures import Blas, Floats, Ints, Library

LIMIT = 0.25
daxpy = Blas("daxpy")


class Span(NamedTuple):
    values: Floats
    length: int


class Job(NamedTuple):
    span: Span
    weight: float


def norm(span: Span) -> float:
    total = 0.0
    for i in range(span.length):
        total += span.values[i] * span.values[i]
    return sqrt(total)


def gcd(a: int, b: int) -> int:
    return a if b == 0 else gcd(b, a % b)


def everything(job: Job, out: Floats, counts: Ints) -> int:
    values, length = job.span.values, job.span.length
    for i in range(length - 1, -1, -2):
        if values[i] > 1.0 or (i > 0 and not values[i - 1] < LIMIT):
            continue
        elif values[i] < -1.5:
            break
        out[i], values[i] = -values[i] / (i + 1), max(abs(out[i]), min(i, job.weight))
        counts[i // 3] += gcd(i, 12) - 1
    turns = 0
    while turns < length and norm(Span(values[turns:], length - turns)) >= 1:
        turns += 1
    daxpy(length, job.weight, values, 1, out, 1)
    return turns


def test_compiled_equals_interpreted():
    compiled = Library(everything)[everything]
    for seed in range(30):
        outcomes = []
        for run in (everything, compiled):
            values, out = np.random.default_rng(seed).normal(size=(2, seed))
            counts = np.zeros(seed, np.int64)
            turns = run(Job(Span(values, seed), 2.5), out, counts)
            outcomes.append(np.concatenate([[turns], values, out, counts]))
        np.testing.assert_allclose(*outcomes, rtol=1e-14)


def first(values: Ints) -> int:
    return values[0]


@pytest.mark.parametrize("values", [np.ones(4), np.ones(4, np.int32), np.arange(4)[::2]])
def test_an_array_of_another_kind_is_refused(values):
    with pytest.raises(TypeError, match="contiguous array of int64"):
        Library(first)[first](values)


def changes_a_kind(n: int) -> int:
    n = 0.5
    return n


def divides_integers(n: int) -> int:
    return n / 2


def makes_a_list(n: int) -> int:
    return [n][0]


@pytest.mark.parametrize("function", [changes_a_kind, divides_integers, makes_a_list])
def test_what_is_no_procedure_is_named(function):
    with pytest.raises(TypeError, match=f"{function.__name__} is no procedure at `"):
        Library(function).entry(function)
