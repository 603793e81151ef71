"""The modes of differentiation that a program allows, and sweeps over many directions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from nlpfilter.derivatives.parts import Function, Parts
from nlpfilter.engine import Array
from nlpfilter.jaxpr.equations import largest_varying_array, primitives
from nlpfilter.jaxpr.units import at_unit, has_large_product

BATCH_BYTES = 2**25
"""Directions are taken in batches whose largest array is about this size."""

_RESTRICTIVE = {"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}
_REFUSALS = (TypeError, ValueError, NotImplementedError)


class Modes(NamedTuple):
    forward: bool
    """A `custom_vjp` function has no forward derivative."""
    reverse: bool
    """A `while_loop` has no reverse derivative."""
    second: bool
    """A derivative rule that calls back into Python cannot be differentiated again."""
    width: int
    """The most directions in one batch."""
    picks_columns: bool = False
    """Whether the program has matrices so large that unit vectors should pick their columns."""

    def gradient(self, function: Function) -> Function:
        if self.reverse:
            return jax.grad(function)
        return lambda x: self.along_axes(pushforward(function, x), x.size)

    def hessian_product(self, function: Function, x: Array) -> Function:
        return (pushforward if self.forward else pullback)(self.gradient(function), x)

    def along_axes(self, product: Function, size: int) -> Array:
        """The products with all the unit vectors, one in each row."""
        axes = lax.iota(np.int32, size)
        along: Function = lambda axis: product((axes == axis).astype(np.float64))
        if self.picks_columns:
            along = at_unit(product, size)
        if size <= self.width:
            return jax.vmap(along)(axes)
        return lax.map(along, axes, batch_size=self.width)


def pushforward(function: Function, x: Array) -> Function:
    return lambda tangent: jax.jvp(function, (x,), (tangent,))[1]


def pullback(function: Function, x: Array) -> Function:
    backward = jax.vjp(function, x)[1]
    return lambda cotangent: backward(cotangent)[0]


def find_modes(parts: Parts, x: np.ndarray) -> Modes:
    """Try the modes out, but only on a program that may refuse one."""
    jaxpr = parts.anatomy.jaxpr
    width = max(1, BATCH_BYTES // (8 * largest_varying_array(jaxpr)))
    modes = Modes(True, True, True, width, not parts.anatomy.plain and has_large_product(jaxpr))
    if _RESTRICTIVE.isdisjoint(primitives(jaxpr)):
        return modes
    total = lambda x: parts.objective(x) + parts.rows(parts.anatomy.pieces)(x).sum()
    forward = _works(lambda x: pushforward(total, x)(x), x)
    modes = modes._replace(forward=forward, reverse=_works(jax.grad(total), x))
    if not (modes.forward or modes.reverse):
        raise TypeError(
            "JAX can differentiate the problem in neither forward nor reverse mode. Give each "
            "callback a jax.custom_jvp rule, and do not mix custom_vjp with while_loop; for plain "
            "NumPy functions, use nlpfilter.minimize"
        )
    return modes._replace(second=_works(lambda x: modes.hessian_product(total, x)(x), x))


def _works(derivative: Callable[[Array], Array], x: np.ndarray) -> bool:
    try:
        jax.jit(derivative).lower(x)
    except _REFUSALS:
        return False
    return True
