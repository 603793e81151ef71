"""The fixed order's arithmetic as procedures, which native code can call. L is found row by row."""

from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.products import row_starts
from nlpfilter.linalg.sparse.qdldl_elimination import Workspace
from nlpfilter.linalg.sparse.symbolic import Ordering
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


def rows_in_order(assembly: Assembly, ordering: Ordering) -> Rows:
    """In any order, by a procedure."""
    order, parents, lengths = ordering
    size, whole, blank = assembly.size, assembly.whole, lambda length: np.empty(length, np.int64)
    column_starts, turns = np.concatenate([[0], np.cumsum(lengths)]), blank(size)
    turns[order] = np.arange(size)
    given, filled = (len(whole.rows) - size) // 2, column_starts[-1]
    parts = map(blank, (size + 1, given, given, size + 1, filled, filled))
    rows = Rows(size, order, *parts, column_starts, blank(filled))  # type: ignore[call-arg]
    starts, columns = row_starts(whole).astype(np.int64), whole.columns.astype(np.int64)
    places, ends = assembly.places.astype(np.int64), column_starts.copy()
    NATIVE[find_rows](rows, starts, columns, places, turns, parents, ends, blank(size))
    return rows


def find_rows(
    rows: Rows,
    starts: Ints,
    columns: Ints,
    places: Ints,
    turns: Ints,
    parents: Ints,
    ends: Ints,
    visitors: Ints,
) -> int:
    """A row of L has the paths in the tree from its given entries. `ends` runs down the columns."""
    given, filled = 0, 0
    for row in range(rows.size):
        rows.given_starts[row], rows.row_starts[row], visitors[row] = given, filled, row
        for entry in range(starts[rows.order[row]], starts[rows.order[row] + 1]):
            column = turns[columns[entry]]
            if column < row:
                rows.given_columns[given], rows.given_places[given] = column, places[entry]
                given += 1
                while visitors[column] != row:
                    visitors[column], rows.column_rows[ends[column]] = row, row
                    ends[column] += 1
                    column, filled = parents[column], filled + 1
    rows.given_starts[rows.size], rows.row_starts[rows.size] = given, filled
    for row in range(rows.size):
        ends[row] = rows.row_starts[row]
    for column in range(rows.size):
        for place in range(rows.column_starts[column], rows.column_starts[column + 1]):
            at = ends[rows.column_rows[place]]
            rows.row_columns[at], rows.row_places[at] = column, place
            ends[rows.column_rows[place]] = at + 1
    return 0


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


NATIVE = Library(find_rows, factor, solve)
