"""Several functions, each with its own dense or sparse derivatives, as one `CallbackProblem`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.interfaces.scipy.functions import Function
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.standard import Limits

_SMALL = 100
"""Up to this many variables and rows together, matrices are kept whole."""


class PatternOutgrownError(Exception):
    """A sparse matrix has a nonzero where none was seen before. The pattern now includes it."""


class Assembly:
    """SciPy's sparse matrices may change their pattern from call to call, so it is learnt."""

    def __init__(
        self, functions: Sequence[Function], sizes: Sequence[int], limits: Limits, exact: bool
    ) -> None:
        self._functions, self._limits = functions, limits
        self._n, self._m = limits.lower.size, limits.row_lower.size
        self._starts = np.cumsum(sizes)[:-1]
        self._exact = exact and all(each.is_complete for each in functions)
        self._places: dict[str, np.ndarray] = {}
        """For each sparse matrix, row * n + column of its entries, sorted."""

    def probe(self, x: np.ndarray) -> None:
        """Learn the patterns at a point without special structure."""
        if self._n + self._m <= _SMALL:
            return
        weights = np.random.default_rng(0).uniform(1, 2, 1 + self._m)
        matrices = {"jacobian": self._jacobian(x)} if self._m else {}
        if self._exact:
            matrices["hessian"] = self._hessian(x, weights[1:], weights[0])
        for name, matrix in matrices.items():
            if sparse.issparse(matrix):
                # Never empty: the callback of an empty pattern is not called again.
                self._places[name] = np.union1d(self._entries(name, matrix)[0], [0])

    def problem(self, x0: np.ndarray) -> CallbackProblem:
        objective, *blocks = self._functions
        given: dict[str, Any] = {"gradient": objective.jacobian}
        if blocks:
            given["constraints"] = lambda x: np.concatenate([each.value(x) for each in blocks])
            given["jacobian"] = lambda x: self._stored("jacobian", self._jacobian(x))
        if self._exact:
            given["hessian"] = lambda *point: self._stored("hessian", self._hessian(*point))
        for name, places in self._places.items():
            given[f"{name}_pattern"] = np.divmod(places, self._n)
        return CallbackProblem(objective.value, x0, **given, **self._limits._asdict())

    def _jacobian(self, x: np.ndarray) -> Any:
        parts = [each.jacobian(x) for each in self._functions[1:] if each.jacobian]
        if self._n + self._m > _SMALL and any(map(sparse.issparse, parts)):
            return sparse.vstack([sparse.csr_array(part) for part in parts])
        return np.vstack([part.toarray() if sparse.issparse(part) else part for part in parts])

    def _hessian(self, x: np.ndarray, y: np.ndarray, weight: float) -> Any:
        weights = np.split(np.append(weight, y), self._starts)
        parts = [
            each.hessian(x.copy(), own)
            for each, own in zip(self._functions, weights, strict=True)
            if not each.is_linear
        ]
        return sum(parts[1:], parts[0])

    def _entries(self, name: str, matrix: Any) -> tuple[np.ndarray, np.ndarray]:
        entries = sparse.coo_array(matrix)
        kept = entries.row >= entries.col if name == "hessian" else slice(None)
        return entries.row[kept] * np.int64(self._n) + entries.col[kept], entries.data[kept]

    def _stored(self, name: str, matrix: Any) -> Any:
        if name not in self._places:
            return matrix
        known, (places, values) = self._places[name], self._entries(name, matrix)
        slots = np.searchsorted(known, places)
        listed = np.append(known, -1)[slots] == places
        if values[~listed].any():
            self._places[name] = np.union1d(known, places)
            raise PatternOutgrownError
        return np.bincount(slots[listed], values[listed], len(known))
