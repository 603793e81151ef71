"""A sparse pattern cut into a few regular arrays, whose products are loops of a fixed length."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import row_starts

_MOST_SLABS, _MOST_KINDS_OF_BLOCK = 8, 4
_WORTH_A_SLAB = 0.05
"""The share of the work that one more slab must save."""
_COST_OF_SORTING = 1.5
"""Of putting a row's sums back in their place, in entries."""
_LONGEST_WRITTEN_OUT = 8
_NARROWEST_BLOCK = 6


class Slab(NamedTuple):
    places: np.ndarray
    """Of its entries among the values."""
    columns: np.ndarray
    """They broadcast against the places."""
    axis: int
    """The one that runs along a row. It is the first if the rows are short."""


class Layer(NamedTuple):
    """Slabs that share no row."""

    slabs: list[Slab]
    order: np.ndarray | None
    """Where each row is among theirs, or one more than the last. None if they are in order."""


def padded_slabs(pattern: Pattern, places: np.ndarray, zero: int) -> Layer:
    """Rows of about one length are padded to it with the value at `zero`."""
    starts = row_starts(pattern)
    lengths = np.diff(starts)
    by_length = np.argsort(lengths, kind="stable")
    (work, cuts), (sorted_work, sorted_cuts) = _cuts(lengths), _cuts(lengths[by_length])
    rows, order = np.arange(len(lengths)), None
    if sorted_work + _COST_OF_SORTING * len(lengths) < work:
        rows, cuts, order = by_length, sorted_cuts, np.argsort(by_length).astype(np.int32)
    slabs = []
    for own in np.split(rows, cuts[1:-1]):
        within = np.arange(lengths[own].max(), dtype=np.int32)[:, None]
        is_real = within < lengths[own]
        entries = np.where(is_real, starts[own] + within, 0)
        arrays = (
            np.where(is_real, places[entries], zero),
            np.where(is_real, pattern.columns[entries], own),
        )
        is_long = len(within) > _LONGEST_WRITTEN_OUT
        found = [np.ascontiguousarray(a.T if is_long else a, np.int32) for a in arrays]
        slabs.append(Slab(found[0], found[1], int(is_long)))
    return Layer(slabs, order)


def _cuts(lengths: np.ndarray) -> tuple[int, list[int]]:
    """The padded entries, and the ends of the slabs. Each cut saves the most that one can."""

    def best_cut(start: int, stop: int) -> tuple[int, int]:
        own, before = lengths[start:stop], np.arange(stop - start)
        padded = np.maximum.accumulate(own[::-1])[::-1] * (len(own) - before)
        padded[1:] += np.maximum.accumulate(own[:-1]) * before[1:]
        return int(padded[0] - padded.min()), start + int(padded.argmin())

    cuts, work = [0, len(lengths)], int(lengths.max()) * len(lengths)
    while len(cuts) <= _MOST_SLABS:
        saving, cut = max(best_cut(*span) for span in pairwise(cuts))
        if saving <= _WORTH_A_SLAB * (work + len(lengths)):
            break
        cuts, work = sorted([*cuts, cut]), work - saving
    return work, cuts


def dense_blocks(pattern: Pattern, places: np.ndarray) -> tuple[Layer, np.ndarray]:
    """Adjacent rows that share columns, as those of a stage do, and the entries that they cover."""
    (rows, columns, (height, width)), lengths = pattern, np.diff(row_starts(pattern))
    covered, slabs, order, done = np.zeros(len(rows), bool), [], np.full(height, -1, np.int32), 0
    entries = np.flatnonzero((lengths > _NARROWEST_BLOCK)[rows])
    if len(entries) <= _WORTH_A_SLAB * len(rows):
        return Layer([], None), covered
    entries = entries[np.argsort(columns[entries], kind="stable")]
    rows, columns = rows[entries], columns[entries]
    goes_on = (np.diff(rows) == 1) & (np.diff(columns) == 0)
    shared = np.bincount(rows[1:][goes_on], minlength=height)
    # Each row joins the run of the one before if they have most of their columns in common.
    runs = np.cumsum((2 * shared <= lengths) | (shared < _NARROWEST_BLOCK)) - 1
    heights = np.bincount(runs)
    _, strip, counts = np.unique(
        runs[rows] * width + columns, return_inverse=True, return_counts=True
    )
    full = np.flatnonzero((counts[strip] == heights[runs[rows]]) & (counts[strip] > 1))
    full = full[np.argsort(strip[full], kind="stable")]
    owners = runs[rows[full]]
    shapes = np.stack([np.bincount(owners, minlength=len(heights)) // heights, heights], axis=1)
    shapes, kinds = np.unique(shapes, axis=0, return_inverse=True)
    sizes = np.bincount(kinds[owners], minlength=len(shapes)) * (shapes[:, 0] >= _NARROWEST_BLOCK)
    for kind in np.argsort(-sizes, kind="stable")[:_MOST_KINDS_OF_BLOCK]:
        if sizes[kind] > _WORTH_A_SLAB * len(covered):
            own = full[kinds[owners] == kind].reshape(-1, *shapes[kind])
            slabs.append(Slab(places[entries[own]], columns[own[:, :, :1]], 1))
            covered[entries[own]], members = True, rows[own[:, 0]].ravel()
            order[members], done = done + np.arange(len(members)), done + len(members)
    return Layer(slabs, np.where(order < 0, done, order).astype(np.int32)), covered
