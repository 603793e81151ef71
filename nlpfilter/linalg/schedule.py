"""The lists of indices that the loops of a fixed order work through."""

from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.assembly import Assembly
from nlpfilter.linalg.kernel import INDEX, in_bundles
from nlpfilter.linalg.symbolic import Structure

_SCALARS_IN_BUNDLE = 8
_TILES_IN_BUNDLE = 2


class Schedule(NamedTuple):
    """The index arrays of one pattern. Idle steps work on a spare last tile and last group."""

    sources: np.ndarray
    """For each entry of the factors: its first value's place in (values, diagonal, 0, 1)."""
    updates: tuple[np.ndarray, ...]
    """Scalars: bundles of (target, left, right, pivot). Tiles: row starts, and the targets."""
    substitutions: np.ndarray
    """Bundles of (row, column), and for tiles of (row, column, tile)."""
    quotients: tuple[np.ndarray, ...]
    """For scalars: the entry and the pivot whose quotient each substitution multiplies by."""
    pivots: np.ndarray
    """Where each group's diagonal is among the entries."""
    unknowns: np.ndarray
    """The unknown in each place of each group."""
    places: np.ndarray


def make_schedule(assembly: Assembly, structure: Structure) -> Schedule:
    size, spare_tile = structure.tile_size, len(structure.rows)
    pivots = np.append(structure.starts[:-1], spare_tile)[:, None] * size**2
    pivots = pivots + np.arange(size) * (size + 1)
    unknowns = np.full(pivots.size, assembly.size, np.int32)
    unknowns[structure.places] = np.arange(assembly.size)
    sources = _sources(assembly, structure, pivots.ravel())
    return Schedule(
        sources.ravel() if size == 1 else sources,
        *(_scalar_steps if size == 1 else _tile_steps)(structure),
        pivots.astype(np.int32),
        unknowns.reshape(-1, size),
        structure.places.astype(np.int32),
    )


_Steps = tuple[tuple[np.ndarray, ...], np.ndarray, tuple[np.ndarray, ...]]


def _scalar_steps(structure: Structure) -> _Steps:
    rows, columns, spare = structure.rows, structure.columns, len(structure.rows)
    pivots, entries = structure.starts[rows], np.flatnonzero(rows != columns)
    runs = [np.stack([*run, pivots[run[1]]], axis=1).astype(INDEX) for run in structure.updates()]
    ends = np.stack([rows[entries], columns[entries]], axis=1)
    return (
        (in_bundles(np.concatenate(runs), _SCALARS_IN_BUNDLE, spare),),
        in_bundles(ends, _SCALARS_IN_BUNDLE, structure.groups),
        tuple(
            in_bundles(places, _SCALARS_IN_BUNDLE, spare).astype(np.int32)
            for places in (entries, pivots[entries])
        ),
    )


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


def _sources(assembly: Assembly, structure: Structure, pivots: np.ndarray) -> np.ndarray:
    size, entries = structure.tile_size, len(assembly.whole.rows)
    rows, columns = structure.places[assembly.whole.rows], structure.places[assembly.whole.columns]
    above = np.flatnonzero(rows < columns)
    row, row_within = np.divmod(rows[above], size)
    column, column_within = np.divmod(columns[above], size)
    zero = entries + assembly.size
    sources = np.full((len(structure.rows) + 1, size, size), zero, np.int32)
    sources[structure.tile_at(row, column), row_within, column_within] = above
    # Places that hold no unknown get a pivot of 1.
    sources.ravel()[pivots] = zero + 1
    sources.ravel()[pivots[structure.places]] = entries + np.arange(assembly.size)
    return sources
