"""Patterns that the user gives, and their check against the model."""

from typing import Any

import jax
import numpy as np

from nlpfilter.derivatives.modes import Modes, pullback, pushforward
from nlpfilter.derivatives.parts import Function, Parts
from nlpfilter.derivatives.sparsity.compressed import plan_hessian, plan_jacobian
from nlpfilter.derivatives.sparsity.detection import as_lower_pattern, as_pattern
from nlpfilter.engine import Array
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.libraries import sparse
from nlpfilter.model.trees import Shape

_ROUNDING = 1e-12
_MOST_SUSPECTS = 50


def read_patterns(sparsity: Any, n: int, m: int) -> tuple[Pattern | None, Pattern | None]:
    """The Jacobian's and the Hessian's. None stands for one that is to be detected."""
    if not isinstance(sparsity, tuple | list) or len(sparsity) != 2:
        raise TypeError(
            "sparsity must be a pair (jacobian, hessian) of dense or sparse matrices; "
            "give None for one that is to be detected"
        )
    first, second = sparsity
    return (
        None if first is None else as_pattern(_marks(first, (m, n), "Jacobian")),
        None if second is None else as_lower_pattern(_marks(second, (n, n), "Hessian")),
    )


def _marks(matrix: Any, shape: tuple[int, int], name: str) -> Any:
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"sparsity's {name} must be a real array or a scipy.sparse matrix")
    if matrix.shape != shape:
        raise ValueError(
            f"sparsity's {name} has shape {matrix.shape}, but must have {shape}: "
            "the variables and the constraints' rows are each flattened in order"
        )
    # A zero that a sparse matrix stores counts: it may come from an evaluation at one point.
    stored = sparse.coo_array(matrix if sparse.issparse(matrix) else matrix != 0)
    return sparse.csr_array((np.ones(stored.nnz, bool), stored.coords), shape=shape)


def check_jacobian(
    pattern: Pattern, parts: Parts, modes: Modes, x: np.ndarray, variables: Shape, rows: Shape
) -> None:
    """Refuse a pattern that leaves out an entry which is nonzero at x."""
    function = parts.rows(parts.anatomy.pieces)
    jacobian, arrays = plan_jacobian(pattern, modes)
    entries = jax.jit(lambda arrays, x: jacobian(modes, arrays, function, x))(arrays, x)

    def product(vector: Array) -> Array:
        if modes.forward:
            return pushforward(function, x)(vector)
        return pullback(pullback(function, x), np.zeros(rows.size))(vector)

    if found := _missing_entry(product, modes, entries, pattern):
        _refuse("Jacobian", f"{rows.name(found[0])} depends on {variables.name(found[1])}")


def check_hessian(
    pattern: Pattern, parts: Parts, modes: Modes, x: np.ndarray, variables: Shape
) -> None:
    """Refuse a pattern that leaves out an entry which is nonzero at x."""
    function = parts.lagrangian(1.0, np.random.default_rng(0).uniform(1, 2, parts.anatomy.m))
    hessian, arrays = plan_hessian(pattern, modes)
    entries = np.asarray(jax.jit(lambda arrays, x: hessian(modes, arrays, function, x))(arrays, x))
    rows, columns, shape = pattern
    below = rows != columns
    whole = Pattern(np.append(rows, columns[below]), np.append(columns, rows[below]), shape)
    product = lambda vector: modes.hessian_product(function, x)(vector)
    if found := _missing_entry(product, modes, np.append(entries, entries[below]), whole):
        _refuse("Hessian", "the second derivative in " + " and ".join(map(variables.name, found)))


def _missing_entry(
    product: Function, modes: Modes, entries: Array, pattern: Pattern
) -> tuple[int, int] | None:
    """Look in full at the rows whose product with a random vector the entries do not explain."""
    rows, columns, shape = pattern
    matrix = sparse.csr_array((np.asarray(entries), (rows, columns)), shape=shape)
    vector = np.random.default_rng(1).uniform(1, 2, shape[1])
    with np.errstate(all="ignore"):
        true = np.asarray(jax.jit(product)(vector))
        errors = np.nan_to_num(abs(true - matrix @ vector) / (abs(true) + abs(matrix) @ vector))
    whole_row = jax.jit(lambda row: modes.gradient(lambda v: product(v)[row])(vector))
    suspects = np.argsort(-errors)[:_MOST_SUSPECTS]
    for row in suspects[errors[suspects] > _ROUNDING]:
        outside = np.nan_to_num(np.array(whole_row(row)), posinf=0, neginf=0)
        outside[columns[rows == row]] = 0
        if outside.any():
            return int(row), int(abs(outside).argmax())
    return None


def _refuse(name: str, entry: str) -> None:
    raise ValueError(
        f"sparsity's {name} leaves out an entry: {entry}. Add it, or give None to have the "
        "pattern detected"
    )
