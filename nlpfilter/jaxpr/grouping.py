"""Terms that a Python loop wrote out one by one, as operations on arrays.

Operations fall into one group if they are the same and read the same groups. Each group then runs
once, for all its members. Slicing and joining cost nothing, since they only move the entries' tags.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from nlpfilter.jaxpr import reference
from nlpfilter.jaxpr.equations import (
    aval,
    bind,
    is_mappable,
    joined_atoms,
    last_uses,
    nested_equations,
    variables,
)
from nlpfilter.jaxpr.internals import callee, has_own_derivative
from nlpfilter.jaxpr.numerics import INDEX_OPERANDS, places_inside, rearranged
from nlpfilter.jaxpr.program import Program, operation_of
from nlpfilter.jaxpr.rolling import rolled

_FEWEST_EQUATIONS = 300
"""Shorter programs compile quickly as they are."""
_LEAST_GAIN = 8
"""Equations for each group. Fetching a group's operands takes a few equations too."""
_MOST_ENTRIES = 2**24
"""Each entry of each array gets a tag, and beyond this the time goes into the arrays anyway."""
_LONG_SUM = 8
_MOST_PIECES, _LARGE_PIECE = 16, 256
_PLACE_BITS = 40


class _Tags(NamedTuple):
    """An array that depends on the arguments. A tag is a store's number and a place in it."""

    tags: np.ndarray
    stores: tuple[int, ...]


Value = _Tags | np.ndarray


class _Group(NamedTuple):
    apply: Callable[[list[Any]], list[Any]]
    stores: range
    """One for each result. It holds that result of all the members, flat."""
    members: dict[Hashable, tuple[int, list[Value]]]
    """Each one's number and operands."""


class _Unsuitable(Exception):
    pass


def grouped(program: Program) -> Program:
    """The same function in far fewer equations, or else `program` itself."""
    equations = list(nested_equations(program.jaxpr.eqns))
    if len(equations) < _FEWEST_EQUATIONS or any(eqn.effects for eqn in equations):
        return program
    most_groups = len(equations) // _LEAST_GAIN
    if short := _in_groups(program, most_groups):
        return short
    # Each turn of a recurrence reads the one before, and so makes groups of its own.
    scanned = rolled(program)
    return program if scanned is program else _in_groups(scanned, most_groups) or scanned


def _in_groups(program: Program, most_groups: int) -> Program | None:
    try:
        return program.like(_Plan(program.jaxpr, program.arrays, most_groups))
    except _Unsuitable:
        return None


class _Plan:
    def __init__(self, jaxpr: Jaxpr, constants: Sequence[np.ndarray], most_groups: int) -> None:
        self._most_groups, self._entries, self._stores = most_groups, 0, len(jaxpr.invars)
        self._groups: dict[Hashable, _Group] = {}
        self._tables: dict[np.dtype, tuple[int, list[Any]]] = {}
        """Stores of the constants that were joined with other entries."""
        arguments = [self._tagged(at, 0, aval(var).shape) for at, var in enumerate(jaxpr.invars)]
        makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
        self._results = []
        # No group serves two results, or a NaN in one would reach the other's derivative.
        for self._result, atom in enumerate(jaxpr.outvars):
            atoms = joined_atoms(atom, makers) if aval(atom).ndim == 1 else [atom]
            self._results.append(self._pieces(self._run(jaxpr, constants, arguments, atoms)))

    def __call__(self, *arguments: Any) -> list[Any]:
        stores: dict[int, Any] = dict(enumerate(map(jnp.ravel, arguments)))
        stores |= {at: np.array(table, dtype) for dtype, (at, table) in self._tables.items()}
        for group in self._groups.values():
            columns = zip(*(operands for _, operands in group.members.values()), strict=True)
            pairs = [_fetch_for_all(stores, column) for column in columns]
            operands, axes = [array for array, _ in pairs], [axis for _, axis in pairs]
            apply = jax.vmap(group.apply, (axes,)) if 0 in axes else group.apply
            stores.update(zip(group.stores, map(jnp.ravel, apply(operands)), strict=True))
        fetched = [[_fetch(stores, piece) for piece in pieces] for pieces in self._results]
        return [lax.concatenate(f, 0) if len(f) > 1 else f[0] for f in fetched]

    def _run(
        self, jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Value], wanted: list[Any]
    ) -> list[Value]:
        if not all(isinstance(aval(var).dtype, np.dtype) for var in jaxpr.constvars):
            raise _Unsuitable
        known: dict[Var, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
        known.update(zip(jaxpr.constvars, map(np.asarray, constants), strict=True))

        def read(atom: Any) -> Value:
            is_literal = isinstance(atom, Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else known[atom]

        equations = [eqn for eqn, _ in last_uses(jaxpr.eqns, wanted)]
        sums, absorbed = _long_sums(equations, wanted)
        for eqn in equations:
            if (first := eqn.outvars[0]) in sums:
                terms = [[*map(read, side)] for side in sums[first]]
                known[first] = self._sum(aval(first), terms)
            elif first not in absorbed:
                results = self._apply(eqn, [*map(read, eqn.invars)])
                known.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, wanted)]

    def _apply(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Value]:
        name, kinds = eqn.primitive.name, [aval(var) for var in eqn.outvars]
        if not all(isinstance(kind.dtype, np.dtype) for kind in kinds):
            raise _Unsuitable
        if not any(isinstance(operand, _Tags) for operand in operands) and is_mappable(eqn):
            self._count(sum(kind.size for kind in kinds))
            with np.errstate(all="ignore"), jax.core.eval_context():
                return [np.asarray(result) for result in reference.apply(eqn, operands)]
        if not has_own_derivative(eqn) and (body := callee(eqn)):
            return self._run(body.jaxpr, body.consts, operands, body.jaxpr.outvars)
        if name == "convert_element_type" and aval(eqn.invars[0]).dtype == kinds[0].dtype:
            return operands
        if name in INDEX_OPERANDS and (moved := self._moved(eqn, operands)):
            return moved
        if name == "scatter-add" and (added := self._added_into(eqn, *operands)):
            return [added]
        key = operation_of(eqn) if is_mappable(eqn) else object()
        # A square must stay one, to be known as quadratic.
        is_square = (
            name == "pow" and not isinstance(operands[1], _Tags) and np.all(operands[1] == 2)
        )
        return self._member((key, bool(is_square)), partial(bind, eqn), operands, kinds)

    def _moved(self, eqn: JaxprEqn, operands: list[Value]) -> list[_Tags]:
        """No result, if an index is unknown or out of bounds."""
        indices = range(len(operands))[INDEX_OPERANDS[eqn.primitive.name]]
        if any(isinstance(operands[at], _Tags) for at in indices):
            return []
        given: list[Any] = [
            o if at in indices else self._as_tags(o) for at, o in enumerate(operands)
        ]
        results = rearranged(eqn, [o.tags if isinstance(o, _Tags) else o for o in given])
        stores = {store for o in given if isinstance(o, _Tags) for store in o.stores}
        self._count(sum(tags.size for tags in results or () if tags.flags.owndata))
        return [_narrowed(tags, stores) for tags in results or ()]

    def _added_into(self, eqn: JaxprEqn, base: Value, at: Value, update: Value) -> _Tags | None:
        """`rows.at[k].add(term)`, as an addition of those entries alone."""
        places = None if isinstance(at, _Tags) else places_inside(eqn, at)
        if places is None or len(np.unique(places)) < places.size:
            return None
        tags, stores = self._as_tags(base)
        before = _narrowed(np.asarray(tags.flat[places]), {*stores})
        (after,) = self._member("add", _add, [before, update], [aval(eqn.invars[2])])
        tags = tags.copy()
        self._count(tags.size)
        tags.flat[places.ravel()] = after.tags.ravel()
        return _narrowed(tags, {*stores, *after.stores})

    def _sum(self, kind: Any, sides: list[list[Value]]) -> _Tags:
        """`sides` has the terms that are added, and any that are subtracted."""
        stack = lambda arrays: np.stack([np.broadcast_to(array, kind.shape) for array in arrays])
        stacks: list[Value] = [self._joined(terms, stack) for terms in sides if terms]
        return self._member("sum", _total, stacks, [kind])[0]

    def _member(self, key: Hashable, apply: Any, operands: list[Value], kinds: Any) -> list[_Tags]:
        """The results of one more operation, in its group. One that is repeated runs once."""
        key = self._result, key, *map(_origin, operands)
        if (group := self._groups.get(key)) is None:
            if len(self._groups) >= self._most_groups:
                raise _Unsuitable
            group = self._groups[key] = _Group(apply, self._new_stores(len(kinds)), {})
        contents = tuple(map(_contents, operands))
        number, _ = group.members.setdefault(contents, (len(group.members), operands))
        pairs = zip(group.stores, kinds, strict=True)
        return [self._tagged(store, number * kind.size, kind.shape) for store, kind in pairs]

    def _pieces(self, values: list[Value]) -> list[Value]:
        """Unlike parts of a vector stay apart, so that linear rows are still known as such."""
        if len(values) == 1:
            return values
        parts = [self._as_tags(value) for value in values]
        runs = [
            self._joined([*run], np.concatenate) for _, run in groupby(parts, lambda p: p.stores)
        ]
        if len(runs) <= _MOST_PIECES:
            return [*runs]
        apart = lambda run: run.tags.size >= _LARGE_PIECE and id(run)
        return [self._joined([*small], np.concatenate) for _, small in groupby(runs, apart)]

    def _joined(self, values: Sequence[Value], join: Callable[..., np.ndarray]) -> _Tags:
        parts = [self._as_tags(value) for value in values]
        stores = {store for part in parts for store in part.stores}
        return _narrowed(join([part.tags for part in parts]), stores)

    def _as_tags(self, value: Value) -> _Tags:
        if isinstance(value, _Tags):
            return value
        if value.dtype not in self._tables:
            self._tables[value.dtype] = self._new_stores(1)[0], []
        store, table = self._tables[value.dtype]
        tags = self._tagged(store, len(table), value.shape)
        table += value.ravel().tolist()
        return tags

    def _tagged(self, store: int, start: int, shape: tuple[int, ...]) -> _Tags:
        self._count(size := math.prod(shape))
        first = (store << _PLACE_BITS) + start
        return _Tags(np.arange(first, first + size).reshape(shape), (store,))

    def _new_stores(self, count: int) -> range:
        self._stores += count
        return range(self._stores - count, self._stores)

    def _count(self, entries: int) -> None:
        self._entries += entries
        if self._entries > _MOST_ENTRIES:
            raise _Unsuitable


def _long_sums(equations: list[JaxprEqn], wanted: list[Any]) -> tuple[dict[Var, Any], set[Var]]:
    """The added and subtracted terms of each long chain of additions, and the partial sums."""
    uses = Counter(variables([*(atom for eqn in equations for atom in eqn.invars), *wanted]))
    additions = {
        eqn.outvars[0]: eqn
        for eqn in equations
        if eqn.primitive.name in ("add", "sub") and aval(eqn.outvars[0]).dtype == np.float64
    }
    sums, absorbed = {}, set[Var]()
    for total in reversed(additions):
        if total in absorbed:
            continue
        sides: tuple[list[Any], list[Any]] = [], []
        inner, pending = [], [(total, False)]
        while pending:
            atom, negative = pending.pop()
            is_partial = not isinstance(atom, Literal) and atom in additions and uses[atom] == 1
            if atom is total or (is_partial and aval(atom).shape == aval(total).shape):
                eqn = additions[atom]
                inner.append(atom)
                flips = eqn.primitive.name == "sub"
                pending += [(eqn.invars[1], negative != flips), (eqn.invars[0], negative)]  # type: ignore[list-item]
            else:
                sides[negative].append(atom)
        if len(inner) >= _LONG_SUM:
            sums[total] = sides
            absorbed.update(inner[1:])
    return sums, absorbed


def _add(pair: list[Any]) -> list[Any]:
    return [lax.add(*pair)]


def _total(stacks: list[Any]) -> list[Any]:
    added, *subtracted = (jnp.sum(stack, 0) for stack in stacks)
    return [added - subtracted[0] if subtracted else added]


def _narrowed(tags: np.ndarray, stores: set[int]) -> _Tags:
    """The tags, with those of the `stores` that they still read."""
    if len(stores) > 1 and tags.size:
        stores = set(np.unique(tags >> _PLACE_BITS).tolist())
    return _Tags(tags, tuple(sorted(stores)))


def _origin(value: Value) -> Hashable:
    return (
        (value.tags.shape, value.stores)
        if isinstance(value, _Tags)
        else (value.shape, value.dtype.str)
    )


def _contents(value: Value) -> Hashable:
    """Equal only for equal values. A large array is not read, but known by where it lies."""
    array = value.tags if isinstance(value, _Tags) else value
    if array.size <= _LARGE_PIECE:
        return array.tobytes()
    return array.__array_interface__["data"][0], array.strides


def _fetch_for_all(stores: dict[int, Any], column: Sequence[Any]) -> tuple[Any, int | None]:
    """One operand of a group, and the axis along which its members lie unless they share it."""
    first = column[0]
    if len({*map(_contents, column)}) == 1:
        return _fetch(stores, first), None
    if isinstance(first, _Tags):
        return _fetch(stores, _Tags(np.stack([each.tags for each in column]), first.stores)), 0
    return np.stack(column), 0


def _fetch(stores: dict[int, Any], value: Value) -> Any:
    if not isinstance(value, _Tags):
        return value
    sources, tags = [stores[at] for at in value.stores], value.tags.ravel()
    if not tags.size:
        return np.zeros(value.tags.shape, sources[0].dtype)
    starts = np.cumsum([0, *map(len, sources)])
    places = starts[np.searchsorted(value.stores, tags >> _PLACE_BITS)] + tags % 2**_PLACE_BITS
    source = lax.concatenate(sources, 0) if len(sources) > 1 else sources[0]
    first, stride = int(places[0]), int(places[1] - places[0]) if len(places) > 1 else 1
    if stride > 0 and (np.diff(places) == stride).all():
        return lax.slice(source, [first], [int(places[-1]) + 1], [stride]).reshape(value.tags.shape)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    indices = places.astype(np.int32).reshape(*value.tags.shape, 1)
    return lax.gather(source, indices, numbers, (1,), mode="promise_in_bounds")
