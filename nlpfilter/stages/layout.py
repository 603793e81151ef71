"""Where each node's variables, rows and derivatives are in the flat vectors and the Jacobian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.stages.blocks import UNROLLED, added
from nlpfilter.stages.forest import Forest

LEAST_PROBABILITY = 1e-12
"""Scales are taken from a node's probability, or from this."""


class Parts(NamedTuple):
    """Values of the rows, or their derivatives on one more axis, by kind of row."""

    links: Array
    """(nodes, states): the initial condition, then the dynamics into each other node.

    A derivative is by the parent's variables, and lastly by the row's own state.
    """
    running: Array
    """(acting nodes, rows of each)"""
    terminal: Array
    """(leaves, rows of each)"""
    coupling: Array
    """(rows,), which belong to the root. A derivative is by all of x, and every forest has one."""


@dataclass(frozen=True, eq=False)
class StageLayout:
    """Implements `Layout` in JAX. The Hessian is one square block for each node.

    A node's variables are its inputs and then its states. Leaves without inputs, and a root without
    an initial condition, are padded to the size of the other nodes.
    """

    forest: Forest
    states: int
    inputs: int
    acting: int
    """The number of nodes that have inputs: the inner ones, or all."""
    free_start: bool
    """Whether it holds a root without an initial condition."""
    running_sizes: tuple[int, ...]
    """How many rows each block of constraints has at one node."""
    terminal_sizes: tuple[int, ...]
    coupling_rows: int
    all_rows: int
    """In the whole tree."""

    @property
    def width(self) -> int:
        return self.inputs + self.states

    @property
    def n(self) -> int:
        return self.acting * self.inputs + self.forest.nodes * self.states

    @property
    def m(self) -> int:
        return sum(map(math.prod, self.row_shapes)) - self.free_start * self.states

    @property
    def row_shapes(self) -> Parts:
        return Parts(
            (self.forest.nodes, self.states),
            (self.acting, sum(self.running_sizes)),
            (self.forest.leaves, sum(self.terminal_sizes)),
            (self.forest.rooted * self.coupling_rows,),
        )

    @property
    def jacobian_shapes(self) -> Parts:
        shapes = self.row_shapes._replace(coupling=(self.coupling_rows,))
        columns = self.width + 1, self.width, self.width, self.n
        return Parts(*((*s, c) for s, c in zip(shapes, columns, strict=True)))

    @property
    def jacobian_shape(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self.jacobian_shapes)),)

    def by_node(self, x: Array, padding: float = 0.0) -> Array:
        split = self.acting * self.inputs
        inputs = self.padded(x[:split].reshape(self.acting, self.inputs), 0, padding)
        return jnp.concatenate([inputs, x[split:].reshape(-1, self.states)], axis=1)

    def flat(self, nodes: Array) -> Array:
        return joined([nodes[: self.acting, : self.inputs], nodes[:, self.inputs :]])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each node's value for its variables, and then for its rows. A coupling row gets 1."""
        acting, leaves = values[: self.acting], values[self.forest.inner :]
        blocks = [
            (acting, self.inputs),
            (values, self.states),
            (values[int(self.free_start) :], self.states),
            *((acting, size) for size in self.running_sizes),
            *((leaves, size) for size in self.terminal_sizes),
            (np.ones(self.forest.rooted), self.coupling_rows),
        ]
        return np.concatenate([np.repeat(*block) for block in blocks])

    def padded(self, values: Array, first: int, padding: float = 0.0) -> Array:
        """An entry for every node, from the entries of a row of nodes that starts at `first`."""
        ends = [(first, self.forest.nodes - first - len(values))] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, ends, constant_values=np.array(padding, values.dtype))

    def at_parents(self, values: Array) -> Array:
        """For each node, its parent's vector. The root gets zeros."""
        return self.padded(self.forest.at_parents(values), self.forest.rooted, 0)

    def sum_to_parents(self, values: Array) -> Array:
        """For each node, the sum over its children."""
        return self.padded(self.forest.sum_to_parents(values[self.forest.rooted :]), 0)

    def coupling_times(self, slopes: Array, x: Array) -> Array:
        return self.forest.totals(slopes * x) if self.coupling_rows else jnp.zeros(0)

    def coupling_of(self, rows: Parts) -> Array:
        """The coupling rows' entries, wherever the root is."""
        size = self.coupling_rows
        return self.forest.from_root(rows.coupling, size) if size else rows.coupling

    def split_rows(self, rows: Array, padding: float = 0.0) -> Parts:
        rows = jnp.pad(rows, (self.free_start * self.states, 0), constant_values=padding)
        running = [(self.acting, size) for size in (0, *self.running_sizes)]
        terminal = [(self.forest.leaves, size) for size in (0, *self.terminal_sizes)]
        shapes = self.row_shapes
        links, *own, coupling = _cut(rows, [shapes.links, *running, *terminal, shapes.coupling])
        return Parts(
            links, jnp.hstack(own[: len(running)]), jnp.hstack(own[len(running) :]), coupling
        )

    def join_rows(self, rows: Parts) -> Array:
        running = jnp.split(rows.running, np.cumsum(self.running_sizes)[:-1], axis=1)
        terminal = jnp.split(rows.terminal, np.cumsum(self.terminal_sizes)[:-1], axis=1)
        coupling = rows.coupling[: self.row_shapes.coupling[0]]
        return joined([rows.links[int(self.free_start) :], *running, *terminal, coupling])

    def split_jacobian(self, jacobian: Array) -> Parts:
        return Parts(*_cut(jacobian, self.jacobian_shapes))

    def join_jacobian(self, parts: Sequence[Array]) -> Array:
        return joined(parts)

    def own_rows_times(self, parts: Parts, nodes: Array) -> tuple[Array, Array]:
        """The running and the terminal rows' part of a product with the Jacobian."""
        return (
            each_times(parts.running, nodes[: self.acting]),
            each_times(parts.terminal, nodes[self.forest.inner :]),
        )

    def add_own_rows(self, nodes: Array, parts: Parts, running: Array, terminal: Array) -> Array:
        """Add their part of a product with its transpose."""
        if running.size:
            nodes += self.padded(each_transposed_times(parts.running, running), 0)
        if terminal.size:
            nodes += self.padded(each_transposed_times(parts.terminal, terminal), self.forest.inner)
        return nodes

    def jacobian_times(self, jacobian: Array, vector: Array) -> Array:
        parts, nodes = self.split_jacobian(jacobian), self.by_node(vector)
        before = jnp.pad(self.at_parents(nodes), ((0, 0), (0, 1)))
        links = each_times(parts.links, before) + parts.links[:, :, -1] * nodes[:, self.inputs :]
        own = self.own_rows_times(parts, nodes)
        return self.join_rows(Parts(links, *own, self.coupling_times(parts.coupling, vector)))

    def transpose_times(self, jacobian: Array, vector: Array) -> Array:
        parts, rows = self.split_jacobian(jacobian), self.split_rows(vector)
        sent = each_transposed_times(parts.links, rows.links)[:, :-1]
        nodes = self.sum_to_parents(sent)
        nodes += jnp.pad(parts.links[:, :, -1] * rows.links, ((0, 0), (self.inputs, 0)))
        product = self.flat(self.add_own_rows(nodes, parts, rows.running, rows.terminal))
        return product + self.coupling_of(rows) @ parts.coupling if self.coupling_rows else product

    def hessian_times(self, hessian: Array, vector: Array) -> Array:
        return self.flat(each_transposed_times(hessian, self.by_node(vector)))

    def scale_rows(self, jacobian: Array, weights: Array) -> Array:
        rows = self.split_rows(weights, 1.0)
        rows = rows._replace(coupling=self.coupling_of(rows))
        pairs = zip(self.split_jacobian(jacobian), rows, strict=True)
        return joined([part * weight[..., None] for part, weight in pairs])

    def row_norms(self, jacobian: Array) -> Array:
        *own, coupling = map(abs, self.split_jacobian(jacobian))
        norms = [part.max(axis=-1) for part in own]
        norms.append(self.forest.largest(coupling) if self.coupling_rows else jnp.zeros(0))
        return self.join_rows(Parts(*norms))

    def keep_columns(self, jacobian: Array, free: Array) -> Array:
        parts, nodes = self.split_jacobian(jacobian), self.by_node(free)
        before = self.at_parents(nodes)[:, None]
        before = jnp.broadcast_to(before, (self.forest.nodes, self.states, self.width))
        kept = (
            jnp.concatenate([before, nodes[:, self.inputs :, None]], axis=2),
            nodes[: self.acting, None],
            nodes[self.forest.inner :, None],
            free,
        )
        return joined([jnp.where(k, part, 0.0) for k, part in zip(kept, parts, strict=True)])

    def keep_variables(self, hessian: Array, free: Array) -> Array:
        nodes = self.by_node(free)
        return jnp.where(nodes[:, None] & nodes[:, :, None], hessian, 0.0)

    def zero_hessian(self) -> Array:
        return jnp.zeros((self.forest.nodes, self.width, self.width))


def each_times(matrices: Array, vectors: Array) -> Array:
    """The product at each node."""
    if matrices.shape[2] <= UNROLLED:
        return added(matrices * vectors[:, None], 2)
    return jnp.einsum("nij,nj->ni", matrices, vectors)


def each_transposed_times(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[1] <= UNROLLED:
        return added(matrices * vectors[:, :, None], 1)
    return jnp.einsum("ni,nij->nj", vectors, matrices)


def _cut(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [vector[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]


def joined(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])
