"""A small compiler from a jaxpr to machine code, through LLVM. It knows nothing of the method.

XLA's CPU runtime dispatches, allocates and copies around each operation in a loop, and a solve is
thousands of small ones. Here a whole solve is one native function.

    jaxpr -> lazy arrays -> a graph of numbers -> steps and loop nests -> LLVM's text, or C's
"""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

AVAILABLE = os.name == "posix" and sys.maxsize > 2**32
CHECKPOINT = "nlpfilter_checkpoint"
"""In place of a jitted function of this name, native code reads the clock and heeds Ctrl-C."""


class Unsupported(Exception):
    """The jaxpr holds something that only XLA can compile."""


@dataclass(frozen=True)
class OnHost:
    """Marks a callback that takes NumPy arrays, which a native program can therefore call."""

    function: Callable[..., Any]
    stand_in: Callable[..., Any] | None = None
    """In JAX, from the arguments' leaves to the results, for a program that has no Python."""

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


@dataclass(frozen=True)
class Linked:
    """Marks a callback as a call to whatever the program's caller has linked to this number."""

    number: int

    def __call__(self, *arguments: Any) -> Any:
        raise Unsupported("a link outside native code")
