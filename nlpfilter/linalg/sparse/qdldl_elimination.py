"""The fixed order's arithmetic on the eager engine, by qdldl."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.libraries import qdldl, sparse
from nlpfilter.linalg.sparse.products import row_starts


class Workspace(NamedTuple):
    """qdldl's ordering and storage for one pattern."""

    matrix: Any
    solver: Any


def new_workspace(assembly: Assembly) -> Workspace:
    # qdldl's upper triangle by columns is our lower one by rows. Its AMD puts dense rows last.
    lower = assembly.lower
    arrays = assembly.dominant_values(lower), lower.pattern.columns, row_starts(lower.pattern)
    matrix = sparse.csc_matrix(arrays, shape=lower.pattern.shape)
    return Workspace(matrix, qdldl.Solver(matrix, upper=True))


class QdldlElimination:
    """Ordering costs many factorizations, so a workspace is borrowed from `spares` and returned."""

    def __init__(self, assembly: Assembly, spares: list[Workspace]) -> None:
        self._lower = assembly.lower
        try:
            self._workspace = spares.pop()
        except IndexError:
            self._workspace = new_workspace(assembly)
        weakref.finalize(self, spares.append, self._workspace)

    def factor(self, values: Array, diagonal: Array) -> tuple[Any, Scalar]:
        matrix, solver = self._workspace
        values.take(self._lower.places, out=matrix.data, mode="clip")
        matrix.data[self._lower.diagonal] = diagonal
        solver.update(matrix, upper=True)
        pivots = solver.factors()[1]
        # At a zero pivot qdldl stops without a word, and leaves the rest as it was.
        if not pivots.all():
            return None, np.int64(0)
        return solver, np.int64(np.count_nonzero(pivots < 0))

    def solve(self, factors: Any, rhs: Array) -> Array:
        return np.full(len(rhs), np.nan) if factors is None else factors.solve(rhs)
