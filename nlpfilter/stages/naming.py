"""A share's entries, named as the whole problem would name them."""

import numpy as np

from nlpfilter.model.tracing import Trace
from nlpfilter.model.trees import Shape
from nlpfilter.stages.forest import Forest
from nlpfilter.stages.statement import Statement


def with_whole_names(trace: Trace, statement: Statement) -> Trace:
    forest, running, terminal = statement.forest, statement.running, statement.terminal
    firsts: list[int | None] = [None] * (statement.initial_state is not None)
    firsts += [1, *[0] * len(running.rows), *[forest.tree.inner] * len(terminal.rows)]
    return trace._replace(
        variables=_Renamed(trace.variables, forest, [0, 0]),
        rows=_Renamed(trace.rows, forest, firsts + [None] * len(running.coupling)),
    )


class _Renamed(Shape):
    def __init__(self, shape: Shape, forest: Forest, firsts: list[int | None]) -> None:
        """`firsts` has the node of each leaf's first row in the whole problem, or None."""
        vars(self).update(vars(shape))
        self._numbers, self._firsts = forest.numbers, firsts

    def name(self, index: int) -> str:
        leaves = zip(self.slices, self.shapes, self.labels, self._firsts, strict=True)
        part, shape, label, first = next(leaf for leaf in leaves if index < leaf[0].stop)
        if first is None:
            return super().name(index)
        row, *rest = map(int, np.unravel_index(index - part.start, shape))
        node = int(self._numbers[np.searchsorted(self._numbers, first) + row])
        return f"{label}{[node - first, *rest]}"
