"""Recurrences that a Python loop wrote out turn by turn, as scans.

A stretch of equations whose operations repeat is a loop if each turn also finds its operands in
the same way: in itself, a fixed number of turns back, or before the stretch.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from nlpfilter.jaxpr.equations import aval, bind, variables
from nlpfilter.jaxpr.program import Program, operation_of

_FEWEST_TURNS = 6
_LONGEST_LAG = 8
_MOST_REPEATS = 4
"""A turn is found if one of its operations occurs in it at most so often."""
_MOST_PERIODS = 64

Source = tuple[int, int]
"""An equation's place in its turn, and which of its results."""


class _Made(NamedTuple):
    """An operand from within the loop. The `first` turns cannot look so far back."""

    source: Source
    first: tuple[Any, ...]


Operand = _Made | list[Any]
"""A list has each turn's atom from before the loop."""


class _Loop(NamedTuple):
    start: int
    turns: list[Sequence[JaxprEqn]]
    operands: list[list[Operand]]
    """Of each equation of a turn."""

    @property
    def stop(self) -> int:
        return self.start + len(self.turns) * len(self.operands)


def rolled(program: Program) -> Program:
    """The same function with its recurrences as scans, or else `program` itself."""
    jaxpr = program.jaxpr
    made = (var for eqn in jaxpr.eqns for var in eqn.outvars)
    if not all(isinstance(getattr(var.aval, "dtype", None), np.dtype) for var in made):
        return program  # Random keys.
    loops = {loop.start: loop for loop in _find_loops(jaxpr)}
    if not loops:
        return program
    last_read = {var: at for at, eqn in enumerate(jaxpr.eqns) for var in variables(eqn.invars)}
    last_read |= dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns))

    def function(*arguments: Any) -> list[Any]:
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*program.arrays, *arguments], strict=True)
        )
        at = 0
        while at < len(jaxpr.eqns):
            if loop := loops.get(at):
                known |= _scan(loop, known, last_read)
            else:
                eqn = jaxpr.eqns[at]
                results = bind(eqn, [_read(known, atom) for atom in eqn.invars])
                known.update(zip(eqn.outvars, results, strict=True))
            at = loop.stop if loop else at + 1
        return [_read(known, atom) for atom in jaxpr.outvars]

    return program.like(function)


def _read(known: dict[Var, Any], atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else known[atom]


def _find_loops(jaxpr: Jaxpr) -> Iterator[_Loop]:
    """Those that save the most equations come first, and none overlaps another."""
    numbers: dict[Hashable, int] = {}
    kinds = np.array([numbers.setdefault(_kind(eqn), len(numbers)) for eqn in jaxpr.eqns])
    makers = {v: (at, i) for at, eqn in enumerate(jaxpr.eqns) for i, v in enumerate(eqn.outvars)}
    taken, apart = np.zeros(len(kinds), bool), list[tuple[int, int, int]]()
    for start, stop, period in sorted(_stretches(kinds), key=lambda s: s[0] - s[1] + s[2]):
        if any(a <= start and stop <= b and not period % own for a, b, own in apart):
            continue
        # Neighbouring stretches may share their ends, and the first turn often differs.
        free = start + np.flatnonzero(~taken[start:stop])
        for first in (free[0], free[0] + period) if free.size else ():
            count = int(free[-1] + 1 - first) // period
            if count < _FEWEST_TURNS or taken[first : free[-1]].any():
                break
            if loop := _as_loop(jaxpr.eqns, makers, int(first), period, count):
                if any(isinstance(o, _Made) and o.first for each in loop.operands for o in each):
                    taken[loop.start : loop.stop] = True
                    yield loop
                else:  # Its turns are independent, but each may hold a recurrence.
                    apart.append((start, stop, period))
                break


def _is_window(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "slice" and set(eqn.params["strides"] or ()) <= {1}


def _kind(eqn: JaxprEqn) -> Hashable:
    """Slices may start anywhere."""
    arrays = tuple((aval(atom).shape, aval(atom).dtype) for atom in (*eqn.invars, *eqn.outvars))
    return "window" if _is_window(eqn) else operation_of(eqn), arrays


def _stretches(kinds: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The start, stop and period of each run of kinds that repeats."""
    order = np.argsort(kinds, kind="stable")
    votes = np.zeros(len(kinds), int)
    for step in range(1, _MOST_REPEATS + 1):
        alike = kinds[order[step:]] == kinds[order[:-step]]
        gaps = (order[step:] - order[:-step])[alike]
        np.add.at(votes, gaps, gaps)
    votes[votes < (_FEWEST_TURNS - 1) * np.arange(len(votes))] = 0
    for period in np.argsort(-votes, kind="stable")[:_MOST_PERIODS].tolist():
        if votes[period]:
            repeats = kinds[period:] == kinds[:-period]
            starts, stops = np.flatnonzero(np.diff(repeats, prepend=0, append=0)).reshape(-1, 2).T
            long = stops - starts >= (_FEWEST_TURNS - 1) * period
            yield from (
                (a, b + period, period) for a, b in zip(starts[long], stops[long], strict=True)
            )


def _as_loop(
    equations: Sequence[JaxprEqn], makers: dict[Var, Source], start: int, period: int, count: int
) -> _Loop | None:
    turns = [equations[at : at + period] for at in range(start, start + count * period, period)]

    def origin(turn: int, atom: Any) -> tuple[int, Source] | None:
        """How many turns back it is made, and where. None if that is before the loop."""
        at, result = (-1, 0) if isinstance(atom, Literal) else makers.get(atom, (-1, 0))
        made, place = divmod(at - start, period)
        return None if at < start else (turn - made, (place, result))

    operands: list[list[Operand]] = []
    for alike in zip(*turns, strict=True):
        operands.append([])
        for atoms in zip(*(eqn.invars for eqn in alike), strict=True):
            origins = [origin(turn, atom) for turn, atom in enumerate(atoms)]
            lag = last[0] if (last := origins[-1]) else 0
            if lag > min(_LONGEST_LAG, count // 2) or origins != [None] * lag + [last] * (
                count - lag
            ):
                return None
            operands[-1].append(_Made(last[1], atoms[:lag]) if last else [*atoms])
    return _Loop(start, turns, operands)


def _scan(loop: _Loop, known: dict[Var, Any], last_read: dict[Var, int]) -> dict[Var, Any]:
    """Trace the loop, and give those of its values that are read after it."""
    body = loop.turns[0]
    inputs: dict[str, Any] = {}
    queues: dict[str, list[Any]] = {}
    sources: dict[str, Source] = {}
    names: dict[Hashable, str] = {}

    def name_of(key: Hashable) -> str:
        return names.setdefault(key, f"{len(names):09}")

    def reader(operand: Operand) -> Any:
        """A function from a turn's inputs, queues and results to the operand."""
        if isinstance(operand, _Made):
            if not operand.first:
                return lambda rows, state, made: made[operand.source]
            name = name_of((operand.source, *map(_identity, operand.first)))
            queues[name] = [_firm(known, atom) for atom in operand.first]
            sources[name] = operand.source
            return lambda rows, state, made: state[name][0]
        key = tuple(map(_identity, operand))
        if len(set(key)) == 1:
            return lambda rows, state, made: _read(known, operand[0])
        if (name := name_of(key)) not in inputs:
            values = [_firm(known, atom) for atom in operand]
            inputs[name] = (np if all(isinstance(v, np.ndarray) for v in values) else jnp).stack(
                values
            )
        return lambda rows, state, made: rows[name]

    readers = [[*map(reader, operands)] for operands in loop.operands]
    corners, every, final = {}, {}, {}
    for place, alike in enumerate(zip(*loop.turns, strict=True)):
        if _is_window(alike[0]):
            starts = np.array([eqn.params["start_indices"] for eqn in alike], np.int32)
            if (starts != starts[0]).any():
                corners[place] = starts
        for result, made in enumerate(zip(*(eqn.outvars for eqn in alike), strict=True)):
            is_read = [last_read.get(var, 0) >= loop.stop for var in made]
            if any(is_read[:-1]):
                every[place, result] = made
            elif is_read[-1]:
                name = next((n for n, s in sources.items() if s == (place, result)), None)
                if name is None:
                    sources[name := name_of((place, result))] = place, result
                    queues[name] = [np.zeros(aval(made[0]).shape, aval(made[0]).dtype)]
                final[made[-1]] = name

    def step(state: dict[str, list[Any]], given: Any) -> Any:
        (rows, starts), made = given, dict[Source, Any]()
        for place, eqn in enumerate(body):
            operands = [read(rows, state, made) for read in readers[place]]
            if place in starts:
                shape = aval(eqn.outvars[0]).shape
                results = [
                    lax.dynamic_slice(
                        operands[0], [*starts[place]], shape, allow_negative_indices=False
                    )
                ]
            else:
                results = bind(eqn, operands)
            made.update(((place, result), value) for result, value in enumerate(results))
        state = {name: [*queue[1:], made[sources[name]]] for name, queue in state.items()}
        return state, {source: made[source] for source in every}

    state, stacks = lax.scan(step, queues, (inputs, corners), len(loop.turns))
    found = {var: state[name][-1] for var, name in final.items()}
    for source, made in every.items():
        found.update(zip(made, jnp.unstack(stacks[source]), strict=True))
    return found


def _identity(atom: Any) -> Hashable:
    if not isinstance(atom, Literal):
        return atom
    return aval(atom).shape, aval(atom).dtype, np.asarray(atom.val, aval(atom).dtype).tobytes()


def _firm(known: dict[Var, Any], atom: Any) -> Any:
    value = _read(known, atom)
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value, aval(atom).dtype)
