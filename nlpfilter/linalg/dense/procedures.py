"""LAPACK's Bunch-Kaufman for native code, which reaches it without Python."""

from typing import NamedTuple

import numpy as np

from nlpfilter.native.procedures import Blas, Floats, Int32s, Ints, Library

_dsytrf, _dsytrs = Blas("dsytrf"), Blas("dsytrs")
BLOCK = 64


class Factors(NamedTuple):
    size: int
    packed: Floats
    pivots: Int32s
    work: Floats

    @classmethod
    def over(cls, matrix: np.ndarray) -> "Factors":
        """They overwrite the matrix."""
        size = len(matrix)
        return cls(size, matrix, np.zeros(size, np.int32), np.empty(BLOCK * size))


def factor(factors: Factors, negative: Ints) -> int:
    size, packed, pivots = factors.size, factors.packed, factors.pivots
    _dsytrf("L", size, packed, size, pivots, factors.work, BLOCK * size, 0)
    negative[0] = count_negative(size, packed, size + 1, pivots)
    return 0


def count_negative(size: int, diagonal: Floats, stride: int, pivots: Int32s) -> int:
    """LAPACK marks both rows of a 2 x 2 pivot, which has one eigenvalue of each sign."""
    halves = 0
    for at in range(size):
        if pivots[at] < 0:
            halves += 1
        elif diagonal[at * stride] < 0.0:
            halves += 2
    return halves // 2


def solve(factors: Factors, rhs: Floats, solution: Floats) -> int:
    size = factors.size
    for at in range(size):
        solution[at] = rhs[at]
    _dsytrs("L", size, 1, factors.packed, size, factors.pivots, solution, size, 0)
    return 0


NATIVE = Library(factor, solve)
