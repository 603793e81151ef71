"""Groups of columns, or rows, that one directional derivative can serve together."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.interface import Pattern

_REVERSE_COST = 1.5
"""A reverse sweep's cost in forward sweeps."""


class Colouring(NamedTuple):
    """Seeds, and the place of each entry among their products. Seed k is `colours == k`."""

    colours: np.ndarray
    """-1 for a line that is in no seed."""
    entries: np.ndarray
    """The entries of the pattern that these seeds give."""
    entry_colours: np.ndarray
    entry_places: np.ndarray
    """Where in its seed's product each entry lies."""

    @property
    def seeds(self) -> int:
        return int(self.colours.max(initial=-1)) + 1


def colour_jacobian(pattern: Pattern, forward: bool, reverse: bool) -> tuple[Colouring, Colouring]:
    """Colour the columns for forward mode, and the rows too long for that for reverse mode.

    The flags say which of the two modes the model allows.
    """
    rows, columns, (m, n) = pattern
    lengths = np.bincount(rows, minlength=m)
    limits = _length_limits(lengths) if forward and reverse else [n if forward else 0]
    in_long_row = lengths[rows] > min(limits, key=partial(_split_cost, pattern, lengths))
    crowded = _crowded_columns(columns[in_long_row], n)[0] & forward
    pushed = np.flatnonzero(~in_long_row | crowded[columns])
    pulled = np.flatnonzero(in_long_row & ~crowded[columns])
    shared = ~in_long_row & ~crowded[columns]
    by_column = greedy_colours(columns[shared], rows[shared], n, m)
    by_column[crowded] = by_column.max(initial=-1) + 1 + np.arange(crowded.sum())
    by_row = greedy_colours(rows[pulled], columns[pulled], m, n)
    return (
        Colouring(by_column, pushed, by_column[columns[pushed]], rows[pushed]),
        Colouring(by_row, pulled, by_row[rows[pulled]], columns[pulled]),
    )


def colour_hessian(pattern: Pattern) -> Colouring:
    """Colour the long columns apart from the rest. By symmetry they give the long rows too."""
    n = pattern.shape[0]
    below = pattern.rows != pattern.columns
    rows = np.concatenate([pattern.rows, pattern.columns[below]])
    columns = np.concatenate([pattern.columns, pattern.rows[below]])
    lengths = np.bincount(rows, minlength=n)

    def cost(limit: int) -> int:
        long = lengths > limit
        return _most_repeats(rows[~long[rows] & ~long[columns]]) + _most_repeats(
            rows[long[columns]]
        )

    long = lengths > min(_length_limits(lengths), key=cost)
    short_block = ~long[rows] & ~long[columns]
    colours = greedy_colours(columns[short_block], rows[short_block], n, n)
    apart = greedy_colours(columns[long[columns]], rows[long[columns]], n, n)
    colours[long] = colours.max(initial=-1) + 1 + apart[long]
    mirrored = long[pattern.rows]
    seeded = np.where(mirrored, pattern.rows, pattern.columns)
    places = np.where(mirrored, pattern.columns, pattern.rows)
    return Colouring(colours, np.arange(len(seeded)), colours[seeded], places)


def _length_limits(lengths: np.ndarray) -> list[int]:
    """Lengths above which a line might count as long: the greatest in each octave, and zero."""
    distinct = np.unique(lengths[lengths > 0])[::-1]
    _, firsts = np.unique(-np.log2(distinct).astype(int), return_index=True)
    return [*distinct[firsts].tolist(), 0]


def _most_repeats(indices: np.ndarray) -> int:
    return int(np.bincount(indices).max(initial=0))


def _split_cost(pattern: Pattern, lengths: np.ndarray, limit: int) -> float:
    """A lower bound on the sweeps needed if rows longer than `limit` go by reverse mode."""
    long_entries = pattern.columns[lengths[pattern.rows] > limit]
    return limit + _crowded_columns(long_entries, pattern.shape[1])[1]


def _crowded_columns(columns: np.ndarray, n: int) -> tuple[np.ndarray, float]:
    """The columns that so many long rows share that each earns a forward colour of its own.

    Also returns the cost of those colours and of the reverse colours that are still needed.
    """
    counts = np.bincount(columns, minlength=n)
    descending = np.append(np.sort(counts[counts > 0])[::-1], 0)
    costs = np.arange(len(descending)) + _REVERSE_COST * descending
    return counts > descending[costs.argmin()], float(costs.min())


def greedy_colours(lines: np.ndarray, crossings: np.ndarray, count: int, width: int) -> np.ndarray:
    """Give each line the lowest colour that no line sharing a crossing has.

    Each crossing keeps its colours as the bits of an integer, so the work is linear in the entries.
    """
    sizes = np.bincount(lines, minlength=count)
    colours = np.full(count, -1, np.int32)
    if _most_repeats(crossings) <= 1:
        colours[sizes > 0] = 0
        return colours
    ordered = np.ascontiguousarray(crossings[np.argsort(lines, kind="stable")]).data
    taken, chosen = [0] * width, []
    for start, stop in pairwise([0, *sizes[sizes > 0].cumsum().tolist()]):
        own, forbidden = ordered[start:stop], 0
        for crossing in own:
            forbidden |= taken[crossing]
        lowest_free = ~forbidden & (forbidden + 1)
        for crossing in own:
            taken[crossing] |= lowest_free
        chosen.append(lowest_free.bit_length() - 1)
    colours[sizes > 0] = chosen
    return colours
