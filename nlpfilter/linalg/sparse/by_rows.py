"""The fixed order's arithmetic as procedures, which native code can call. L is found row by row."""

from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.products import row_starts
from nlpfilter.linalg.sparse.qdldl_elimination import Workspace
from nlpfilter.native.procedures import Floats, Ints, Library


class Rows(NamedTuple):
    """The matrix and L, with the unknowns numbered in the order of their elimination."""

    size: int
    order: Ints
    given_starts: Ints
    given_columns: Ints
    given_places: Ints
    """Of the matrix left of its diagonal, among `Assembly.values`."""
    row_starts: Ints
    row_columns: Ints
    row_places: Ints
    """Where each entry of a row of L is, among those of its columns."""
    column_starts: Ints
    column_rows: Ints


class Numbers(NamedTuple):
    lower: Floats
    inverse_pivots: Floats
    work: Floats

    @classmethod
    def blank(cls, rows: Rows) -> "Numbers":
        return cls(np.empty(len(rows.column_rows)), np.empty(rows.size), np.empty(rows.size))


def rows_of(assembly: Assembly, workspace: Workspace) -> Rows:
    """In the order that qdldl has chosen."""
    lower, _, order = workspace.solver.factors()
    whole, size = assembly.whole, assembly.size
    turns = np.empty(size, np.int64)
    turns[order] = np.arange(size)
    rows, columns = turns[whole.rows], turns[whole.columns]
    kept = np.flatnonzero(columns < rows)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    given = row_starts(whole._replace(rows=rows[kept])), columns[kept], assembly.places[kept]
    lower.sort_indices()
    lower.data = np.arange(lower.nnz)
    by_rows = lower.tocsr()
    parts = (
        order,
        *given,
        by_rows.indptr,
        by_rows.indices,
        by_rows.data,
        lower.indptr,
        lower.indices,
    )
    return Rows(size, *(np.ascontiguousarray(part, np.int64) for part in parts))


def factor(rows: Rows, numbers: Numbers, values: Floats, diagonal: Floats, negative: Ints) -> int:
    """Each row of L D solves a triangular system with the rows before it."""
    work, lower = numbers.work, numbers.lower
    negative[0] = 0
    for row in range(rows.size):
        work[row] = 0.0
        for at in range(rows.given_starts[row], rows.given_starts[row + 1]):
            work[rows.given_columns[at]] = values[rows.given_places[at]]
        pivot = diagonal[rows.order[row]]
        for at in range(rows.row_starts[row], rows.row_starts[row + 1]):
            column, place = rows.row_columns[at], rows.row_places[at]
            entry = work[column]
            work[column] = 0.0
            for above in range(rows.column_starts[column], place):
                work[rows.column_rows[above]] -= lower[above] * entry
            quotient = entry * numbers.inverse_pivots[column]
            lower[place] = quotient
            pivot -= quotient * entry
        numbers.inverse_pivots[row] = 1.0 / pivot
        if pivot < 0.0:
            negative[0] += 1
    return 0


def solve(rows: Rows, numbers: Numbers, rhs: Floats, solution: Floats) -> int:
    work, lower = numbers.work, numbers.lower
    for row in range(rows.size):
        work[row] = rhs[rows.order[row]]
    for column in range(rows.size):
        known = work[column]
        for at in range(rows.column_starts[column], rows.column_starts[column + 1]):
            work[rows.column_rows[at]] -= lower[at] * known
    for turn in range(rows.size):
        column = rows.size - 1 - turn
        unknown = work[column] * numbers.inverse_pivots[column]
        # The nearest row was found last, so it comes last.
        first, last = rows.column_starts[column], rows.column_starts[column + 1] - 1
        for step in range(last + 1 - first):
            unknown -= lower[last - step] * work[rows.column_rows[last - step]]
        work[column] = unknown
        solution[rows.order[column]] = unknown
    return 0


NATIVE = Library(factor, solve)
