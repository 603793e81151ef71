"""Costly work on the data alone, such as `A.T @ A` or a factorization, which a solve does once."""

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var

from nlpfilter.jaxpr.equations import aval, mutates, nested_equations, pruned, size_of, variables
from nlpfilter.jaxpr.internals import with_constants
from nlpfilter.jaxpr.numerics import INDEX_OPERANDS

_COSTLY = 2**14
"""Multiplications."""
_CUBIC = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}


def invariants(jaxpr: Jaxpr) -> list[Var]:
    """What follows from costly work without the first argument, where the rest takes it up."""
    if any(eqn.effects or mutates(eqn) for eqn in jaxpr.eqns):
        return []
    late, makers, read = {jaxpr.invars[0]}, dict[Var, JaxprEqn](), []
    for eqn in jaxpr.eqns:
        inputs = variables(eqn.invars)
        follows = any(var in makers for var in inputs)
        is_plain = all(isinstance(aval(var).dtype, np.dtype) for var in eqn.outvars)
        # A broadcast costs nothing where it is used, and much if it is stored.
        grows = eqn.primitive.name == "broadcast_in_dim" and size_of(eqn.outvars[0]) >= _COSTLY
        if not late.isdisjoint(inputs) or (follows and (grows or not is_plain)):
            late.update(eqn.outvars)
            read += inputs
        elif follows or (is_plain and any(_work(e) >= _COSTLY for e in nested_equations([eqn]))):
            makers |= dict.fromkeys(eqn.outvars, eqn)
    found = (makers[var] for var in (*read, *variables(jaxpr.outvars)) if var in makers)
    return [*dict.fromkeys(var for eqn in found for var in eqn.outvars if type(var) is Var)]


def given(jaxpr: Jaxpr, known: Sequence[Var]) -> Jaxpr:
    """The same jaxpr, which takes these variables as its last constants."""
    made = set(known)
    equations = [eqn for eqn in jaxpr.eqns if made.isdisjoint(eqn.outvars)]
    return pruned(with_constants(jaxpr, [*jaxpr.constvars, *known], equations), jaxpr.outvars)


def _work(eqn: JaxprEqn) -> float:
    """Of an operation on matrices. Vectors cost no more than the rest of a model does."""
    name, results = eqn.primitive.name, [aval(var) for var in eqn.outvars]
    if name in _CUBIC:
        return 4 * size_of(eqn.invars[0]) ** 1.5 + size_of(eqn.outvars[0])
    if name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        return results[0].size * math.prod(aval(eqn.invars[0]).shape[at] for at in summed)
    if name in INDEX_OPERANDS or not results or getattr(results[0], "dtype", None) != np.float64:
        return 0
    sides = sorted(results[0].shape)
    return results[0].size if len(sides) > 1 and sides[-2] > 8 else 0
