"""Compiled procedures do what Python does with the same text."""

from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import pytest

from nlpfilter.native.procedures import Blas, Floats, Int32s, Ints, Kernel, Library, kernel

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


@dataclass(eq=False)
class Tally(Kernel):
    text: bytes
    counts: Int32s
    sums: Floats
    at: int = 0

    def read(self) -> None:
        while self.at < len(self.text):
            match self.text[self.at]:
                case 0 | 1:
                    self.count(self.at & 1)
                case 255:
                    raise ValueError(f"stop at {self.at}")
                case _:
                    self.count(int(self.text[self.at]) - 3)
            self.at += 1

    def count(self, index: int) -> None:
        self.counts[index] += 1 + (index in (2, 3)) + (0 < index <= 2)
        self.sums[index] += np.sqrt(self.at / 7) * 0.1 - (1 << index)


def tally(text, compiled, monkeypatch):
    monkeypatch.setattr(kernel, "_WORTH_COMPILING", 0 if compiled else inf)
    counter = Tally(text, np.zeros(5, np.int32), np.zeros(5))
    counter.run(counter.read, work=len(text))
    return counter.at, *counter.counts, *counter.sums


def test_a_compiled_kernel_rounds_as_python_does(monkeypatch):
    text = np.random.default_rng(0).choice(np.uint8([0, 1, 3, 4, 5, 6, 7]), 500).tobytes()
    assert tally(text, True, monkeypatch) == tally(text, False, monkeypatch)


@pytest.mark.parametrize(
    ("last", "error", "words"),
    [(8, IndexError, "out of range"), (2, IndexError, "out of range"), (255, ValueError, "at 2")],
)
def test_a_compiled_kernel_checks_its_indices_and_raises(last, error, words, monkeypatch):
    with pytest.raises(error, match=words):
        tally(bytes([3, 7, last, 3]), True, monkeypatch)
