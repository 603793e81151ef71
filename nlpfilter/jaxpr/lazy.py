"""JAX, imported on first use: that takes longer than a whole solve from callbacks or a file.

A module that such a solve loads takes `jax`, `jnp` and `lax` from here, and uses them only inside
functions that need them.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any

__all__ = [
    "LazyModule",
    "deferred",
    "is_loaded",
    "is_tracer",
    "jax",
    "jnp",
    "lax",
    "outside_tracing",
    "tree_leaves",
    "when_loaded",
]


class LazyModule:
    """A module that is imported when something in it is first needed."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # Tools that look a module over should not load JAX.
            raise AttributeError(attribute)
        value = vars(self)[attribute] = getattr(import_module(self._name), attribute)
        return value


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    from jax import lax
else:
    jax, jnp, lax = map(LazyModule, ("jax", "jax.numpy", "jax.lax"))


class _Watcher:
    """An import hook that runs the waiting actions once JAX is there, whoever imports it."""

    def __init__(self) -> None:
        self.has_seen = "jax" in sys.modules
        self.actions: list[Callable[[], Any]] = []

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or self.has_seen:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        finders = (each.find_spec for each in later if hasattr(each, "find_spec"))
        spec: Any = next(filter(None, (find(name, path, target) for find in finders)), None)
        if spec is not None:
            spec.loader.exec_module = self._after(spec.loader.exec_module)
        return spec

    def _after(self, execute: Callable[[Any], None]) -> Callable[[Any], None]:
        def watched(module: Any) -> None:
            execute(module)
            if module.__name__ == "jax":
                self.has_seen = True
                while self.actions:
                    self.actions.pop(0)()

        return watched


_WATCHER = _Watcher()
if not _WATCHER.has_seen:
    sys.meta_path.insert(0, _WATCHER)


def is_loaded() -> bool:
    return _WATCHER.has_seen


def when_loaded(action: Callable[[], Any]) -> None:
    """Do it now if JAX is loaded, and otherwise as the last step of its import."""
    if is_loaded():
        action()
    else:
        _WATCHER.actions.append(action)


def deferred(decorator: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The decorator, applied at a function's first call."""

    def decorate(function: Any) -> Any:
        decorated = cache(lambda: decorator(function))
        return wraps(function)(lambda *arguments: decorated()(*arguments))

    return decorate


def is_tracer(value: Any) -> bool:
    return is_loaded() and isinstance(value, jax.core.Tracer)


def outside_tracing() -> AbstractContextManager[Any]:
    """Inside it, JAX computes with actual numbers even for a caller that it is tracing."""
    return jax.core.eval_context() if is_loaded() else nullcontext()


def tree_leaves(tree: Any) -> list[Any]:
    """`jax.tree.leaves`. Without JAX, nobody has registered nodes of other kinds."""
    if is_loaded() or (isinstance(tree, dict) and type(tree) is not dict):
        return jax.tree.leaves(tree)
    if isinstance(tree, dict):
        return tree_leaves([tree[key] for key in sorted(tree)])
    if isinstance(tree, tuple | list):
        return [leaf for branch in tree for leaf in tree_leaves(branch)]
    return [] if tree is None else [tree]
