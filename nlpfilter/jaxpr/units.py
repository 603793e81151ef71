"""A linear function at a unit vector, where a product with a matrix only picks one of its columns.

Without this, a whole Hessian would begin by multiplying each matrix of data with the identity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from nlpfilter.jaxpr.equations import aval, bind, nested_equations, run, size_of
from nlpfilter.jaxpr.numerics import rearranged

_LARGE_MATRIX = 2**13
_MOVES = {"broadcast_in_dim", "reshape", "slice", "split", "squeeze", "transpose"}


class _Sparse(NamedTuple):
    """An array that is zero, except where `owners` names the unit vector's own axis."""

    value: Any
    owners: np.ndarray


def has_large_product(jaxpr: Jaxpr) -> bool:
    products = (e for e in nested_equations(jaxpr.eqns) if e.primitive.name == "dot_general")
    return any(size_of(atom) >= _LARGE_MATRIX for eqn in products for atom in eqn.invars)


def at_unit(linear: Callable[[Any], Any], size: int) -> Callable[[Any], Any]:
    """A function from an axis to the value of `linear` at its unit vector."""
    closed = jax.make_jaxpr(linear)(np.zeros(size))

    def evaluate(axis: Any) -> Any:
        def inside(closed: Any, operands: list[Any]) -> list[Any]:
            jaxpr = closed.jaxpr
            given = zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands], strict=True)
            return run(jaxpr.eqns, dict(given), jaxpr.outvars, apply)

        def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
            values = [*map(_value, operands)]
            marked = [at for at, each in enumerate(operands) if isinstance(each, _Sparse)]
            if marked and eqn.primitive.name == "jit":
                return inside(eqn.params["jaxpr"], operands)
            if len(marked) != 1:
                return bind(eqn, values)
            side, owners = marked[0], operands[marked[0]].owners
            if eqn.primitive.name == "dot_general":
                return bind(eqn, _picked(eqn, values, side, owners, axis, size))
            results, moved = bind(eqn, values), _owners(eqn, side, owners)
            return [*map(_Sparse, results, moved)] if moved else results

        unit = (lax.iota(np.int32, size) == axis).astype(np.float64)
        return _value(*inside(closed, [_Sparse(unit, np.arange(size))]))

    return evaluate


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, _Sparse) else operand


def _owners(eqn: JaxprEqn, side: int, owners: np.ndarray) -> list[np.ndarray] | None:
    name = eqn.primitive.name
    if name in ("mul", "neg", "convert_element_type") or (name == "div" and not side):
        return [np.broadcast_to(owners, aval(eqn.outvars[0]).shape)]
    return rearranged(eqn, [owners]) if name in _MOVES and len(eqn.invars) == 1 else None


def _picked(
    eqn: JaxprEqn, factors: list[Any], side: int, owners: np.ndarray, axis: Any, size: int
) -> list[Any]:
    """The factors, cut to the one term of their sum that is not zero, if there is only one."""
    summed = eqn.params["dimension_numbers"][0]
    if len(summed[side]) != 1 or not owners.size:
        return factors
    terms = np.indices(owners.shape, np.int32)[summed[side][0]]
    places = np.zeros(size, np.int32)
    places[owners] = terms
    if (places[owners] != terms).any():
        return factors
    place = jnp.asarray(places)[axis]
    pairs = zip(factors, summed, strict=True)
    return [lax.dynamic_slice_in_dim(factor, place, 1, along) for factor, (along,) in pairs]
