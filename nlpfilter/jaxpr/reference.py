"""A jaxpr's results, one operation after another and with no rewrite: by NumPy, or else by JAX."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from nlpfilter.jaxpr.equations import aval, bind, last_uses, primitives
from nlpfilter.jaxpr.internals import callee, scan_carry
from nlpfilter.jaxpr.numerics import FORMULAS, INDEX_OPERANDS, places_inside, rearranged

_LONGEST_SEARCH = 64
_FORMULAS = FORMULAS | {
    **{name: getattr(np, name) for name in ["cosh", "expm1", "log1p", "sinh", "tan", "tanh"]},
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "lt_to": lambda a, b: _comes_before(a, b),
    "le_to": lambda a, b: ~_comes_before(b, a),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    f"reduce_{name}": getattr(np, name) for name in ["sum", "prod", "max", "min"]
}


def interpret(jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    read = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]
    with np.errstate(all="ignore"), jax.core.eval_context():
        for eqn, spent in last_uses(jaxpr.eqns, jaxpr.outvars):
            known.update(zip(eqn.outvars, apply(eqn, [*map(read, eqn.invars)]), strict=True))
            for var in spent:
                del known[var]
    return [*map(read, jaxpr.outvars)]


def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    if body := callee(eqn):
        return interpret(body.jaxpr, body.consts, *operands)
    if _is_search(eqn):
        return _search(eqn, operands)
    atoms = [aval(atom) for atom in (*eqn.invars, *eqn.outvars)]
    if not eqn.effects and all(isinstance(atom.dtype, np.dtype) for atom in atoms):
        arrays = [np.asarray(a, kind.dtype) for a, kind in zip(operands, atoms, strict=False)]
        if eqn.primitive.name in INDEX_OPERANDS and (moved := rearranged(eqn, arrays)):
            return moved
        if (result := _in_numpy(eqn, arrays)) is not None:
            return [np.asarray(result, atoms[-1].dtype)]
    return bind(eqn, operands)


def _is_search(eqn: JaxprEqn) -> bool:
    """The bisection in `searchsorted` and `interp`, which JAX would take a while to compile."""
    if eqn.primitive.name != "scan" or eqn.params["length"] > _LONGEST_SEARCH:
        return False
    carry, names = scan_carry(eqn), primitives(eqn.params["jaxpr"].jaxpr)
    only_carries = len(eqn.invars) - carry.start == carry.stop - carry.start == len(eqn.outvars)
    return only_carries and not names.isdisjoint(("lt_to", "le_to"))


def _search(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    body, carry = eqn.params["jaxpr"], scan_carry(eqn)
    state = operands[carry]
    for _ in range(eqn.params["length"]):
        state = interpret(body.jaxpr, body.consts, *operands[: carry.start], *state)
    return state


def _comes_before(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In the order of sorting, where NaN is last."""
    return (a < b) | (np.isnan(b) & ~np.isnan(a))


def _in_numpy(eqn: JaxprEqn, arrays: list[np.ndarray]) -> Any:
    name, params, result = eqn.primitive.name, eqn.params, aval(eqn.outvars[0])
    if name in _FORMULAS:
        return _FORMULAS[name](*arrays, *([params["y"]] if name == "integer_pow" else []))
    if name in _REDUCTIONS and arrays[0].size:
        return _REDUCTIONS[name](arrays[0], tuple(params["axes"]))
    if name == "iota":
        steps = np.indices(result.shape, sparse=True)[params["dimension"]]
        return np.broadcast_to(steps, result.shape)
    if name == "dot_general":
        return _product(arrays[0], arrays[1], *params["dimension_numbers"]).reshape(result.shape)
    if name == "scatter-add" and (places := places_inside(eqn, arrays[1])) is not None:
        total = arrays[0].copy()
        np.add.at(total.reshape(-1), places, arrays[2])
        return total
    return None


def _product(left: np.ndarray, right: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
    def matrices(array: np.ndarray, side: int) -> np.ndarray:
        own = [at for at in range(array.ndim) if at not in (*batch[side], *summed[side])]
        groups = batch[side], own, summed[side]
        shape = [math.prod(array.shape[at] for at in group) for group in groups]
        return array.transpose([*chain(*groups)]).reshape(shape)

    return matrices(left, 0) @ matrices(right, 1).transpose(0, 2, 1)
