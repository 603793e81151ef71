"""Orders of elimination for groups of unknowns: by minimum degree, or by nested dissection."""

from typing import Any

import numpy as np

from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.fronts.tree import Graph, count_fill
from nlpfilter.linalg.sparse.libraries import feral, sparse
from nlpfilter.linalg.sparse.symbolic import Ordering, by_levels, count_updates
from nlpfilter.native.procedures import Library

_MOST_FOR_EACH_ROW = 16
NATIVE = Library(count_fill)
"""Apart from the fronts, which take long to compile."""


def updates_by_levels(whole: Pattern) -> float:
    """Counted exactly, since a tree has no narrow band. Infinity if the order fills much."""
    size, (pattern, order) = whole.shape[0], by_levels(whole)
    graph = Graph(size, *_wide(pattern), order, np.argsort(order), np.ones(size, np.int64))
    parents, lengths, visitors = np.empty((3, size), np.int64)
    gave_up = NATIVE[count_fill](graph, parents, lengths, visitors, _MOST_FOR_EACH_ROW * size)
    return np.inf if gave_up else count_updates(lengths)


class Groups:
    """The graph of a symmetric pattern in which the unknowns that share a label are one node."""

    def __init__(self, whole: Pattern, labels: np.ndarray) -> None:
        _, self._nodes, self._weights = np.unique(labels, return_inverse=True, return_counts=True)
        ends, size = (self._nodes[whole.rows], self._nodes[whole.columns]), len(self._weights)
        self._graph = sparse.csr_matrix((np.ones(len(whole.rows), bool), ends), (size, size))

    def by_degree(self) -> Ordering:
        return self._counted(self._by_feral("amd"))

    def by_dissection(self) -> Ordering:
        try:
            import pymetis
        except ImportError:
            # pymetis lacks wheels for some platforms. feral's dissection is slower and fills more.
            return self._counted(self._by_feral("metis"))
        graph = self._graph.copy()
        graph.setdiag(False)
        graph.eliminate_zeros()
        adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
        return self._counted(pymetis.nested_dissection(adjacency, vweights=self._weights)[0])

    def _by_feral(self, method: str) -> np.ndarray:
        upper = sparse.triu(self._graph, format="csr")
        starts, columns = _wide(upper)
        values = np.ones(len(columns))
        values[starts[:-1]] = np.diff(self._graph.indptr)
        matrix = feral.CscMatrix(len(self._weights), starts, columns, values)
        return feral.analyze(matrix, ordering=method).perm

    def _counted(self, nodes: Any) -> Ordering:
        """The order of the unknowns, in which the members of a group are a chain."""
        order = np.array(nodes, np.int64)
        size, places, weights = len(order), np.argsort(order), self._weights[order]
        starts, neighbours = _wide(self._graph)
        parents, lengths, visitors = np.empty((3, size), np.int64)
        graph = Graph(size, starts, neighbours, order, places, weights)
        NATIVE[count_fill](graph, parents, lengths, visitors, size**2)
        ends, following = np.cumsum(weights), np.arange(1, len(self._nodes) + 1)
        lengths = np.repeat(lengths + ends, weights) - following
        following[ends - 1] = np.where(parents < 0, -1, (ends - weights)[parents])
        return Ordering(np.argsort(places[self._nodes], kind="stable"), following, lengths)


def _wide(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
