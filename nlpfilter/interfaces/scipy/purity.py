"""Whether a function may be traced: JAX runs it once, so any side effect would be lost."""

import contextlib
import dis
import functools
import itertools
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

_LIBRARIES = {"builtins", "jax", "jaxlib", "numpy", "scipy", "logging", "pandas", "threading"}
_OUTPUT = {"print", "logging", "logger", "open"}
_MOST_OBJECTS, _MOST_ITEMS, _MOST_BYTES = 2000, 100, 2**20


def has_side_effects(function: Callable[..., Any], call: Callable[[], Any]) -> bool:
    """Whether the function prints, or `call` changes something that the function can reach.

    This finds counters, logs of iterates and caches. It is a search with a budget, not a proof.
    """
    reached = list(itertools.islice(_reach(function), _MOST_OBJECTS))
    before = [_state(item) for item in reached]
    call()
    codes = [item.__code__ for item in reached if _is_own_function(item)]
    prints = any(not _OUTPUT.isdisjoint(_global_names(code)) for code in codes)
    return prints or not all(map(_is_same, before, map(_state, reached)))


def _reach(root: Any) -> Iterator[Any]:
    seen, queue = {id(root): root}, deque([root])
    while queue:
        yield (item := queue.popleft())
        for part in _parts(item):
            if not isinstance(part, str | int | float | None) and id(part) not in seen:
                seen[id(part)] = part
                queue.append(part)


def _is_own_function(item: Any) -> bool:
    return isinstance(item, types.FunctionType) and not _is_from_library(item)


def _is_from_library(item: Any) -> bool:
    return str(getattr(item, "__module__", "")).partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname.endswith("_GLOBAL")]
    inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return (*names, *(name for each in inner for name in _global_names(each)))


def _parts(item: Any) -> list[Any]:
    """What an object refers to directly."""
    first: Callable[[Iterable[Any]], list[Any]] = lambda all: [*itertools.islice(all, _MOST_ITEMS)]
    if isinstance(item, dict):
        return first(item.values())
    if isinstance(item, list | tuple | deque):
        return first(item)
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if _is_own_function(item):
        parts = [item.__globals__.get(name) for name in _global_names(item.__code__)]
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell is empty.
                parts.append(cell.cell_contents)
        return [*parts, item.__defaults__, item.__kwdefaults__, item.__dict__]
    if isinstance(item, type):
        return [] if _is_from_library(item) else first(vars(item).values())
    if isinstance(item, types.ModuleType) or _is_from_library(type(item)):
        return list(vars(item).values()) if isinstance(item, types.SimpleNamespace) else []
    attributes = getattr(item, "__dict__", None)
    slots = [getattr(item, name, None) for name in getattr(item, "__slots__", ())]
    return [type(item), *slots, *(first(attributes.values()) if attributes else ())]


def _state(item: Any) -> tuple[Any, list[Any]]:
    """A summary to compare by value, and parts to compare by identity."""
    if isinstance(item, np.ndarray):
        return item.tobytes() if item.nbytes <= _MOST_BYTES else None, []
    if isinstance(item, itertools.count):
        return repr(item), []
    return len(item) if isinstance(item, Mapping | list | set | deque) else None, _parts(item)


def _is_same(old: tuple[Any, list[Any]], new: tuple[Any, list[Any]]) -> bool:
    return old[0] == new[0] and list(map(id, old[1])) == list(map(id, new[1]))
