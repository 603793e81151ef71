"""The fixed order's arithmetic in plain JAX: loops that work through lists of indices."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.lazy import deferred, jax, jnp, lax
from nlpfilter.linalg.kernel import INDEX, at, kernel, loop, put
from nlpfilter.linalg.sparse.products import IN_BOUNDS, take
from nlpfilter.linalg.sparse.schedule import Schedule

TILE = 4
"""A tile's row fills one vector register. Larger tiles measured slower."""


class Factors(NamedTuple):
    tiles: Array
    """Of U; scalars come in the stretches of the substitutions.

    A diagonal tile holds the identity less its inverse, so that every substitution subtracts.
    """
    pivots: Array


class LoopElimination:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def factor(self, values: Array, diagonal: Array) -> tuple[Factors, Scalar]:
        return factor(self._schedule, values, diagonal)

    def solve(self, factors: Factors, rhs: Array) -> Array:
        return solve(self._schedule, factors, rhs)


@deferred(lambda function: jax.jit(function))
def factor(schedule: Schedule, values: Array, diagonal: Array) -> tuple[Factors, Scalar]:
    tiles = take(values, schedule.sources.ravel())
    # Places that hold no unknown get a pivot of 1.
    diagonal = _seated(schedule, diagonal, 1.0)
    tiles = tiles.at[schedule.pivots].set(diagonal, **IN_BOUNDS).reshape(schedule.sources.shape)
    if tiles.ndim == 1:
        entries = _eliminate_scalars(tiles, *schedule.updates)
        entry, pivot = (take(entries, places) for places in schedule.quotients)
        factors = Factors(entry / pivot, take(entries, schedule.pivots))
    else:
        blank = Factors(jnp.zeros_like(tiles), jnp.ones(schedule.pivots.shape))
        factors = _eliminate_tiles(tiles, blank, *schedule.updates)
    return factors, jnp.sum(factors.pivots < 0, dtype=np.float64).astype(np.int64)


@deferred(lambda function: jax.jit(function))
def solve(schedule: Schedule, factors: Factors, rhs: Array) -> Array:
    vector = _seated(schedule, rhs, 0.0)
    vector = _forward(vector, factors.tiles, schedule.substitutions)
    vector = _backward(vector / factors.pivots, factors.tiles, schedule.substitutions)
    return take(vector.ravel(), schedule.places)


def _seated(schedule: Schedule, vector: Array, filling: float) -> Array:
    return vector.at[schedule.unknowns].get(
        mode="fill", fill_value=filling, wrap_negative_indices=False
    )


@kernel
def _eliminate_scalars(entries: Array, updates: Array) -> Array:
    def update(turn: Scalar, entries: Array) -> Array:
        for target, left, right, pivot in at(updates, turn):
            loss = at(entries, left) / at(entries, pivot) * at(entries, right)
            entries = put(entries, target, at(entries, target) - loss)
        return entries

    return loop(0, len(updates), update, entries)


class _Progress(NamedTuple):
    # XLA would copy a buffer that one step both reads a tile from and overwrites with another.
    remainder: Array
    factors: Factors
    updates_done: Scalar


@kernel
def _eliminate_tiles(tiles: Array, blank: Factors, starts: Array, targets: Array) -> Factors:
    one = INDEX(1)

    def eliminate_row(row: Scalar, progress: _Progress) -> _Progress:
        remainder, (upper, pivots), done = progress
        diagonal = at(starts, row)
        inverse, row_pivots = _invert_tile(at(remainder, diagonal))

        def use_tile(right: Scalar, state: tuple[Array, Array, Scalar]) -> tuple[Array, ...]:
            remainder, upper, done = state
            reduced = _transpose_times(inverse, at(remainder, right))
            upper = put(upper, right, reduced / row_pivots[:, None])
            shift = done - diagonal - one

            def update(left: Scalar, remainder: Array) -> Array:
                target = at(targets, left + shift)
                loss = _transpose_times(at(upper, left), reduced)
                return put(remainder, target, at(remainder, target) - loss)

            remainder = loop(diagonal + one, right + one, update, remainder)
            return remainder, upper, done + right - diagonal

        upper = put(upper, diagonal, np.eye(TILE) - inverse)
        state = remainder, upper, done
        remainder, upper, done = loop(diagonal + one, at(starts, row + one), use_tile, state)
        return _Progress(remainder, Factors(upper, put(pivots, row, row_pivots)), done)

    return loop(0, len(starts) - 1, eliminate_row, _Progress(tiles, blank, INDEX(0))).factors


# As a kernel it reads its tile once. Fused, it would read again, from a copy of the whole buffer.
@kernel
def _invert_tile(tile: Array) -> tuple[Array, Array]:
    """From the upper triangle of U' D U: the inverse of U, and the diagonal of D."""
    inverse, pivots = jnp.eye(TILE), []
    for k in range(TILE):
        pivots.append(tile[k, k])
        if k < TILE - 1:
            weights = jnp.where(np.arange(TILE) > k, tile[k] / tile[k, k], 0.0)
            tile = tile - weights[:, None] * tile[k]
            inverse = inverse - inverse[:, k, None] * weights
    return inverse, jnp.stack(pivots)


def _transpose_times(left: Array, right: Array) -> Array:
    # Written out, it stays in registers; `@` would be a loop.
    first, *others = (left[k][:, None] * right[k] for k in range(TILE))
    return sum(others, first)


@kernel
def _forward(vector: Array, tiles: Array, steps: Array) -> Array:
    def by_scalars(turn: Scalar, vector: Array) -> Array:
        step = at(steps, turn)
        known = at(vector, step[0])

        # Written out, these updates would each make XLA copy the vector.
        def subtract(vector: Array, entry: tuple[Scalar, Scalar]) -> tuple[Array, None]:
            column, quotient = entry
            return put(vector, column, at(vector, column) - quotient * known), None

        return lax.scan(subtract, vector, (step[1:], at(tiles, turn)))[0]

    def by_tiles(turn: Scalar, vector: Array) -> Array:
        for row, column, tile in at(steps, turn):
            vector = _subtract(vector, column, at(tiles, tile), at(vector, row))
        return vector

    return loop(0, len(steps), by_scalars if tiles.ndim == 2 else by_tiles, vector)


@kernel
def _backward(vector: Array, tiles: Array, steps: Array) -> Array:
    last = INDEX(len(steps) - 1)

    def by_scalars(turn: Scalar, vector: Array) -> Array:
        row, *columns = at(steps, last - turn)
        unknown = at(vector, row)
        # The nearest column was found last, so it comes last.
        for column, quotient in [*zip(columns, at(tiles, last - turn), strict=True)][::-1]:
            unknown -= quotient * at(vector, column)
        return put(vector, row, unknown)

    def by_tiles(turn: Scalar, vector: Array) -> Array:
        for row, column, tile in [*at(steps, last - turn)][::-1]:
            vector = _subtract(vector, row, at(tiles, tile).T, at(vector, column))
        return vector

    return loop(0, len(steps), by_scalars if tiles.ndim == 2 else by_tiles, vector)


def _subtract(vector: Array, target: Scalar, tile: Array, known: Array) -> Array:
    first, *others = (tile[i] * known[i] for i in range(TILE))
    return put(vector, target, at(vector, target) - sum(others, first))
