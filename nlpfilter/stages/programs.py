"""The node functions, traced once as functions of one node's flat variables."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.degree import degrees
from nlpfilter.jaxpr.program import Program
from nlpfilter.model.trees import join
from nlpfilter.stages.statement import Statement, Terms


class Given(NamedTuple):
    """What follows from the parameters alone. Each pytree is a list of its leaves."""

    start: Array
    nodes: Sequence[Array]
    edges: Sequence[Array]
    params: Sequence[Array]


class NodeProgram(NamedTuple):
    program: Program
    """(variables, *the node's data, *parameters) -> vectors"""
    sizes: tuple[int, ...]
    degrees: tuple[int, ...]


class NodePrograms:
    """`dynamics` gives the next state; `running` and `terminal` give (cost, rows, coupling)."""

    def __init__(
        self,
        statement: Statement,
        inputs: int,
        states: int,
        params: Any,
        coupling_sizes: Sequence[int],
    ) -> None:
        data, structure = jax.tree.flatten(params)

        def given(*data: Array) -> tuple[Array, Any, Any]:
            params = jax.tree.unflatten(structure, data)
            return (
                statement.start(params, states),
                statement.at_nodes(params),
                statement.at_edges(params),
            )

        self._given = Program(given, *data)
        _, nodes, edges = jax.eval_shape(given, *data)
        self._node_leaves = len(jax.tree.leaves(nodes))

        def traced(function: Callable[..., list[Array]], stacks: Any) -> NodeProgram:
            leaves, own_structure = jax.tree.flatten(stacks)

            def flat(z: Array, *rest: Array) -> list[Array]:
                own, shared = rest[: len(leaves)], rest[len(leaves) :]
                trees = (
                    jax.tree.unflatten(own_structure, own),
                    jax.tree.unflatten(structure, shared),
                )
                return function(z[inputs:], z[:inputs], *trees)

            examples = (np.zeros(leaf.shape[1:], leaf.dtype) for leaf in leaves)
            program = Program(flat, np.zeros(inputs + states), *examples, *data)
            sizes = tuple(result.aval.size for result in program.jaxpr.outvars)
            return NodeProgram(program, sizes, tuple(degrees(program.jaxpr)))

        def terms(terms: Terms) -> NodeProgram:
            def function(*arguments: Any) -> list[Array]:
                pairs = zip(terms.coupling, coupling_sizes, strict=True)
                return [
                    terms.cost_at(*arguments)[None],
                    join([row(*arguments) for row in terms.rows]),
                    join([np.zeros(size) if f is None else f(*arguments) for f, size in pairs]),
                ]

            return traced(function, nodes)

        self.dynamics = traced(lambda *arguments: [statement.next_state(*arguments)], edges)
        self.running, self.terminal = terms(statement.running), terms(statement.terminal)

    def given(self, data: Sequence[Array]) -> Given:
        start, *leaves = map(jnp.asarray, self._given(*data))
        return Given(start, leaves[: self._node_leaves], leaves[self._node_leaves :], data)
