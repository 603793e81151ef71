"""The table of named problems. Building a Problem traces it, so the table holds builders."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from nlpfilter import Problem

Builder = TypeVar("Builder", bound="Callable[..., Any]")


@dataclass(frozen=True)
class Info:
    """What is known about a problem without building it."""

    name: str
    collection: str
    classification: str | None
    """CUTEst's classification string, such as "OOR2-AY-4-2"."""
    best: float | None
    """The lowest known objective at a feasible point, at the default sizes."""


_entries: dict[str, tuple[Info, Callable[..., Problem]]] = {}


def register(
    name: str, collection: str, classification: str | None = None, best: float | None = None
) -> Callable[[Builder], Builder]:
    """Return a decorator that makes a builder available to `load` under this name."""

    def add(builder: Builder) -> Builder:
        if name.casefold() in _entries:
            raise ValueError(f"name: a problem called {name!r} is already registered")
        _entries[name.casefold()] = Info(name, collection, classification, best), builder
        return builder

    return add


def load(name: str, **sizes: Any) -> Problem:
    """Build a fresh copy of the named problem. Keywords go to its builder."""
    record, builder = _find(name)
    known = inspect.signature(builder).parameters
    for key in sizes.keys() - known.keys():
        listed = ", ".join(known) or "none"
        raise TypeError(f"{record.name} has no parameter {key!r}; it has {listed}")
    return builder(**sizes)


def info(name: str) -> Info:
    """Describe the named problem without building it."""
    record, _ = _find(name)
    return record


def collections() -> list[str]:
    """List the collections."""
    return sorted({record.collection for record, _ in _entries.values()})


def names(collection: str | None = None) -> list[str]:
    """List the problems of one collection, or of all, in their order of definition."""
    records = [record for record, _ in _entries.values()]
    if collection is None:
        return [record.name for record in records]
    wanted = _folded(collection, "collection")
    if wanted not in collections():
        raise ValueError(
            f"unknown collection {collection!r}; choose from {', '.join(collections())}"
        )
    return [record.name for record in records if record.collection == wanted]


def _find(name: str) -> tuple[Info, Callable[..., Problem]]:
    key = _folded(name, "name")
    if key not in _entries:
        (nearest,) = difflib.get_close_matches(key, _entries, n=1, cutoff=0)
        raise ValueError(
            f"unknown problem {name!r}; the nearest name is {_entries[nearest][0].name!r}"
        )
    return _entries[key]


def _folded(text: str, argument: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be a string, not {type(text).__name__}")
    return text.casefold()
