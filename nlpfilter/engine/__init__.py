"""What the method needs from an array library: arrays, branches and tail recursion."""

from collections.abc import Callable
from functools import lru_cache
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


@lru_cache(maxsize=8)
def fixed_noise(size: int) -> np.ndarray:
    return np.random.default_rng(1).uniform(-1.0, 1.0, size)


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
    size: Callable[[int], Scalar] = int
    """The length of an array, as a number to compute with."""
    noise: Callable[[int], Array] = fixed_noise
    """So many fixed numbers in (-1, 1), with no symmetry that a model could share."""

    def scrambled(self, size: int, turn: Scalar) -> Array:
        """Other such numbers for each turn."""
        return self.xp.sin((1 + 1e3 * turn) * self.noise(size))

    def first(self, *rows: tuple[Flag, T], otherwise: T) -> T:
        """Read a table from the top, and take the value of the first row whose flag is set."""
        for flag, value in reversed(rows):
            otherwise = self.choose(flag, value, otherwise)
        return otherwise
