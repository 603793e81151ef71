"""Data as a function of the nodes' numbers, so that nobody has to hold it for the whole tree."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class ByNode:
    """Stands for an array, or a pytree of arrays, with one row for each node.

    `function` gets a NumPy array of node numbers, and returns their rows. For `edge_data`, they
    are the nodes that the edges lead to. It may take `params` as a second argument.
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            kind = type(self.function).__name__
            raise TypeError(f"ByNode takes a function of node numbers, but got a {kind}")

    @property
    def takes_params(self) -> bool:
        try:
            inspect.signature(self.function).bind("nodes")
        except TypeError:
            return True
        except ValueError:
            pass  # It has no signature to go by.
        return False

    def at(self, nodes: np.ndarray, argument: str, *params: Any) -> Any:
        try:
            return self.function(nodes, *params)
        except Exception as error:
            place = first_failure(lambda part: self.function(nodes[part], *params), len(nodes))
            error.add_note(
                f"in {argument}" + ("" if place is None else f", at node {nodes[place]}")
            )
            raise


def first_failure(attempt: Callable[[slice], Any], count: int) -> int | None:
    """The first of these entries for which `attempt` raises an exception, by bisection."""

    def fails(first: int, end: int) -> bool:
        try:
            attempt(slice(first, end))
        except Exception:
            return True
        return False

    first, end = 0, count
    while end - first > 1:
        middle = (first + end) // 2
        first, end = (first, middle) if fails(first, middle) else (middle, end)
    return first if count and fails(first, end) else None
