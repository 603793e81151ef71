"""Sparse node blocks: only the entries that can be nonzero are stored and multiplied.

Each entry is a vector over the nodes, and a product is written out entry by entry (Hübner, section
7.2.5). That pays for narrow blocks in a tree, where the machine's vectors run across nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array

_ZERO = -1


@dataclass(frozen=True)
class Form:
    """How the blocks of one kind are stored."""

    rows: int
    columns: int
    slots: tuple[int, ...] | None = None
    """Row by row, which stored entry each one is. None for dense blocks, node after node."""

    @classmethod
    def of(cls, pattern: np.ndarray, symmetric: bool = False) -> "Form":
        stored = np.tril(pattern | pattern.T) if symmetric else pattern
        slots = np.where(stored, np.cumsum(stored).reshape(stored.shape) - 1, _ZERO)
        slots = np.maximum(slots, slots.T) if symmetric else slots
        return cls(len(slots), slots.shape[1], tuple(slots.ravel().tolist()))

    @cached_property
    def grid(self) -> np.ndarray:
        return np.array(self.slots, int).reshape(self.rows, self.columns)

    @cached_property
    def places(self) -> list[tuple[int, int]]:
        """The row and the column of each stored entry."""
        slots, firsts = np.unique(self.grid, return_index=True)
        return [divmod(int(first), self.columns) for first in firsts[slots != _ZERO]]

    def shape(self, count: int) -> tuple[int, ...]:
        """Of the array that stores so many blocks."""
        return (count, self.rows, self.columns) if self.slots is None else (len(self.places), count)

    def blocks(self, stored: Array) -> "Stack":
        return stored if self.slots is None else Packed(stored.T, self)

    def store(self, dense: Array) -> Array:
        """Dense blocks, which may repeat along axes of length 1, as an array of that shape."""
        if self.slots is None:
            return dense
        return picked(jnp.moveaxis(dense, 0, -1), self).values

    def numbered(self, count: int) -> np.ndarray:
        """For each entry of each block, its place in the flattened array; -1 if it has none."""
        if self.slots is None:
            return np.arange(count * self.rows * self.columns).reshape(self.shape(count))
        return np.where(self.grid == _ZERO, -1, self.grid * count + np.arange(count)[:, None, None])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """Stands in for an array of blocks. Its values have the axis of nodes where that would."""

    values: Array
    form: Form = field(metadata={"static": True})


Stack: TypeAlias = Array | Packed


def nodes_last(stacks: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), stacks)


def nodes_first(stacks: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), stacks)


def by_columns(vectors: Array) -> Array:
    """The same array. Asked for in this way, a chain of products needs no memory in between."""
    return jnp.stack(jnp.unstack(vectors, axis=1), axis=1) if vectors.size else vectors


# The rest take the nodes last.


def picked(dense: Array, form: Form) -> Packed:
    height, width, nodes = dense.shape
    rows = [jnp.unstack(row) for row in jnp.unstack(dense)] if form.places else []
    return Packed(_stacked([rows[i % height][j % width] for i, j in form.places], nodes), form)


def unpacked(matrix: Stack) -> Array:
    if not isinstance(matrix, Packed):
        return matrix
    form, nodes = matrix.form, matrix.values.shape[-1]
    entries = [*_entries(matrix.values), jnp.zeros(nodes)]
    cells = _stacked([entries[slot] for slot in form.grid.ravel()], nodes)
    return cells.reshape(form.rows, form.columns, nodes)


def diagonal_of(matrix: Packed) -> Array:
    entries = _entries(matrix.values)
    return jnp.stack([entries[slot] for slot in matrix.form.grid.diagonal()])


def times(matrix: Packed, vector: Array, transposed: bool = False) -> Array:
    entries, factors, nodes = _entries(matrix.values), _entries(vector), vector.shape[-1]
    sums = []
    for slots in matrix.form.grid.T if transposed else matrix.form.grid:
        pairs = zip(slots, factors, strict=True)
        terms = [lax.mul(entries[slot], factor) for slot, factor in pairs if slot != _ZERO]
        sums.append(reduce(lax.add, terms) if terms else jnp.zeros(nodes))
    return _stacked(sums, nodes)


def eliminate(matrix: Array) -> tuple[Packed, Array]:
    """L and d with matrix = (I + L) diag(d) (I + L)'. No pivoting."""
    size, _, nodes = matrix.shape
    form, work = (
        Form.of(np.tri(size, k=-1, dtype=bool)),
        [[*jnp.unstack(row)] for row in jnp.unstack(matrix)],
    )
    for k in range(size):
        inverse, column = 1 / work[k][k], [row[k] for row in work]
        for i in range(k + 1, size):
            work[i][k] = weight = lax.mul(column[i], inverse)
            for j in range(k + 1, i + 1):
                work[i][j] = lax.sub(work[i][j], lax.mul(weight, column[j]))
    lower = _stacked([work[i][j] for i, j in form.places], nodes)
    return Packed(lower, form), jnp.stack([work[k][k] for k in range(size)])


def substitute(lower: Packed, vector: Array, transposed: bool = False) -> Array:
    """Solve with I + L, or with its transpose."""
    entries, values = _entries(lower.values), [*_entries(vector)]
    pairs = [*enumerate(lower.form.places)]
    for slot, place in pairs[::-1] if transposed else pairs:
        i, j = place[::-1] if transposed else place
        values[i] = lax.sub(values[i], lax.mul(entries[slot], values[j]))
    return jnp.stack(values)


def row_norms(matrix: Packed) -> Array:
    entries, nodes = _entries(abs(matrix.values)), matrix.values.shape[-1]
    rows = ([entries[slot] for slot in slots if slot != _ZERO] for slots in matrix.form.grid)
    return _stacked([reduce(lax.max, row, jnp.zeros(nodes)) for row in rows], nodes)


def _entries(values: Array) -> Sequence[Array]:
    return jnp.unstack(values) if len(values) else ()


def _stacked(entries: Sequence[Array], nodes: int) -> Array:
    return jnp.stack(entries) if entries else jnp.zeros((0, nodes))
