"""The lists of indices that the loops of a fixed order work through."""

from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.kernel import INDEX, in_bundles
from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.symbolic import Structure

_SCALARS_IN_BUNDLE = 8
_TILES_IN_BUNDLE = 2
_ROWS_IN_TURN = 64
_WIDTHS = 1, 2, 3, 4, 6, 8
_COST_OF_A_STEP = 2
"""In entries."""


class Schedule(NamedTuple):
    """The index arrays of one pattern. Idle steps work on a spare last tile and last group.

    Scalars have a zero after their spare entry.
    """

    sources: np.ndarray
    """For each entry of the factors: its place among the values, but for the diagonal."""
    updates: tuple[np.ndarray, ...]
    """Scalars: bundles of (target, left, right, pivot). Tiles: row starts, and the targets."""
    substitutions: np.ndarray
    """Scalars: a row and some of its columns. Tiles: bundles of (row, column, tile)."""
    quotients: tuple[np.ndarray, ...]
    """For scalars: the entries and the pivot whose quotients each substitution multiplies by."""
    pivots: np.ndarray
    """Where each group's diagonal is among the entries."""
    unknowns: np.ndarray
    """The unknown in each place of each group, or one more than the last for none."""
    places: np.ndarray


def make_schedule(assembly: Assembly, structure: Structure) -> Schedule:
    size, spare_tile = structure.tile_size, len(structure.rows)
    pivots = np.append(structure.starts[:-1], spare_tile)[:, None] * size**2
    pivots = pivots + np.arange(size) * (size + 1)
    unknowns = np.full(pivots.size, assembly.size, np.int32)
    unknowns[structure.places] = np.arange(assembly.size)
    sources = _sources(assembly, structure)
    return Schedule(
        np.append(sources, np.int32(assembly.zero)) if size == 1 else sources,
        *(_scalar_steps if size == 1 else _tile_steps)(structure),
        pivots.astype(np.int32),
        unknowns.reshape(-1, size),
        structure.places.astype(np.int32),
    )


_Steps = tuple[tuple[np.ndarray, ...], np.ndarray, tuple[np.ndarray, ...]]


def _scalar_steps(structure: Structure) -> _Steps:
    pivots, spare = structure.starts[structure.rows], len(structure.rows)
    runs = [np.stack([*run, pivots[run[1]]], axis=1).astype(INDEX) for run in structure.updates()]
    rows, entries = _stretches(structure)
    # An idle place multiplies the row's own unknown by zero.
    columns = np.where(entries > spare, rows, structure.columns.take(entries, mode="clip"))
    return (
        (in_bundles(np.concatenate(runs), _SCALARS_IN_BUNDLE, spare),),
        np.hstack([rows, columns]).astype(INDEX),
        (entries.astype(np.int32), structure.starts[rows].astype(np.int32)),
    )


def _stretches(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Cut the rows of U to one width. Give each stretch's row, and its entries."""
    lengths, spare = np.append(structure.lengths, 1), len(structure.rows)
    width = min(_WIDTHS, key=lambda width: np.sum(-(-lengths // width)) * (width + _COST_OF_A_STEP))
    counts = -(-lengths // width)
    rows = np.repeat(np.arange(len(lengths)), counts)
    ranks = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    # Steps that follow each other should not wait for each other, so they come from different rows.
    levels = np.append(structure.levels, structure.groups)
    order = np.lexsort((ranks, rows // _ROWS_IN_TURN, levels[rows]))
    rows, within = rows[order, None], width * ranks[order, None] + np.arange(width)
    is_real = within < np.append(structure.lengths, 0)[rows]
    return rows, np.where(is_real, structure.starts[rows] + 1 + within, spare + 1)


def _tile_steps(structure: Structure) -> _Steps:
    spare, groups = len(structure.rows), structure.groups
    targets = [run[0].astype(INDEX) for run in structure.updates()]
    steps = np.stack([structure.rows, structure.columns, np.arange(spare)], axis=1)
    return (
        # A loop cannot index an empty array, even if it takes no turn.
        (structure.starts.astype(INDEX), np.concatenate([*targets, np.zeros(1, INDEX)])),
        in_bundles(steps, _TILES_IN_BUNDLE, (groups, groups, spare)),
        (),
    )


def _sources(assembly: Assembly, structure: Structure) -> np.ndarray:
    size = structure.tile_size
    rows, columns = structure.places[assembly.whole.rows], structure.places[assembly.whole.columns]
    above = np.flatnonzero(rows < columns)
    row, row_within = np.divmod(rows[above], size)
    column, column_within = np.divmod(columns[above], size)
    sources = np.full((len(structure.rows) + 1, size, size), assembly.zero, np.int32)
    sources[structure.tile_at(row, column), row_within, column_within] = assembly.places[above]
    return sources
