"""The arguments of a `StageProblem`, and their rows for the nodes of any forest."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from nlpfilter.model.constraints import Constraint
from nlpfilter.model.trees import real_array
from nlpfilter.stages.by_node import ByNode
from nlpfilter.stages.forest import Forest
from nlpfilter.stages.layout import StageLayout
from nlpfilter.stages.runs import Span
from nlpfilter.stages.statement import Statement, Terms, checked_data, kept


class Recipe(NamedTuple):
    statement: Statement
    x0: dict[str, Any]
    blocks: list[Constraint]
    """With the limits of the running, the terminal and the coupling rows."""
    lower: Any
    upper: Any

    @property
    def is_by_node(self) -> bool:
        data = self.statement.node_data, self.statement.edge_data
        limits = [(block.lower, block.upper) for block in self.blocks], self.lower, self.upper
        return any(isinstance(leaf, ByNode) for leaf in jax.tree.leaves((data, self.x0, limits)))

    def without_limits(self) -> "Recipe":
        blocks = [replace(block, lower=None, upper=None) for block in self.blocks]
        return self._replace(blocks=blocks, lower=None, upper=None)

    def on(self, forest: Forest, has_params: bool) -> "Recipe":
        """For these nodes alone, and with no `ByNode` left."""
        whole, nodes = self.statement, forest.tree.nodes
        rows = lambda first, end: _Rows(forest, first, end, has_params)
        running, terminal = (
            rows(terms.first, terms.end) for terms in (whole.running, whole.terminal)
        )
        parts = {"states": rows(0, nodes), "inputs": running}
        statement = replace(
            whole,
            forest=forest,
            running=running.terms(whole.running),
            terminal=terminal.terms(whole.terminal),
            node_data=parts["states"].data(whole.node_data, "node_data", "nodes"),
            edge_data=rows(1, nodes).data(whole.edge_data, "edge_data", "edges"),
        )
        owners = [(running, row) for row in whole.running.rows]
        owners += [(terminal, row) for row in whole.terminal.rows]
        blocks = [
            own.block(block, len(row.shape))
            for block, (own, row) in zip(self.blocks, owners, strict=False)
        ]

        def bounds(given: Any, argument: str) -> Any:
            if callable(given):
                return given if forest.is_whole else lambda params: bounds(given(params), argument)
            if not isinstance(given, Mapping):
                if forest.is_whole and not isinstance(given, ByNode):
                    return given
                given = dict.fromkeys(parts, given)
            own = {
                k: parts[k].limit(v, 1, f"{argument}[{k!r}]")
                for k, v in given.items()
                if k in parts
            }
            if any(map(callable, own.values())):
                return lambda params: (
                    {**given} | {k: v(params) if callable(v) else v for k, v in own.items()}
                )
            return {**given} | own

        x0 = {part: parts[part].start(guess, part) for part, guess in self.x0.items()}
        if not x0["states"].shape[1]:
            raise ValueError("x0['states'] is empty; a node needs at least one state")
        limits = bounds(self.lower, "lower"), bounds(self.upper, "upper")
        return Recipe(statement, x0, blocks + self.blocks[len(blocks) :], *limits)


class _Rows:
    """Those of a forest, among the rows for the tree's nodes from `first` to `end`."""

    def __init__(self, forest: Forest, first: int, end: int, has_params: bool) -> None:
        self._is_whole, self._has_params = forest.is_whole, has_params
        numbers = forest.numbers
        self._own = slice(*np.searchsorted(numbers, [first, end]).tolist())
        self._numbers, self._first, self._count = numbers[self._own], first, end - first

    def terms(self, terms: Terms) -> Terms:
        return terms._replace(first=self._own.start, end=self._own.stop)

    def data(self, given: Any, argument: str, noun: str) -> Any:
        def cut(data: Any) -> Any:
            return jax.tree.map(self._of, checked_data(data, argument, self._count, noun))

        if isinstance(given, ByNode):
            return kept(self._by_node(given, argument), argument)
        return self._through(cut, given)

    def limit(self, given: Any, axes: int, argument: str) -> Any:
        """A node's own value has so many axes. With one more, there is a row for each node."""

        def cut(limit: Any) -> Any:
            if np.ndim(limit) <= axes or len(limit) == 1:
                return limit
            if len(limit) != self._count:
                raise ValueError(
                    f"{argument} has {len(limit)} rows, but is for {self._count} nodes"
                )
            return self._of(np.array(limit) if isinstance(limit, list | tuple) else limit)

        if isinstance(given, ByNode):
            return self._by_node(given, argument)
        return self._through(cut, given)

    def block(self, block: Constraint, axes: int) -> Constraint:
        lower = upper = self.limit(block.lower, axes, f"the lower limit of {block.name}")
        if block.upper is not block.lower:
            upper = self.limit(block.upper, axes, f"the upper limit of {block.name}")
        return replace(block, lower=lower, upper=upper)

    def start(self, guess: Any, part: str) -> np.ndarray:
        argument, count = f"x0[{part!r}]", self._count
        if by_node := isinstance(guess, ByNode):
            guess, count = guess.at(self._numbers, argument), len(self._numbers)
        guess = np.atleast_1d(real_array(guess, argument))
        if guess.shape[:-1] not in ((count,), (count,) if by_node else ()):
            raise ValueError(
                f"{argument} has shape {guess.shape}; give one vector for all nodes, or one row "
                f"for each of the {count} nodes that have {part}"
            )
        guess = guess if by_node or guess.ndim == 1 else self._of(guess)
        return np.broadcast_to(guess, (len(self._numbers), guess.shape[-1]))

    def _of(self, rows: Any) -> Any:
        return rows if self._is_whole else rows[self._numbers - self._first]

    def _through(self, cut: Callable[[Any], Any], given: Any) -> Any:
        if self._is_whole or given is None:
            return given
        return (lambda params: cut(given(params))) if callable(given) else cut(given)

    def _by_node(self, given: ByNode, argument: str) -> Any:
        if not given.takes_params:
            return given.at(self._numbers, argument)
        if not self._has_params:
            raise TypeError(
                f"{argument} is a function of nodes and params, but the problem has none"
            )
        return lambda params: given.at(self._numbers, argument, params)


def start_on(recipe: Recipe, forest: Forest, x0: Any) -> Any:
    """The forest's rows of a start that is given as the problem's own may be."""
    if not isinstance(x0, Mapping) or x0.keys() != recipe.x0.keys():
        return x0
    ends = {"states": forest.tree.nodes, "inputs": recipe.statement.running.end}
    return {part: _Rows(forest, 0, end, False).start(x0[part], part) for part, end in ends.items()}


def spans_of(recipe: Recipe, layout: StageLayout) -> tuple[list[Span], list[Span]]:
    """The blocks of the variables, and of the rows, by the tree's own numbers."""
    whole, nodes = recipe.statement, layout.forest.tree.nodes
    running, terminal = whole.running[:2], whole.terminal[:2]
    return [Span(*running, layout.inputs), Span(0, nodes, layout.states)], [
        Span(int(whole.initial_state is None), nodes, layout.states),
        *(Span(*running, size) for size in layout.running_sizes),
        *(Span(*terminal, size) for size in layout.terminal_sizes),
        Span(0, 1, layout.coupling_rows),
    ]
