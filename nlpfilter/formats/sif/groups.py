"""Sparse evaluation of the groups of an S2MPJ problem.

A group is g(a'x - b + sum of w e(x)) / s, where each element e reads a few variables. S2MPJ's own
evaluation forms an n-by-n matrix for each group and drops entries that happen to be zero. This one
calls only the problem's element and group functions, and its patterns are fixed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse


class Groups:
    """The vector of some groups' values, with its first and second derivatives."""

    def __init__(self, source: Any, groups: Sequence[int]) -> None:
        self._source = source
        self._shape = count, n = len(groups), source.n
        self._linear = padded(source, "A", (max(groups, default=0) + 1, n))[list(groups)]
        self._constants = np.array([_scalar(_entry(source, "gconst", g), 0.0) for g in groups])
        scales = np.array([_scalar(_entry(source, "gscale", g), 1.0) for g in groups])
        self._scales = np.where(np.abs(scales) > 1e-15, scales, 1.0)
        self._outer = [
            (row, getattr(source, kind), group)
            for row, group in enumerate(groups)
            if (kind := _entry(source, "grftype", group)) not in (None, "TRIVIAL")
        ]

        uses = [(row, *use) for row, group in enumerate(groups) for use in _uses(source, group)]
        rows, used, weights = np.array(uses, dtype=float).reshape(-1, 3).T
        elements, columns = np.unique(used.astype(int), return_inverse=True)
        self._weights = sparse.csr_array(
            (weights, (rows.astype(int), columns)), shape=(count, elements.size)
        )
        self._elements = [
            (getattr(source, source.elftype[e]), np.array(source.elvar[e], dtype=int), e)
            for e in elements
        ]
        variables = [read for _, read, _ in self._elements]
        self._sizes = np.array([read.size for read in variables], dtype=int)
        self._gradient_entries = np.repeat(np.arange(elements.size), self._sizes), _join(variables)
        self._hessian_entries = (
            _join([np.repeat(read, read.size) for read in variables]),
            _join([np.tile(read, read.size) for read in variables]),
        )

        # With positive stand-ins for every value, no entry of a pattern can cancel.
        reads = self._element_gradients(np.ones(self._sizes.sum()))
        inner = abs(self._linear) + abs(self._weights) @ reads
        curved = inner[[row for row, _, _ in self._outer]]
        self.jacobian_pattern = inner.nonzero()
        self.hessian_pattern = sparse.tril(reads.T @ reads + curved.T @ curved).nonzero()

    def values(self, x: np.ndarray) -> np.ndarray:
        (elements,) = self._evaluate_elements(x, 1)
        return self._evaluate_outer(x, elements, 1)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the values at `jacobian_pattern`."""
        elements, gradients = self._evaluate_elements(x, 2)
        _, slopes = self._evaluate_outer(x, elements, 2)
        inner = _at(self._inner_jacobian(gradients), self.jacobian_pattern)
        return slopes[self.jacobian_pattern[0]] * inner

    def hessian(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the Hessian of the weighted sum of the groups, at `hessian_pattern`."""
        if not np.any(multipliers):
            return np.zeros(self.hessian_pattern[0].size)
        elements, gradients, hessians = self._evaluate_elements(x, 3)
        _, slopes, curvatures = self._evaluate_outer(x, elements, 3)
        inner = self._inner_jacobian(gradients)
        weights = np.repeat(self._weights.T @ (multipliers * slopes), self._sizes**2)
        total = sparse.csr_array((weights * hessians, self._hessian_entries), (x.size, x.size))
        if self._outer:
            total = total + inner.T @ (sparse.diags_array(multipliers * curvatures) @ inner)
        return _at(total, self.hessian_pattern)

    def _element_gradients(self, values: np.ndarray) -> sparse.csr_array:
        shape = len(self._elements), self._shape[1]
        return sparse.csr_array((values, self._gradient_entries), shape=shape)

    def _inner_jacobian(self, gradients: np.ndarray) -> sparse.csr_array:
        return self._linear + self._weights @ self._element_gradients(gradients)

    def _evaluate_elements(self, x: np.ndarray, orders: int) -> list[np.ndarray]:
        """Return all elements' values, then their gradients and Hessians, each laid end to end."""
        column = x.reshape(-1, 1)
        results = [
            self._call(function, orders, column[read], element)
            for function, read, element in self._elements
        ]
        return [_join([each[order] for each in results], float) for order in range(orders)]

    def _evaluate_outer(self, x: np.ndarray, elements: np.ndarray, orders: int) -> np.ndarray:
        """Return the groups' values, then the slopes and curvatures of their outer functions."""
        inner = self._linear @ x - self._constants + self._weights @ elements
        table = np.array([inner, np.ones_like(inner), np.zeros_like(inner)][:orders])
        for row, function, group in self._outer:
            table[:, row] = _join(self._call(function, orders, inner[row], group), float)
        return table / self._scales

    def _call(self, function: Callable[..., Any], orders: int, at: Any, index: int) -> Any:
        try:
            result = function(self._source, orders, at, index)
        except ArithmeticError:  # Python's floats raise where Fortran's give NaN or infinity.
            return [np.full(np.size(at) ** order, np.nan) for order in range(orders)]
        return [result] if orders == 1 else result


def padded(source: Any, name: str, shape: tuple[int, int]) -> sparse.csr_array:
    """Return one of the problem's matrices, which may be absent or stop at its last entry."""
    matrix = sparse.csr_array(getattr(source, name, shape), dtype=float, copy=True)
    matrix.resize(shape)
    return matrix


def _entry(source: Any, table: str, index: int) -> Any:
    entries = getattr(source, table, ())
    return entries[index] if index < len(entries) else None


def _scalar(value: Any, default: float) -> float:
    value = None if value is None else np.ravel(value)[0]
    return default if value is None else float(value)


def _uses(source: Any, group: int) -> list[tuple[int, float]]:
    """List a group's elements with their weights."""
    elements, weights = _entry(source, "grelt", group), _entry(source, "grelw", group)
    return [
        (int(element), 1.0 if weights is None else _scalar(weights[position], 1.0))
        for position, element in enumerate(() if elements is None else elements)
    ]


def _join(parts: Sequence[Any], dtype: type = int) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *parts], axis=None).astype(dtype, copy=False)


def _at(matrix: Any, pattern: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    if pattern[0].size == 0:
        return np.zeros(0)
    return np.asarray(sparse.csr_array(matrix)[pattern]).ravel()
