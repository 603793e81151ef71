"""A program with open sizes, made ready for actual ones, and linked to what it calls."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain, islice
from math import prod
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.native.host import link_entry
from nlpfilter.native.ir.graph import Kind
from nlpfilter.native.ir.sizes import Polynomial, is_open, polynomial_of, value_of
from nlpfilter.native.memory import ADDRESS, SLACK_BYTES, address, addresses
from nlpfilter.native.procedures import Library
from nlpfilter.native.program import Program

Signature = tuple[list[Kind], list[Kind]]
"""Of a link's arguments, and of its results."""
_Placed = tuple[np.ndarray, int]
"""An array and its address."""


class Interface(NamedTuple):
    """The `notes` of such a program."""

    inputs: list[str]
    links: dict[str, Signature]


class Link:
    """The program fills `arguments`, calls what the link leads to, and reads `results`."""

    def __init__(self, arguments: list[_Placed], results: list[_Placed]) -> None:
        sides = arguments, results
        self.arguments, self.results = ([array for array, _ in side] for side in sides)
        self._slots = [[place for _, place in side] for side in sides]
        self.words = np.array([0, 0, 0, *self._slots[0], *self._slots[1]], np.uint64)
        """The function, its argument, the count of calls, and the arrays."""
        self.target: Any = None
        """What the link leads to, as its caller names it."""
        self._needs: Any = None

    def to_python(self, work: Callable[[], None]) -> None:
        self.to_function(link_entry(work), None, None)

    def to_function(self, function: Any, argument: Any, needs: Any) -> None:
        """A C function that returns 0. `needs` keeps the memory that the argument points to."""
        # A cast would tie the function to itself, and keep all that it holds for the collector.
        entry = function if isinstance(function, int) else ADDRESS.from_buffer_copy(function).value
        self.words[:2] = entry or 0, ctypes.cast(argument, ADDRESS).value or 0
        self._needs = function, argument, needs

    def to_procedure(self, library: Library, procedure: Callable[..., int], *given: Any) -> None:
        """It gets the same arguments at each call, and must return 0."""
        self.to_function(library.entry(procedure), library.words(procedure, *given), given)

    def to_program(
        self, program: Program, given: Sequence[np.ndarray] = (), held: Sequence[np.ndarray] = ()
    ) -> None:
        """The program's arguments are the link's and then `given`; its results, and then `held`."""
        sides = (self.arguments, given, program.arguments), (self.results, held, program.results)
        tables = []
        for slots, (own, others, kinds) in zip(self._slots, sides, strict=True):
            if [a.nbytes for a in (*own, *others)] != [kind.bytes for kind in kinds]:
                raise TypeError("a link's arrays do not fit the program that it leads to")
            tables.append((ADDRESS * len(kinds))(*slots, *map(address, others)))
        call = (ADDRESS * 3)(address(program.alone), *map(ctypes.addressof, tables))
        self.to_function(program.door, call, (program, tables, given, held))


class Session:
    """It serves one thread at a time, and keeps its memory from one run to the next."""

    def __init__(self, program: Program, sizes: tuple[int, ...]) -> None:
        names, signatures = program.notes
        sides = [program.arguments, program.results, *chain(*signatures.values())]
        inputs, results, *ends = _blanks(sides, sizes)
        self.inputs = {name: array for name, (array, _) in zip(names, inputs, strict=True)}
        self.results = [array for array, _ in results]
        self.links = dict(zip(signatures, map(Link, ends[::2], ends[1::2]), strict=True))
        table = addresses([link.words for link in self.links.values()])
        lengths = [value_of(polynomial, sizes) for polynomial in program.lengths]
        words = np.array([0, ctypes.addressof(table), *lengths], np.int64)
        layout = np.zeros(4 + len(names), np.int64)
        layout[:3] = 1, 1, address(words)
        tables = (
            (ADDRESS * len(side))(*(place for _, place in side)) for side in (inputs, results)
        )
        self._call = layout.tobytes(), *tables
        self._program, self._table = program, table
        program.free_when_dropped(self, words)

    def run(self) -> None:
        self._program.run(*self._call)


def _blanks(sides: list[list[Kind]], sizes: tuple[int, ...]) -> list[list[_Placed]]:
    """Zeros, cut from one allocation: a small solve is over before forty could be made."""
    kinds = [*chain(*sides)]
    lengths = {length for kind in kinds for length in kind.shape}
    actual = {length: value_of(_polynomial(length, len(sizes)), sizes) for length in lengths}
    shapes = [tuple([actual[length] for length in kind.shape]) for kind in kinds]
    starts = [0]
    for shape, kind in zip(shapes, kinds, strict=True):
        starts.append(starts[-1] + (prod(shape) * kind.dtype.itemsize + SLACK_BYTES + 63 & -64))
    memory = np.zeros(starts.pop(), np.uint8)
    first = address(memory)
    placed = (
        (np.ndarray(shape, kind.dtype, memory, start), first + start)
        for shape, kind, start in zip(shapes, kinds, starts, strict=True)
    )
    return [[*islice(placed, len(side))] for side in sides]


@cache
def _polynomial(length: int, count: int) -> Polynomial:
    return (polynomial_of(length, count) or ()) if is_open(length) else ((length, ()),)
