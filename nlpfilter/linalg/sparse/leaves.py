"""A first round of elimination, as array operations, for unknowns with very few neighbours.

They would fill tiles with zeros, and keep apart the unknowns that belong in one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.lazy import jnp
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.fixed_order import Elimination
from nlpfilter.linalg.sparse.loops import count_negative
from nlpfilter.linalg.sparse.products import add_at, take

_MOST_NEIGHBOURS = 4


class LeavesFirst:
    """An `Elimination` on the traced engine, for a symmetric matrix with these entries `below` its
    diagonal. No two leaves are neighbours. What they leave goes to the elimination from `then`.
    """

    def __init__(self, below: Pattern, then: Callable[[Pattern], Elimination]) -> None:
        (rows, columns, (size, _)) = below
        degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
        is_leaf = degrees <= _MOST_NEIGHBOURS
        rivals = is_leaf[rows] & is_leaf[columns]
        is_leaf[np.where(degrees[rows] <= degrees[columns], columns, rows)[rivals]] = False
        is_leaf[degrees.argmax()] = False
        self._leaves, self._others = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf)
        numbers, count = (
            np.where(is_leaf, np.cumsum(is_leaf), np.cumsum(~is_leaf)) - 1,
            len(self._others),
        )
        self._seats = numbers + count * is_leaf

        touches = is_leaf[rows] | is_leaf[columns]
        own, far = (numbers[np.where(is_leaf[rows], a, b)] for a, b in (below[:2], below[1::-1]))
        edges = np.flatnonzero(touches)
        self._edges = edges = edges[np.lexsort((far[edges], own[edges]))]
        self._own, self._far = own, far = own[edges], far[edges]
        # Two edges of one leaf make an entry between their far ends.
        gaps = range(1, _MOST_NEIGHBOURS)
        firsts = [np.flatnonzero(own[gap:] == own[: max(len(own) - gap, 0)]) for gap in gaps]
        self._pairs = (
            np.concatenate(firsts),
            np.concatenate([a + gap for a, gap in zip(firsts, gaps, strict=True)]),
        )
        kept = np.flatnonzero(~touches)
        keys = np.append(
            numbers[rows[kept]] * count + numbers[columns[kept]],
            far[self._pairs[1]] * count + far[self._pairs[0]],
        )
        keys, places = np.unique(keys, return_inverse=True)
        self._sources = np.full(len(keys), len(rows) + size)
        self._sources[places[: len(kept)]], self._targets = kept, places[len(kept) :]
        self._rest = then(Pattern(keys // count, keys % count, (count, count)))

    def factor(self, values: Array, diagonal: Array) -> tuple[Any, Scalar]:
        one, other = self._pairs
        inverses, entries = 1 / take(diagonal, self._leaves), take(values, self._edges)
        quotients = entries * take(inverses, self._own)
        losses = take(quotients, one) * take(entries, other)
        below = add_at(take(values, self._sources), self._targets, -losses)
        pivots = add_at(take(diagonal, self._others), self._far, -quotients * entries)
        factors, negative = self._rest.factor(jnp.concatenate([below, pivots, np.zeros(1)]), pivots)
        return (factors, inverses, quotients), negative + count_negative(inverses)

    def solve(self, held: Any, rhs: Array) -> Array:
        factors, inverses, quotients = held
        own = take(rhs, self._leaves)
        rest = add_at(take(rhs, self._others), self._far, -quotients * take(own, self._own))
        rest = self._rest.solve(factors, rest)
        own = add_at(inverses * own, self._own, -quotients * take(rest, self._far))
        return take(jnp.concatenate([rest, own]), self._seats)
