"""The fixed order's arithmetic in plain JAX: loops that work through lists of indices."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.lazy import deferred, jax, jnp, lax
from nlpfilter.linalg.kernel import INDEX, at, kernel, loop, put
from nlpfilter.linalg.sparse.products import IN_BOUNDS, take
from nlpfilter.linalg.sparse.schedule import LuSchedule, ScalarSchedule, Schedule, TileSchedule

TILE = 4
"""A tile's row fills one vector register. Larger tiles measured slower."""
_CANCELLED, _IN_ITS_PLACE = 1e-14, 1e-7
"""A pivot of an equilibrated LU that round-off has wiped out, and what stands in for it."""


class Factors(NamedTuple):
    upper: Array
    """The tiles of U, or its scalars in the stretches of the substitutions.

    A diagonal tile holds its inverse.
    """
    inverse_pivots: Array


class LoopElimination:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def factor(self, values: Array, diagonal: Array) -> tuple[Factors, Scalar]:
        return factor(self._schedule, values, diagonal)

    def solve(self, factors: Factors, rhs: Array) -> Array:
        return solve(self._schedule, factors, rhs)


@deferred(lambda function: jax.jit(function))
def factor(schedule: Schedule, values: Array, diagonal: Array) -> tuple[Factors, Scalar]:
    entries = take(values, schedule.sources.ravel())
    if isinstance(schedule, ScalarSchedule):
        entries = entries.at[schedule.pivots].set(diagonal, **IN_BOUNDS)
        entries = _eliminate_scalars(entries, schedule.updates)
        inverses = 1 / take(entries, schedule.pivots)
        factors = Factors(_in_stretches(schedule, entries, inverses), inverses)
    else:
        # Places that hold no unknown get a pivot of 1.
        entries = entries.at[schedule.pivots].set(_seated(schedule, diagonal, 1.0), **IN_BOUNDS)
        tiles = entries.reshape(schedule.sources.shape)
        blank = Factors(jnp.zeros_like(tiles), jnp.ones(schedule.pivots.shape))
        factors = _eliminate_tiles(tiles, blank, schedule.starts, schedule.targets)
    return factors, count_negative(factors.inverse_pivots)


def count_negative(pivots: Array) -> Scalar:
    return jnp.sum(pivots < 0, dtype=np.float64).astype(np.int64)


@deferred(lambda function: jax.jit(function))
def solve(schedule: Schedule, factors: Factors, rhs: Array) -> Array:
    steps, (upper, inverse_pivots) = schedule.substitutions, factors
    if isinstance(schedule, ScalarSchedule):
        return _scalars_back(_scalars_forth(rhs, upper, steps) * inverse_pivots, upper, steps)
    vector = _tiles_forth(_seated(schedule, rhs, 0.0)[:, None], upper, steps)
    vector = _tiles_back(
        (vector.ravel() * inverse_pivots.ravel()).reshape(vector.shape), upper, steps
    )
    return take(vector.ravel(), schedule.places)


def factor_lu(schedule: LuSchedule, values: Array, diagonal: Array) -> tuple[Array, Factors]:
    """L' in the stretches of the substitutions, and the rest as for a symmetric matrix."""
    steps = schedule.symmetric
    halves = (take(values, sources) for sources in schedule.sources)
    upper, lower = (half.at[steps.pivots].set(diagonal, **IN_BOUNDS) for half in halves)
    upper, lower = _eliminate_both(upper, lower, steps.updates)
    inverses = 1 / _not_zero(take(upper, steps.pivots))
    upper, lower = (_in_stretches(steps, half, inverses) for half in (upper, lower))
    return lower, Factors(upper, inverses)


def solve_lu(schedule: ScalarSchedule, factors: tuple[Array, Factors], rhs: Array) -> Array:
    steps, (lower, (upper, inverse_pivots)) = schedule.substitutions, factors
    return _scalars_back(_scalars_forth(rhs, lower, steps) * inverse_pivots, upper, steps)


def _not_zero(pivots: Array) -> Array:
    return jnp.where(abs(pivots) < _CANCELLED, _IN_ITS_PLACE, pivots)


def _in_stretches(schedule: ScalarSchedule, entries: Array, inverse_pivots: Array) -> Array:
    of_rows = take(inverse_pivots, schedule.substitutions[:, 0])
    return jnp.stack([take(entries, places) * of_rows for places in schedule.entries])


def _seated(schedule: TileSchedule, vector: Array, filling: float) -> Array:
    return take(jnp.append(vector, filling), schedule.unknowns.ravel()).reshape(-1, TILE)


def _subtract(vector: Array, places: Array, losses: Array) -> Array:
    # Written out, these updates would each make XLA copy the vector.
    def subtract(vector: Array, pair: tuple[Scalar, Scalar]) -> tuple[Array, None]:
        return put(vector, pair[0], at(vector, pair[0]) - pair[1]), None

    return lax.scan(subtract, vector, (places, losses))[0]


def _losses(step: Array, of_lefts: Array, of_right: Array, pivot: Scalar) -> Array:
    right, first = step[1:3]
    lefts = lax.dynamic_slice(of_lefts, [first], step[3:].shape, allow_negative_indices=False)
    return lefts * (at(of_right, right) / pivot)


@kernel
def _eliminate_scalars(entries: Array, updates: Array) -> Array:
    def update(turn: Scalar, entries: Array) -> Array:
        step = at(updates, turn)
        return _subtract(entries, step[3:], _losses(step, entries, entries, at(entries, step[0])))

    return loop(0, len(updates), update, entries)


@kernel
def _eliminate_both(upper: Array, lower: Array, updates: Array) -> tuple[Array, Array]:
    def update(turn: Scalar, halves: tuple[Array, Array]) -> tuple[Array, Array]:
        step, (upper, lower) = at(updates, turn), halves
        pivot = _not_zero(at(upper, step[0]))
        above, below = _losses(step, lower, upper, pivot), _losses(step, upper, lower, pivot)
        return _subtract(upper, step[3:], above), _subtract(lower, step[3:], below)

    return loop(0, len(updates), update, (upper, lower))


@kernel
def _scalars_forth(vector: Array, upper: Array, steps: Array) -> Array:
    def substitute(turn: Scalar, vector: Array) -> Array:
        step = at(steps, turn)
        return _subtract(vector, step[1:], at(upper.T, turn) * at(vector, step[0]))

    return loop(0, len(steps), substitute, vector)


@kernel
def _scalars_back(vector: Array, upper: Array, steps: Array) -> Array:
    def substitute(turn: Scalar, vector: Array) -> Array:
        turn = INDEX(len(steps) - 1) - turn
        row, *columns = at(steps, turn)
        unknown = at(vector, row)
        # The nearest column was found last, so it comes last.
        for column, quotient in [*zip(columns, at(upper.T, turn), strict=True)][::-1]:
            unknown -= quotient * at(vector, column)
        return put(vector, row, unknown)

    return loop(0, len(steps), substitute, vector)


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
        inverse, inverse_pivots = _invert_tile(at(remainder, diagonal))

        def use_tile(right: Scalar, state: tuple[Array, Array, Scalar]) -> tuple[Array, ...]:
            remainder, upper, done = state
            reduced = _transpose_times(inverse, at(remainder, right))
            upper = put(upper, right, reduced * inverse_pivots[:, None])
            shift = done - diagonal - one

            def update(left: Scalar, remainder: Array) -> Array:
                target = at(targets, left + shift)
                loss = _transpose_times(at(upper, left), reduced)
                return put(remainder, target, at(remainder, target) - loss)

            remainder = loop(diagonal + one, right + one, update, remainder)
            return remainder, upper, done + right - diagonal

        upper = put(upper, diagonal, inverse)
        state = remainder, upper, done
        remainder, upper, done = loop(diagonal + one, at(starts, row + one), use_tile, state)
        return _Progress(remainder, Factors(upper, put(pivots, row, inverse_pivots)), done)

    return loop(0, len(starts) - 1, eliminate_row, _Progress(tiles, blank, INDEX(0))).factors


# As a kernel it reads its tile once. Fused, it would read again, from a copy of the whole buffer.
@kernel
def _invert_tile(tile: Array) -> tuple[Array, Array]:
    """From the upper triangle of U' D U: the inverse of U, and that of D's diagonal."""
    inverse, pivots = jnp.eye(TILE), []
    for k in range(TILE):
        pivots.append(1 / tile[k, k])
        if k < TILE - 1:
            weights = jnp.where(np.arange(TILE) > k, tile[k] * pivots[k], 0.0)
            tile = tile - weights[:, None] * tile[k]
            inverse = inverse - inverse[:, k, None] * weights
    return inverse, jnp.stack(pivots)


def _transpose_times(left: Array, right: Array) -> Array:
    # Written out, it stays in registers; `@` would be a loop.
    first, *others = left[:, :, None] * right[:, None]
    return sum(others, first)


def _line(array: Array, index: Scalar) -> Array:
    """It keeps its axes: native code holds an array of shape (1, 1, 4) in one register."""
    return lax.dynamic_slice_in_dim(array, index, 1, allow_negative_indices=False)


@kernel
def _tiles_forth(vector: Array, tiles: Array, steps: Array) -> Array:
    def substitute(turn: Scalar, vector: Array) -> Array:
        step = at(steps, turn)
        row, diagonal = step[0]
        inverse, given = at(tiles, diagonal), [*at(vector, row)[0]]
        known = jnp.stack(
            [sum((inverse[i, j] * given[i] for i in range(j)), given[j]) for j in range(TILE)]
        )

        def subtract(vector: Array, pair: Array) -> tuple[Array, None]:
            column, tile = pair
            a, b, c, d = jnp.split(_line(tiles, tile) * known[:, None], TILE, axis=1)
            return put(vector, column, _line(vector, column) - (a + b + c + d)), None

        return lax.scan(subtract, put(vector, row, known[None]), step[1:])[0]

    return loop(0, len(steps), substitute, vector)


@kernel
def _tiles_back(vector: Array, tiles: Array, steps: Array) -> Array:
    def substitute(turn: Scalar, vector: Array) -> Array:
        (row, diagonal), *pairs = at(steps, INDEX(len(steps) - 1) - turn)
        first, *others = (
            _line(tiles, tile) * _line(vector, column) for column, tile in pairs[::-1]
        )
        # Without the barrier, each entry of the sum would be computed on its own.
        a, b, c, d = lax.optimization_barrier(sum(others, first))[0].T
        inverse, rest = at(tiles, diagonal), [*(at(vector, row)[0] - ((a + b) + (c + d)))]
        found = [
            sum((inverse[i, j] * rest[j] for j in range(i + 1, TILE)), rest[i]) for i in range(TILE)
        ]
        return put(vector, row, jnp.stack(found)[None])

    return loop(0, len(steps), substitute, vector)
