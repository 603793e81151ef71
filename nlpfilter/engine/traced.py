"""JAX and `lax` control flow: the whole solve becomes one program."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Wrapped

from nlpfilter.engine import Array, Engine, Flag, R, Scalar, T


def _is_known(flag: Flag) -> bool:
    return isinstance(flag, bool | np.bool_)


def _strong(tree: T) -> T:
    """Give Python numbers a firm type; JAX would trace a loop twice to settle a weak one."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, bool | int | float) else leaf, tree
    )


def _cond(flag: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if _is_known(flag):
        return if_true() if flag else if_false()
    return lax.cond(flag, lambda: _strong(if_true()), lambda: _strong(if_false()))


def _recur(step: Callable[[T], T], done: Callable[[T], Flag], state: T) -> T:
    return lax.while_loop(
        lambda now: jnp.logical_not(done(now)), lambda now: _strong(step(now)), _strong(state)
    )


def _retry(attempt: Callable[[T], tuple[T, R, Flag]], seed: T) -> tuple[T, R]:
    # The loop needs a result to start from. One trace gives both its shapes and the loop's body.
    seed, once = _strong(seed), jax.jit(lambda seed: _strong(attempt(seed)))
    blank = jax.tree.map(lambda a: lax.full(a.shape, 0, a.dtype), once.eval_shape(seed)[1])
    seed, result, _ = _recur(lambda now: once(now[0]), lambda now: now[2], (seed, blank, False))
    return seed, result


def _choose(flag: Flag, a: T, b: T) -> T:
    if _is_known(flag):
        return a if flag else b
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(flag, u, v), _strong(a), _strong(b))


def _combined(deciding: bool, combine: Callable[[Flag, Flag], Flag], *flags: Flag) -> Flag:
    """A flag that is known can decide the matter, and then the branch behind it is never traced."""
    if any(_is_known(flag) and flag == deciding for flag in flags):
        return np.bool_(deciding)
    unknown = [flag for flag in flags if not _is_known(flag)]
    return functools.reduce(combine, unknown) if unknown else np.bool_(not deciding)


def _largest(values: Array) -> Scalar:
    return jnp.max(values, initial=0.0)


def _total(values: Array) -> Scalar:
    return values.sum()


TRACED = Engine(
    traced=True,
    xp=jnp,
    cond=_cond,
    recur=_recur,
    retry=_retry,
    shared=lambda function: function if isinstance(function, Wrapped) else jax.jit(function),
    choose=_choose,
    every=functools.partial(_combined, False, operator.and_),
    some=functools.partial(_combined, True, operator.or_),
    larger=lambda a, b: _choose(a > b, a, b),
    smaller=lambda a, b: _choose(a < b, a, b),
    largest=_largest,
    norm=lambda values: _largest(jnp.abs(values)),
    norm1=lambda values: _total(jnp.abs(values)),
    total=_total,
    dot=lambda a, b: _total(a * b),
)
