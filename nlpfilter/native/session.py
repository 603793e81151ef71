"""A program with open sizes, made ready for actual ones, and linked to what it calls."""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.native.host import link_entry
from nlpfilter.native.ir.graph import Kind
from nlpfilter.native.ir.sizes import is_open, polynomial_of, value_of
from nlpfilter.native.memory import ADDRESS, address, addresses, with_slack
from nlpfilter.native.program import Program

Signature = tuple[list[Kind], list[Kind]]
"""Of a link's arguments, and of its results."""


class Interface(NamedTuple):
    """The `notes` of such a program."""

    inputs: list[str]
    links: dict[str, Signature]


class Link:
    """The program fills `arguments`, calls what the link leads to, and reads `results`."""

    def __init__(self, arguments: list[np.ndarray], results: list[np.ndarray]) -> None:
        self.arguments, self.results = arguments, results
        self._slots = [*map(address, arguments)], [*map(address, results)]
        self.words = np.array([0, 0, 0, *self._slots[0], *self._slots[1]], np.uint64)
        """The function, its argument, the count of calls, and the arrays."""
        self.target: Any = None
        """What the link leads to, as its caller names it."""
        self._needs: Any = None

    def to_python(self, work: Callable[[], None]) -> None:
        self.to_function(link_entry(work), None, None)

    def to_function(self, function: Any, argument: Any, needs: Any) -> None:
        """A C function that returns 0. `needs` keeps the memory that the argument points to."""
        self.words[:2] = [ctypes.cast(each, ADDRESS).value or 0 for each in (function, argument)]
        self._needs = function, argument, needs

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
        def blank(kind: Kind) -> np.ndarray:
            return with_slack(Kind(_actual(kind.shape, sizes), kind.dtype))

        names, signatures = program.notes
        self.inputs = dict(zip(names, map(blank, program.arguments), strict=True))
        self.results = [*map(blank, program.results)]
        self.links = {
            name: Link([*map(blank, given)], [*map(blank, wanted)])
            for name, (given, wanted) in signatures.items()
        }
        table = addresses([link.words for link in self.links.values()])
        lengths = [value_of(polynomial, sizes) for polynomial in program.lengths]
        words = np.array([0, ctypes.addressof(table), *lengths], np.int64)
        layout = np.zeros(4 + len(names), np.int64)
        layout[:3] = 1, 1, address(words)
        self._call = layout.tobytes(), addresses([*self.inputs.values()]), addresses(self.results)
        self._program, self._table = program, table
        program.free_when_dropped(self, words)

    def run(self) -> None:
        self._program.run(*self._call)


@lru_cache(maxsize=256)
def _actual(shape: tuple[int, ...], sizes: tuple[int, ...]) -> tuple[int, ...]:
    read = lambda length: value_of(polynomial_of(length, len(sizes)) or (), sizes)
    return tuple(read(length) if is_open(length) else length for length in shape)
