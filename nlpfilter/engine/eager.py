"""NumPy and Python control flow: nothing to compile, and callbacks and debuggers work."""

from collections.abc import Callable

import numpy as np

from nlpfilter.engine import Array, Engine, Flag, R, Scalar, T

_ZERO = np.float64(0.0)
_add = np.add.reduce


def _cond(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    return if_true() if flag else if_false()


def _recur(step: Callable[[T], T], done: Callable[[T], Flag], state: T) -> T:
    while not done(state):
        state = step(state)
    return state


def _retry(attempt: Callable[[T], tuple[T, R, Flag]], seed: T) -> tuple[T, R]:
    while True:
        seed, result, finished = attempt(seed)
        if finished:
            return seed, result


def _largest(values: Array) -> Scalar:
    # argmax costs a third of max on short arrays, and it also stops at a NaN.
    if not values.size:
        return _ZERO
    top = values.flat[values.argmax()]
    return _ZERO if top < 0 else top


def _norm(values: Array) -> Scalar:
    if not values.size:
        return _ZERO
    sizes = abs(values)
    return sizes.flat[sizes.argmax()]


def _dot(a: Array, b: Array) -> Scalar:
    # BLAS would wake its threads for a long vector, which costs more than the sum.
    return np.vdot(a, b) if a.size < 10_000 else np.einsum("i,i", a.ravel(), b.ravel())


EAGER = Engine(
    traced=False,
    xp=np,
    cond=_cond,
    recur=_recur,
    retry=_retry,
    shared=lambda function: function,
    choose=lambda flag, a, b: a if flag else b,
    every=lambda *flags: np.True_ if all(flags) else np.False_,
    some=lambda *flags: np.True_ if any(flags) else np.False_,
    larger=lambda a, b: a if a > b else b,
    smaller=lambda a, b: a if a < b else b,
    largest=_largest,
    norm=_norm,
    norm1=lambda values: _add(abs(values), None),
    total=lambda values: _add(values, None),
    dot=_dot,
)
