"""The patterns of derivatives, from a function's jaxpr.

They hold for every x and all `data` of the same shapes. Zeros in closed-over arrays are structural.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse

from nlpfilter.derivatives.parts import Parts
from nlpfilter.derivatives.sparsity.errors import Undetectable
from nlpfilter.derivatives.sparsity.facts import Symbols, unknown
from nlpfilter.derivatives.sparsity.interpreter import propagate
from nlpfilter.engine import Array
from nlpfilter.jaxpr.equations import primitives
from nlpfilter.linalg.interface import Pattern


def jacobian_pattern(parts: Parts, limit_bytes: int) -> Pattern:
    rows = lambda x, *data: parts._replace(data=data).rows(parts.anatomy.pieces)(x)
    return as_pattern(dependences(rows, parts.anatomy.n, parts.data, limit_bytes))


def hessian_pattern(parts: Parts, limit_bytes: int) -> Pattern:
    """The lower triangle for weight * f + y . c."""

    def gradient(x: Array, weight: Array, y: Array, *data: Array) -> Array:
        lagrangian = parts._replace(data=data).lagrangian(weight, y)
        try:
            return jax.grad(lagrangian)(x)
        except (ValueError, NotImplementedError) as error:
            loops = "while" in primitives(parts.anatomy.jaxpr)
            culprit = "'while_loop'" if loops else f"the model ({error})"
            raise Undetectable(f"{culprit} has no reverse derivative") from error

    others = np.zeros(()), np.zeros(parts.anatomy.m), *parts.data
    return as_lower_pattern(dependences(gradient, parts.anatomy.n, others, limit_bytes))


def dependences(
    function: Callable[..., Array], n: int, others: Sequence[Any], limit_bytes: int
) -> sparse.csr_array:
    """Which entries of x each element of `function(x, *others)` depends on."""
    program = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((n,), np.float64), *others)
    symbols = Symbols(n)
    operands = [symbols.variables, *(unknown(aval.shape) for aval in program.in_avals[1:])]
    try:
        with np.errstate(all="ignore"):
            (result,) = propagate(symbols, program, operands)
    except (AttributeError, ImportError, LookupError, TypeError) as error:
        raise Undetectable(f"a rule does not fit JAX {jax.__version__} ({error!r})") from error
    return symbols.pattern(result, limit_bytes)


def as_pattern(matrix: sparse.csr_array) -> Pattern:
    matrix.sort_indices()
    height, width = map(int, matrix.shape)
    rows = np.repeat(np.arange(height, dtype=np.int32), np.diff(matrix.indptr))
    return Pattern(rows, matrix.indices.astype(np.int32, copy=False), (height, width))


def as_lower_pattern(matrix: sparse.csr_array) -> Pattern:
    """Entries of either triangle count: a custom derivative rule may break the symmetry."""
    rows, columns, shape = as_pattern(matrix + matrix.T)
    return Pattern(rows[columns <= rows], columns[columns <= rows], shape)
