"""Answers and records as flat vectors, since each array that leaves native code has a cost."""

from typing import Any

import numpy as np

from nlpfilter.engine import Array
from nlpfilter.journal.history import SCALARS
from nlpfilter.journal.record import Record
from nlpfilter.method.state import Answer

_ANSWER_SCALARS = 6


def pack_answer(xp: Any, answer: Answer) -> Array:
    scalars = xp.array([answer.f, *answer[-5:]], float)
    return xp.concatenate([scalars, answer.x, answer.z, answer.c, answer.y])


def unpack_answer(packed: np.ndarray, n: int, m: int) -> Answer:
    f, *rest = packed[:_ANSWER_SCALARS]
    vectors = packed[_ANSWER_SCALARS:]
    x, z, c, y = vectors[:n], vectors[n : 2 * n], vectors[2 * n : 2 * n + m], vectors[2 * n + m :]
    return Answer(x, f, c, y, z, *rest)


def pack_record(xp: Any, record: Record) -> Array:
    scalars = xp.array(record[: len(SCALARS)], float)
    return xp.concatenate([scalars, record.filter.ravel(), *record[-3:]])


class RecordReader:
    def __init__(self, size: int, n: int, m: int) -> None:
        first, x = len(SCALARS), size - 2 * n - m
        ends = 0, first, x, x + n, x + n + m, size
        self._parts = [*map(slice, ends[:-1], ends[1:])]

    def __call__(self, packed: np.ndarray) -> Record:
        scalars, filter, x, y, z = self._parts
        fields = *packed[scalars].tolist(), packed[filter], packed[x], packed[y], packed[z]
        return Record._make(fields)
