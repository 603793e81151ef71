"""From blocks of rows in several kinds of cone, in any order, to a `ConeProblem`."""

from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.conic.problem import ConeProblem


class Kind(IntEnum):
    FREE = 0
    ZERO = 1
    NONNEGATIVE = 2
    NONPOSITIVE = 3
    CONE = 4
    ROTATED = 5
    """{(a, b, v): |v|^2 <= 2ab, and a, b >= 0}."""


def from_blocks(
    c: Any, matrix: Any, constants: np.ndarray, kinds: Any, sizes: Any, **keywords: Any
) -> ConeProblem:
    """Each block of `matrix @ x + constants` lies in its cone. Those of a kind keep their order."""
    kinds, sizes = np.asarray(kinds, np.int64), np.asarray(sizes, np.int64)
    of_rows, count = np.repeat(kinds, sizes), len(constants)
    # A turn by 45 degrees takes a rotated cone to a plain one.
    firsts, half = (np.cumsum(sizes) - sizes)[kinds == Kind.ROTATED], np.sqrt(0.5)
    own = np.where(of_rows == Kind.NONPOSITIVE, -1.0, 1.0)
    own[firsts], own[firsts + 1] = half, -half
    rows, columns = (np.r_[:count, a, b] for a, b in ((firsts, firsts + 1), (firsts + 1, firsts)))
    turn = sparse.csr_array((np.r_[own, [half] * 2 * len(firsts)], (rows, columns)), (count, count))
    lines = np.flatnonzero((of_rows == Kind.NONNEGATIVE) | (of_rows == Kind.NONPOSITIVE))
    equal = turn[np.flatnonzero(of_rows == Kind.ZERO)]
    inside = turn[np.append(lines, np.flatnonzero(of_rows >= Kind.CONE))]
    return ConeProblem(
        c,
        -(inside @ matrix),
        inside @ constants,
        linear=len(lines),
        cones=sizes[kinds >= Kind.CONE],
        A=equal @ matrix,
        b=0.0 - equal @ constants,
        **keywords,
    )
