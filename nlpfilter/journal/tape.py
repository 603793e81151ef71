"""The history of a compiled solve: buffers of fixed size that a traced loop can write."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.lazy import jax, jnp, lax
from nlpfilter.journal.history import SCALARS, Header, History, vector_capacity
from nlpfilter.journal.record import Record
from nlpfilter.options import Options

_ROWS_ALWAYS_ALLOWED = 8192


class Tape(NamedTuple):
    """Vectors are thinned by `History`'s rule. Past the last row, each record replaces that row."""

    written: Scalar
    scalars: Array
    filters: Array
    stride: Scalar
    owners: Array
    """The record whose vectors each place holds, or -1. The last place is for the latest record."""
    vectors: Array


def blank(options: Options, n: int, m: int) -> Tape:
    row_bytes = 8 * (len(SCALARS) + 2 * options.filter_size)
    rows = min(
        options.max_iter + 1,
        max(options.history_bytes // row_bytes, _ROWS_ALWAYS_ALLOWED),
    )
    places = min(rows + 1, vector_capacity(options.history_bytes, n, m))
    return Tape(
        written=jnp.zeros((), np.int64),
        scalars=jnp.zeros((rows, len(SCALARS))),
        filters=jnp.zeros((rows, options.filter_size, 2)),
        stride=jnp.ones((), np.int64),
        owners=jnp.full(places, -1, np.int64),
        vectors=jnp.zeros((places, 2 * n + m)),
    )


def write(tape: Tape, record: Record) -> Tape:
    rows, places = len(tape.scalars), len(tape.owners)
    row = jnp.minimum(tape.written, rows - 1)
    scalars = jnp.stack([jnp.asarray(getattr(record, name), np.float64) for name in SCALARS])
    tape = tape._replace(
        written=tape.written + 1,
        scalars=_put(tape.scalars, row, scalars),
        filters=_put(tape.filters, row, record.filter),
    )
    if not places:
        return tape
    stride, place = (tape.stride, row) if places > rows else _find_place(tape, row)
    vectors = jnp.concatenate([record.x, record.multipliers, record.bound_multipliers])
    return tape._replace(
        stride=stride,
        owners=_put(tape.owners, place, row),
        vectors=_put(tape.vectors, place, vectors),
    )


def _find_place(tape: Tape, row: Scalar) -> tuple[Scalar, Scalar]:
    """The stride from now on, and where this row's vectors go. Nothing has to move."""
    latest, owners = len(tape.owners) - 1, tape.owners[:-1]
    if not latest:
        return tape.stride, latest
    stride = jnp.where(row // tape.stride >= latest, 2 * tape.stride, tape.stride)
    free = (owners < 0) | (owners % stride != 0)
    stays = (row % stride == 0) & (row < len(tape.scalars) - 1)
    return stride, jnp.where(stays, jnp.argmax(free), latest)


def _put(buffer: Array, index: Scalar, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, jnp.asarray(value, buffer.dtype), index, 0)


def read(tape: Tape, header: Header) -> Any:
    """The `History` on a concrete tape, or nested lists of them for a batch of tapes."""
    tape = jax.tree.map(np.asarray, tape)
    if tape.written.ndim:
        return [
            read(Tape._make(part[i] for part in tape), _member(header, i))
            for i in range(len(tape.written))
        ]
    n, m = header.variables.size, header.rows.size
    count = min(int(tape.written), len(tape.scalars))
    # Copies, so that the history does not keep the whole tape alive.
    vectors = {
        owner: np.split(tape.vectors[place].copy(), [n, n + m])
        for place, owner in enumerate(tape.owners.tolist())
        if owner >= 0
        and (owner == count - 1 or (owner % tape.stride == 0 and place < len(tape.owners) - 1))
    }
    records = (
        Record._make((*tape.scalars[i], tape.filters[i].copy(), *vectors.get(i, (None,) * 3)))
        for i in range(count)
    )
    return History(header, records)


def _member(header: Header, index: int) -> Header:
    """The header of one member of a batch, whose limits may have the batch's axes too."""
    if header.limits is None:
        return header
    limits = jax.tree.map(lambda each: each[index] if each.ndim > 1 else each, header.limits)
    return header._replace(limits=limits)
