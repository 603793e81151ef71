"""The lists of indices that the loops of a fixed order work through."""

from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.kernel import INDEX
from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.symbolic import Structure

_ROWS_IN_TURN = 64
_WIDTHS, _WIDTHS_OF_UPDATES = (1, 2, 3, 4, 5, 6, 8), (1, 2, 3, 4)
_COST_OF_A_STEP, _COST_OF_AN_UPDATE = 2, 1
"""Of a turn of each loop, in entries."""
_SPARES = 16
"""Idle updates take these entries in turn, so that none waits for the one before."""


class ScalarSchedule(NamedTuple):
    """The entries of U, then a zero and some spares. Vectors stay in the unknowns' own order."""

    sources: np.ndarray
    """For each entry: its place among the values, but for the diagonal."""
    pivots: np.ndarray
    """Where each unknown's pivot is among the entries."""
    updates: np.ndarray
    """A pivot, an entry of its row, the first of a stretch of that row, and the targets."""
    substitutions: np.ndarray
    """A row and some of its columns."""
    entries: np.ndarray
    """Those that each substitution multiplies by, one column after another."""


class TileSchedule(NamedTuple):
    """Idle steps work on a last tile of zeros, and on a spare last group."""

    sources: np.ndarray
    pivots: np.ndarray
    """Where each group's diagonal is among the entries."""
    starts: np.ndarray
    targets: np.ndarray
    substitutions: np.ndarray
    """Pairs of a group and a tile: the row with its diagonal, and then some of its columns."""
    unknowns: np.ndarray
    """The unknown in each place of each group, or one more than the last for none."""
    places: np.ndarray


class LuSchedule(NamedTuple):
    """L has the pattern of U', so one list of steps serves both."""

    symmetric: ScalarSchedule
    sources: np.ndarray
    """For the entries of U, and then of L': the place among the values, or one past their end."""


Schedule = ScalarSchedule | TileSchedule


def make_schedule(assembly: Assembly, structure: Structure) -> Schedule:
    return (_for_scalars if structure.tile_size == 1 else _for_tiles)(assembly, structure)


def make_lu_schedule(assembly: Assembly, whole: Pattern) -> LuSchedule:
    """`assembly` has the pattern of the matrix plus its transpose."""
    structure = Structure(assembly.whole, np.arange(assembly.size), 1)
    symmetric = _for_scalars(assembly, structure)
    rows, columns = structure.places[whole.rows], structure.places[whole.columns]
    entries = structure.tile_at(np.minimum(rows, columns), np.maximum(rows, columns))
    sources = np.full((2, len(symmetric.sources)), len(rows), np.int32)
    sources[(rows > columns).astype(int), entries] = np.arange(len(rows))
    return LuSchedule(symmetric, sources)


def _for_scalars(assembly: Assembly, structure: Structure) -> ScalarSchedule:
    # The last row is empty. Its idle step keeps the list from being so.
    rows, entries = _stretches(structure, np.append(structure.lengths[:-1], 1))
    # An idle place multiplies the row's own unknown by zero.
    is_real = entries < len(structure.rows)
    columns = np.where(is_real, structure.columns.take(entries, mode="clip"), rows)
    return ScalarSchedule(
        _sources(assembly, structure, 1 + _SPARES).ravel(),
        structure.starts[structure.places].astype(np.int32),
        _scalar_updates(structure),
        np.argsort(structure.places).astype(INDEX)[np.hstack([rows, columns])],
        np.ascontiguousarray(entries.T, np.int32),
    )


def _scalar_updates(structure: Structure) -> np.ndarray:
    pivots, first_spare = structure.starts[structure.rows], len(structure.rows) + 1
    counts = np.arange(len(pivots)) - pivots
    width = _best_width(counts, _WIDTHS_OF_UPDATES, _COST_OF_AN_UPDATE)
    # A loop cannot index an empty array, so the last step is idle.
    steps = np.empty((np.sum(-(-counts // width)) + 1, 3 + width), INDEX)
    steps[:] = first_spare + np.arange(len(steps), dtype=INDEX)[:, None] % _SPARES
    steps[-1], done = first_spare, 0
    for target, left, right in structure.updates():
        within = (left - pivots[left] - 1) % width
        step, opens = done + np.cumsum(within == 0) - 1, within == 0
        steps[step[opens], :3] = np.stack([pivots[left], right, left], axis=1)[opens]
        steps[step, 3 + within] = target
        done += int(opens.sum())
    return steps


def _for_tiles(assembly: Assembly, structure: Structure) -> TileSchedule:
    size, zeros = structure.tile_size, len(structure.rows)
    pivots = np.append(structure.starts[:-1], zeros)[:, None] * size**2
    pivots = pivots + np.arange(size) * (size + 1)
    unknowns = np.full(pivots.size, assembly.size, np.int32)
    unknowns[structure.places] = np.arange(assembly.size)
    rows, tiles = _stretches(structure, np.maximum(structure.lengths, 1))
    opens = np.zeros(rows.shape, bool)
    opens[np.unique(rows, return_index=True)[1]] = True
    groups = np.hstack([rows, np.append(structure.columns, structure.groups)[tiles]])
    tiles = np.hstack([np.where(opens, structure.starts[rows], zeros), tiles])
    targets = [run[0].astype(INDEX) for run in structure.updates()]
    return TileSchedule(
        _sources(assembly, structure, 1),
        pivots.astype(np.int32),
        structure.starts.astype(INDEX),
        # A loop cannot index an empty array, even if it takes no turn.
        np.concatenate([*targets, np.zeros(1, INDEX)]),
        np.stack([groups, tiles], axis=2).astype(INDEX),
        unknowns.reshape(-1, size),
        structure.places.astype(np.int32),
    )


def _best_width(lengths: np.ndarray, widths: tuple[int, ...], overhead: int) -> int:
    return min(widths, key=lambda width: np.sum(-(-lengths // width)) * (width + overhead))


def _stretches(structure: Structure, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut rows of these lengths to one width. Give each stretch's row, and its entries."""
    width = _best_width(lengths, _WIDTHS, _COST_OF_A_STEP)
    counts = -(-lengths // width)
    rows = np.repeat(np.arange(len(lengths)), counts)
    ranks = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    # Steps that follow each other should not wait for each other, so they come from different rows.
    order = np.lexsort((ranks, rows // _ROWS_IN_TURN, structure.levels[rows]))
    rows, within = rows[order, None], width * ranks[order, None] + np.arange(width)
    is_real = within < structure.lengths[rows]
    return rows, np.where(is_real, structure.starts[rows] + 1 + within, len(structure.rows))


def _sources(assembly: Assembly, structure: Structure, extra: int) -> np.ndarray:
    size, places = structure.tile_size, structure.places.astype(np.int32)
    rows, columns = places[assembly.whole.rows], places[assembly.whole.columns]
    above = rows < columns
    row, row_within = np.divmod(rows[above], size)
    column, column_within = np.divmod(columns[above], size)
    sources = np.full((len(structure.rows) + extra, size, size), assembly.zero, np.int32)
    sources[structure.tile_at(row, column), row_within, column_within] = assembly.places[above]
    return sources
