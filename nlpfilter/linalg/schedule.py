"""The lists of indices that the loops of a fixed order work through."""

from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.assembly import Assembly
from nlpfilter.linalg.kernel import INDEX, in_bundles
from nlpfilter.linalg.symbolic import Structure

_SCALARS_IN_BUNDLE = 8


class Schedule(NamedTuple):
    """The index arrays of one pattern. The last tile and the last group are scratch space."""

    sources: np.ndarray
    """For each entry of each tile: its place in (values, diagonal, 0, 1)."""
    updates: tuple[np.ndarray, ...]
    """Scalars: bundles of (target, left, right, pivot). Tiles: row starts, and the targets."""
    pivots: np.ndarray
    """Where each group's diagonal is among the entries."""
    substitutions: np.ndarray
    """Bundles of (tile, row, column)."""
    unknowns: np.ndarray
    """The unknown in each place of each group."""
    places: np.ndarray


def make_schedule(assembly: Assembly, structure: Structure) -> Schedule:
    size, tiles, groups = structure.tile_size, len(structure.rows), structure.groups
    steps = np.stack([np.arange(tiles), structure.rows, structure.columns], axis=1)
    diagonals = structure.starts[:-1]
    updates: tuple[np.ndarray, ...]
    if size == 1:
        runs = [
            np.stack([*run, diagonals[structure.rows[run[1]]]], axis=1).astype(INDEX)
            for run in structure.updates()
        ]
        updates = (in_bundles(np.concatenate(runs), _SCALARS_IN_BUNDLE, tiles),)
        steps = steps[structure.rows != structure.columns]
    else:
        targets = [run[0].astype(INDEX) for run in structure.updates()]
        updates = structure.starts.astype(INDEX), np.concatenate([*targets, np.zeros(1, INDEX)])
    unknowns = np.full((groups + 1) * size, assembly.size, np.int32)
    unknowns[structure.places] = np.arange(assembly.size)
    on_diagonal = diagonals[:, None] * size**2 + np.arange(size) * (size + 1)
    return Schedule(
        _sources(assembly, structure, on_diagonal.ravel()),
        updates,
        np.append(on_diagonal, np.full(size, tiles * size**2)).astype(np.int32).reshape(-1, size),
        in_bundles(steps, _SCALARS_IN_BUNDLE if size == 1 else 2, (tiles, groups, groups)),
        unknowns.reshape(-1, size),
        structure.places.astype(np.int32),
    )


def _sources(assembly: Assembly, structure: Structure, on_diagonal: np.ndarray) -> np.ndarray:
    size, entries = structure.tile_size, len(assembly.whole.rows)
    rows, columns = structure.places[assembly.whole.rows], structure.places[assembly.whole.columns]
    above = np.flatnonzero(rows < columns)
    (row, row_within), (column, column_within) = (
        divmod(rows[above], size),
        divmod(columns[above], size),
    )
    zero = entries + assembly.size
    sources = np.full((len(structure.rows) + 1, size, size), zero, np.int32)
    sources[structure.tile_at(row, column), row_within, column_within] = above
    # Empty places in a group, and the scratch space, get a pivot of 1.
    sources[-1] = sources.ravel()[on_diagonal] = zero + 1
    sources.ravel()[on_diagonal[structure.places]] = entries + np.arange(assembly.size)
    return sources
