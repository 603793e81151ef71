"""What is known of each element of an array: its value, or the variables it depends on."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from nlpfilter.derivatives.sparsity.closure import expand, incidence

_LARGEST_UNNAMED_SET = 24


class Table(NamedTuple):
    """Sets of symbols as compressed rows. Row 0 is empty."""

    indptr: np.ndarray
    indices: np.ndarray


NO_SETS = Table(np.zeros(2, np.int32), np.zeros(0, np.int32))


class Facts(NamedTuple):
    """An abstract array. Moving its elements moves `ids` and leaves the sets where they are."""

    table: Table
    ids: np.ndarray
    """Each element's row of `table`: the symbols on which its derivative may be nonzero."""
    known: np.ndarray
    value: np.ndarray
    """Meaningful where `known`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def active(self) -> bool:
        return len(self.table.indices) > 0

    @property
    def is_constant(self) -> bool:
        return not self.active and bool(self.known.all())

    @property
    def zero(self) -> np.ndarray:
        if not self.known.any():
            return self.known
        return self.known & (self.value == 0)

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> "Facts":
        """Rearrange the elements as `move` rearranges an array."""
        return Facts(
            self.table, *(np.asarray(move(part)) for part in (self.ids, self.known, self.value))
        )

    def broadcast(self, shape: tuple[int, ...]) -> "Facts":
        return self if self.shape == shape else self.moved(lambda a: np.broadcast_to(a, shape))

    def without(self, cut: np.ndarray) -> "Facts":
        """Drop the dependences of the elements in `cut`."""
        if not self.active or not cut.any():
            return self
        ids = np.where(cut, 0, self.ids)
        return self._replace(ids=ids, table=self.table if ids.any() else NO_SETS)

    def valued(self, known: np.ndarray, value: np.ndarray) -> "Facts":
        return self._replace(
            known=np.broadcast_to(known, self.shape), value=np.broadcast_to(value, self.shape)
        )


def depending(table: Table, ids: np.ndarray) -> Facts:
    """An array of unknown values."""
    nothing = np.broadcast_to(False, ids.shape)
    return Facts(table, ids, nothing, nothing)


def unknown(shape: tuple[int, ...]) -> Facts:
    """An array that may hold anything, but has no derivative."""
    return depending(NO_SETS, np.broadcast_to(np.int32(0), shape))


def constant(value: Any) -> Facts:
    """A closed-over array. A tracer or a random key counts as unknown."""
    if isinstance(value, jax.core.Tracer) or (
        isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    ):
        return unknown(value.shape)
    array = np.asarray(value)
    return unknown(array.shape).valued(np.array(True), array)


def joined(parts: Sequence[Facts], join: Callable[[list[np.ndarray]], np.ndarray]) -> Facts:
    """Make one array from the elements of several, as `join` does."""
    table, ids = _share_table(parts)
    result = depending(table, np.asarray(join(ids)))
    if any(part.known.any() for part in parts):
        return result.valued(join([p.known for p in parts]), join([p.value for p in parts]))
    return result


def _share_table(parts: Sequence[Facts]) -> tuple[Table, list[np.ndarray]]:
    if len({id(part.table) for part in parts if part.active}) <= 1:
        table = next((part.table for part in parts if part.active), NO_SETS)
        return table, [part.ids for part in parts]
    offsets: dict[int, int] = {}
    indptrs, indices, ids = [NO_SETS.indptr], [], []
    rows = entries = 0
    trimmed = [_trimmed(part) for part in parts]
    for part in trimmed:
        if part.active and id(part.table) not in offsets:
            offsets[id(part.table)] = rows
            indptrs.append(part.table.indptr[2:] + entries)
            indices.append(part.table.indices)
            rows += len(part.table.indptr) - 2
            entries += len(part.table.indices)
        offset = offsets.get(id(part.table), 0)
        ids.append(np.where(part.ids, part.ids + offset, 0) if offset else part.ids)
    return Table(np.concatenate(indptrs), np.concatenate([NO_SETS.indices, *indices])), ids


def _trimmed(facts: Facts) -> Facts:
    """Drop unused rows, so that a small slice does not drag a large table along."""
    indptr, indices = facts.table
    if len(indptr) <= 4 * facts.ids.size + 2:
        return facts
    used = facts.ids.ravel()
    sizes = indptr[used + 1] - indptr[used]
    ends = sizes.cumsum(dtype=np.int32)
    taken = np.repeat(indptr[used] - ends + sizes, sizes) + np.arange(sizes.sum())
    ids = np.where(sizes, np.arange(1, used.size + 1, dtype=np.int32), 0)
    table = Table(np.concatenate([NO_SETS.indptr, ends]), indices[taken])
    return facts._replace(table=table, ids=ids.reshape(facts.shape))


class Symbols:
    """The n variables, followed by names for sets of symbols.

    A large set is replaced by a name, so `x - x.mean()` takes 2n entries and not n^2. A loop's
    carry is named before it is defined, so that the body is analysed once.
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self.count = 0
        self._names: list[np.ndarray] = [NO_SETS.indices]
        self._members: list[np.ndarray] = [NO_SETS.indices]
        self.variables = self.fresh((n,))

    def fresh(self, shape: tuple[int, ...]) -> Facts:
        """An array with a new symbol for each element."""
        size = math.prod(shape)
        steps = np.arange(size + 1, dtype=np.int32)
        table = Table(np.append(np.int32(0), steps), steps[:-1] + self.count)
        self.count += size
        return depending(table, steps[1:].reshape(shape))

    def define(self, names: Facts, members: Facts) -> None:
        """Add `members` to the sets that the fresh symbols `names` stand for."""
        sets = self._matrix(members.table)[members.ids.ravel()]
        symbols = names.table.indices[names.ids.ravel() - 1]
        self._names.append(np.repeat(symbols, np.diff(sets.indptr)))
        self._members.append(sets.indices)

    def union(self, parts: Sequence[Facts], shape: tuple[int, ...]) -> Facts:
        """Element by element, with broadcasting."""
        active = [depending(part.table, part.ids) for part in parts if part.active]
        if not active:
            return unknown(shape)
        first = active[0]
        if all(part.table is first.table and part.ids is first.ids for part in active):
            return first.broadcast(shape)
        stacked = joined(active, lambda ids: np.stack(np.broadcast_arrays(*ids), axis=-1))
        return self.reduce(stacked, [stacked.ids.ndim - 1]).broadcast(shape)

    def reduce(self, facts: Facts, axes: Sequence[int]) -> Facts:
        """The union along `axes`, which are removed."""
        kept = [axis for axis in range(facts.ids.ndim) if axis not in axes]
        shape = tuple(facts.shape[axis] for axis in kept)
        if not facts.active or not facts.ids.size:
            return unknown(shape)
        ids = facts.ids.transpose([*kept, *axes]).ravel()
        indptr = np.arange(0, ids.size + 1, ids.size // math.prod(shape))
        return self._unite(incidence(indptr, ids, len(facts.table.indptr) - 1), facts.table, shape)

    def spread(self, facts: Facts, axes: Sequence[int]) -> Facts:
        """Make each element depend on all that share its place off `axes`."""
        reduced = self.reduce(facts, axes)
        return reduced.moved(lambda a: np.expand_dims(a, tuple(axes))).broadcast(facts.shape)

    def collect(self, sources: Facts, targets: np.ndarray, shape: tuple[int, ...]) -> Facts:
        """Unite each source into the flat position that `targets` gives it, unless negative."""
        live = (sources.ids != 0) & (targets >= 0)
        if not live.any():
            return unknown(shape)
        ids = sources.ids[live]
        choice = sparse.csr_array(
            (np.ones(len(ids), bool), (targets[live].astype(np.int32), ids)),
            shape=(math.prod(shape), len(sources.table.indptr) - 1),
        )
        return self._unite(choice, sources.table, shape)

    def pattern(self, facts: Facts, limit_bytes: int) -> sparse.csr_array:
        """A row for each element and a column for each variable."""
        names, members = np.concatenate(self._names), np.concatenate(self._members)
        definitions = sparse.csr_array(
            (np.ones(len(names), bool), (names - self.n, members)),
            shape=(self.count - self.n, self.count),
        )
        return expand(self._matrix(facts.table)[facts.ids.ravel()], definitions, limit_bytes)

    def _matrix(self, table: Table) -> sparse.csr_array:
        return incidence(table.indptr, table.indices, self.count)

    def _unite(self, choice: sparse.csr_array, table: Table, shape: tuple[int, ...]) -> Facts:
        sets = choice @ self._matrix(table)
        sizes, indices = np.diff(sets.indptr), sets.indices
        large = sizes > _LARGEST_UNNAMED_SET
        if large.any():
            names = self.fresh((int(large.sum()),)).table.indices
            in_large = np.repeat(large, sizes)
            self._names.append(np.repeat(names, sizes[large]))
            self._members.append(indices[in_large])
            starts = sets.indptr[:-1][large]
            indices[starts], in_large[starts] = names, False
            sizes, indices = np.where(large, 1, sizes), indices[~in_large]
        indptr = np.concatenate([NO_SETS.indptr, sizes.cumsum(dtype=np.int32)])
        ids = np.where(sizes, np.arange(1, len(sizes) + 1, dtype=np.int32), 0)
        return depending(Table(indptr, indices), ids.reshape(shape))


Rule = Callable[[Symbols, Any, list[Facts]], list[Facts]]
"""Gives the facts of an equation's results from those of its operands."""
