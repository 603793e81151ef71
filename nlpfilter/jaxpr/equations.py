"""Small tools for the equations of a jaxpr."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_UNMAPPABLE = {"cond", "while", "pure_callback", "ffi_call", "custom_vmap_call"}


def nested_equations(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    for equation in equations:
        yield equation
        for jaxpr in jaxprs_in_params(equation.params):
            yield from nested_equations(jaxpr.eqns)


def primitives(jaxpr: Jaxpr) -> set[str]:
    """The names of all the operations in a jaxpr, at any depth."""
    return {equation.primitive.name for equation in nested_equations(jaxpr.eqns)}


def largest_array(jaxpr: Jaxpr) -> int:
    """The most elements in an array that the jaxpr reads or makes, and at least 1."""
    atoms = (a for eqn in nested_equations(jaxpr.eqns) for a in (*eqn.invars, *eqn.outvars))
    return max(1, size_of(jaxpr.invars[0]), *map(size_of, atoms))


def largest_varying_array(jaxpr: Jaxpr) -> int:
    """Likewise, of those that depend on the first argument. A matrix of data does not count."""
    varying = {jaxpr.invars[0]}
    largest = max(1, size_of(jaxpr.invars[0]))
    for equation in jaxpr.eqns:
        if mutates(equation) or not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
            made = (var for inner in nested_equations([equation]) for var in inner.outvars)
            largest = max([largest, *map(size_of, made)])
    return largest


def aval(atom: Any) -> Any:
    """An atom's shape and dtype, which JAX's annotations do not promise."""
    return atom.aval


def is_inexact(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(atom.aval.dtype, np.inexact))


def size_of(atom: Any) -> int:
    return getattr(atom.aval, "size", 1)


def variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def last_uses(
    equations: Sequence[JaxprEqn], outputs: Sequence[Any]
) -> list[tuple[JaxprEqn, set[Var]]]:
    """The equations that the outputs need, each with the variables that it is the last to read."""
    needed, live = set(variables(outputs)), []
    for equation in reversed(equations):
        if mutates(equation) or not needed.isdisjoint(equation.outvars):
            spent = set(variables(equation.invars)) - needed
            needed |= spent
            live.append((equation, spent))
    return live[::-1]


def pruned(jaxpr: Jaxpr, outputs: list[Any]) -> Jaxpr:
    return jaxpr.replace(eqns=[eqn for eqn, _ in last_uses(jaxpr.eqns, outputs)], outvars=outputs)


def joined_atoms(atom: Any, makers: dict[Any, JaxprEqn]) -> list[Any]:
    """The vectors that were concatenated to give this one."""
    maker = None if isinstance(atom, Literal) else makers.get(atom)
    if maker is None or maker.primitive.name != "concatenate":
        return [atom]
    return [leaf for operand in maker.invars for leaf in joined_atoms(operand, makers)]


def is_mappable(equation: JaxprEqn) -> bool:
    """Mapping a branch or a loop runs cases that the user's code skips, and they may give NaN."""
    return all(e.primitive.name not in _UNMAPPABLE for e in nested_equations([equation]))


def mutates(equation: JaxprEqn) -> bool:
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in equation.invars)


def run(
    equations: Sequence[JaxprEqn], known: dict[Var, Any], wanted: Sequence[Any], apply: Any
) -> list[Any]:
    """The `wanted` atoms, from what is `known`. `apply` takes an equation and its operands."""
    read = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]
    for equation in equations:
        results = apply(equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, wanted)]


def bind(equation: JaxprEqn, arguments: Sequence[Any]) -> list[Any]:
    """Apply an equation's operation."""
    primitive = equation.primitive
    results = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
