"""What the method needs from an array library: arrays, branches and tail recursion."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

# NumPy values on the eager engine and JAX tracers on the traced one. The names give the rank.
Array: TypeAlias = Any
Scalar: TypeAlias = Any
Flag: TypeAlias = Any

T = TypeVar("T")
R = TypeVar("R")


class Cond(Protocol):
    def __call__(self, flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T], /) -> T: ...


class Recur(Protocol):
    def __call__(self, step: Callable[[T], T], done: Callable[[T], Flag], state: T, /) -> T: ...


class Retry(Protocol):
    def __call__(self, attempt: Callable[[T], tuple[T, R, Flag]], seed: T, /) -> tuple[T, R]: ...


def no(flag: Flag) -> Flag:
    """Negation for Python's, NumPy's and JAX's flags alike; `~True` would be -2."""
    return (np.False_ if flag else np.True_) if type(flag) is bool else ~flag


class Engine(NamedTuple):
    """An array namespace, control flow, and the reductions that each library does best its way."""

    traced: bool
    xp: Any
    cond: Cond
    """Run one of two branches."""
    recur: Recur
    """Apply `step` until `done`: tail recursion in constant stack."""
    retry: Retry
    """Call `attempt(seed) -> (seed, result, finished)` until it has finished, and at least once."""
    shared: Callable[[Any], Any]
    """The same function, compiled once for all the places that call it."""
    choose: Callable[[Flag, Any, Any], Any]
    """One of two values that are both at hand."""
    every: Callable[..., Flag]
    some: Callable[..., Flag]
    """`&` and `|` of several flags. NumPy is slow to combine its own flags with Python's."""
    larger: Callable[[Scalar, Scalar], Scalar]
    smaller: Callable[[Scalar, Scalar], Scalar]
    largest: Callable[[Array], Scalar]
    """The largest entry, and at least 0. NaN if any entry is."""
    norm: Callable[[Array], Scalar]
    """The maximum norm. NaN if any entry is."""
    norm1: Callable[[Array], Scalar]
    total: Callable[[Array], Scalar]
    dot: Callable[[Array, Array], Scalar]
    """The sum of the products of two arrays of one shape."""
