"""The node blocks as a sparse matrix: for its patterns, and for a factorization with pivoting."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.interface import Kkt, Pattern
from nlpfilter.linalg.sparse.stand_in import StandIn
from nlpfilter.stages.layout import StageLayout


class Entries:
    """Each part is a pattern, and where its values are in the layout's flattened array."""

    def __init__(self, layout: StageLayout) -> None:
        self._layout = layout

    @cached_property
    def hessian(self) -> tuple[Pattern, np.ndarray]:
        n, columns = self._layout.n, self._columns
        rows, columns = np.broadcast_arrays(columns[:, :, None], columns[:, None])
        places = self._layout.forms.hessian.numbered(len(rows))
        return _sorted([(rows, np.where(columns <= rows, columns, -1), places)], (n, n))

    @cached_property
    def jacobian(self) -> tuple[Pattern, np.ndarray]:
        layout, tree, columns = self._layout, self._layout.forest.tree, self._columns
        next_row = -layout.free_start * layout.states

        def number(count: int, *sizes: int) -> np.ndarray:
            nonlocal next_row
            blocks = [np.zeros((count, 0), int)]
            for size in sizes:
                blocks.append(next_row + np.arange(count * size).reshape(count, size))
                next_row += count * size
            return np.hstack(blocks)[:, :, None]

        before = np.pad(columns[tree.parents], ((1, 0), (0, 0)), constant_values=-1)
        links = number(tree.nodes, layout.states)
        parts = [
            (links, before[:, None]),
            (number(layout.acting, *layout.running_sizes), columns[: layout.acting, None]),
            (number(tree.leaves, *layout.terminal_sizes), columns[tree.inner :, None]),
            (links[..., 0], columns[:, layout.inputs :]),
            (number(1, layout.coupling_rows)[0], np.arange(layout.n)),
        ]
        entries, first = [], 0
        for at, (part, shape) in enumerate(zip(parts, layout.jacobian_shapes, strict=True)):
            size = math.prod(shape)
            own = (
                layout.forms[at].numbered(len(part[0]))
                if at < 3
                else np.arange(size).reshape(shape)
            )
            entries.append((*part, np.where(own < 0, -1, first + own)))
            first += size
        return _sorted(entries, (layout.m, layout.n))

    def factor(self, matrix: Kkt, rhs: np.ndarray) -> tuple[Any, ...]:
        return self._analysis.host_pivoting.factor_on_host(self._values(EAGER, matrix), rhs)

    def solve(self, matrix: Kkt, effort: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return self._analysis.host_pivoting.solve_on_host(self._values(EAGER, matrix), effort, rhs)

    @cached_property
    def stand_in(self) -> StandIn:
        assembly = lambda: self._analysis.assembly
        return StandIn(assembly, partial(self._values, TRACED), is_backup=True)

    def _values(self, engine: Engine, matrix: Kkt) -> Array:
        hessian, jacobian = matrix.hessian.take(self.hessian[1]), matrix.jacobian[self.jacobian[1]]
        sparse = matrix._replace(hessian=hessian, jacobian=jacobian)
        return self._analysis.assembly.values(engine, sparse)

    @cached_property
    def _analysis(self) -> Any:
        from nlpfilter.linalg.sparse.solver import Analysis

        return Analysis(self.jacobian[0], self.hessian[0])

    @cached_property
    def _columns(self) -> np.ndarray:
        """The place in x of each node's variables; -1 for padding."""
        layout, nodes = self._layout, self._layout.forest.tree.nodes
        inputs = np.full((nodes, layout.inputs), -1)
        split = layout.acting * layout.inputs
        inputs.ravel()[:split] = np.arange(split)
        return np.hstack([inputs, np.arange(split, layout.n).reshape(nodes, layout.states)])


def _sorted(parts: list[tuple[Any, ...]], shape: tuple[int, int]) -> tuple[Pattern, np.ndarray]:
    """Each part is rows, columns and places. A negative one of either stands for no entry."""
    entries = np.hstack([np.reshape(np.broadcast_arrays(*part), (3, -1)) for part in parts])
    entries = entries[:, (entries >= 0).all(axis=0)]
    rows, columns, places = entries[:, np.lexsort(entries[1::-1])]
    return Pattern(rows.astype(np.int32), columns.astype(np.int32), shape), places
