"""Where each node's variables, rows and derivatives are in the flat vectors and the Jacobian."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.stages import packing
from nlpfilter.stages.blocks import UNROLLED, added
from nlpfilter.stages.forest import Forest
from nlpfilter.stages.packing import Form, Packed, Stack, by_columns, nodes_last

LEAST_PROBABILITY = 1e-12
"""Scales are taken from a node's probability, or from this."""


class Parts(NamedTuple):
    """Values of the rows, by kind of row."""

    links: Array
    """(nodes, states): the initial condition, then the dynamics into each other node."""
    running: Array
    """(acting nodes, rows of each)"""
    terminal: Array
    """(leaves, rows of each)"""
    coupling: Array
    """(rows,), which belong to the root."""


class Slopes(NamedTuple):
    """The Jacobian, by kind of row."""

    links: Stack
    """By the parent's variables."""
    running: Stack
    terminal: Stack
    own: Array
    """Of each link, by its own state."""
    coupling: Array
    """By all of x. Every forest has its part."""


class Forms(NamedTuple):
    links: Form
    running: Form
    terminal: Form
    hessian: Form


@dataclass(frozen=True, eq=False)
class StageLayout:
    """Implements `Layout` in JAX. The Hessian is one square block for each node, in its `Form`.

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
    forms: Forms

    @property
    def is_packed(self) -> bool:
        return self.forms.hessian.slots is not None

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
    def jacobian_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of the arrays that store `Slopes`."""
        rows = self.row_shapes
        blocks = (form.shape(count) for form, (count, _) in zip(self.forms, rows[:3], strict=False))
        return *blocks, rows.links, (self.coupling_rows, self.n)

    @property
    def hessian_shape(self) -> tuple[int, ...]:
        return self.forms.hessian.shape(self.forest.nodes)

    @property
    def jacobian_shape(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self.jacobian_shapes)),)

    def by_node(self, x: Array, padding: float = 0.0) -> Array:
        split = self.acting * self.inputs
        inputs = self.padded(x[:split].reshape(self.acting, self.inputs), 0, padding)
        return jnp.concatenate([inputs, x[split:].reshape(-1, self.states)], axis=1)

    def flat(self, nodes: Array) -> Array:
        return self._joined([nodes[: self.acting, : self.inputs], nodes[:, self.inputs :]])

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
        values = by_columns(values) if self.is_packed else values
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
        return self._joined([rows.links[int(self.free_start) :], *running, *terminal, coupling])

    def split_jacobian(self, jacobian: Array) -> Slopes:
        *stored, own, coupling = _cut(jacobian, self.jacobian_shapes)
        return Slopes._make([*map(Form.blocks, self.forms, stored), own, coupling])

    def join_jacobian(self, dense: Slopes) -> Array:
        return joined(self._stored(dense))

    def own_rows_times(self, parts: Slopes, nodes: Array) -> tuple[Array, Array]:
        """The running and the terminal rows' part of a product with the Jacobian."""
        return (
            each_times(parts.running, nodes[: self.acting]),
            each_times(parts.terminal, nodes[self.forest.inner :]),
        )

    def add_own_rows(self, nodes: Array, parts: Slopes, running: Array, terminal: Array) -> Array:
        """Add their part of a product with its transpose."""
        if running.size:
            nodes += self.padded(each_transposed_times(parts.running, running), 0)
        if terminal.size:
            nodes += self.padded(each_transposed_times(parts.terminal, terminal), self.forest.inner)
        return nodes

    def jacobian_times(self, jacobian: Array, vector: Array) -> Array:
        parts, nodes = self.split_jacobian(jacobian), self.by_node(vector)
        links = (
            each_times(parts.links, self.at_parents(nodes)) + parts.own * nodes[:, self.inputs :]
        )
        own = self.own_rows_times(parts, nodes)
        return self.join_rows(Parts(links, *own, self.coupling_times(parts.coupling, vector)))

    def transpose_times(self, jacobian: Array, vector: Array) -> Array:
        parts, rows = self.split_jacobian(jacobian), self.split_rows(vector)
        nodes = self.sum_to_parents(each_transposed_times(parts.links, rows.links))
        nodes += jnp.pad(parts.own * rows.links, ((0, 0), (self.inputs, 0)))
        product = self.flat(self.add_own_rows(nodes, parts, rows.running, rows.terminal))
        return product + self.coupling_of(rows) @ parts.coupling if self.coupling_rows else product

    def hessian_times(self, hessian: Array, vector: Array) -> Array:
        blocks = self.forms.hessian.blocks(hessian)
        return self.flat(each_transposed_times(blocks, self.by_node(vector)))

    def scale_rows(self, jacobian: Array, weights: Array) -> Array:
        rows = self.split_rows(weights, 1.0)
        blocks = (part[..., None] for part in rows[:3])
        factors = Slopes._make([*blocks, rows.links, self.coupling_of(rows)[:, None]])
        return self._combined(jnp.multiply, jacobian, factors)

    def row_norms(self, jacobian: Array) -> Array:
        *blocks, own, coupling = self.split_jacobian(jacobian)
        links, running, terminal = map(_row_norms, blocks)
        coupling = self.forest.largest(abs(coupling)) if self.coupling_rows else jnp.zeros(0)
        return self.join_rows(Parts(jnp.maximum(links, abs(own)), running, terminal, coupling))

    def keep_columns(self, jacobian: Array, free: Array) -> Array:
        nodes = self.by_node(free)
        columns = self.at_parents(nodes), nodes[: self.acting], nodes[self.forest.inner :]
        kept = Slopes._make([*(part[:, None] for part in columns), nodes[:, self.inputs :], free])
        return self._combined(lambda part, kept: jnp.where(kept, part, 0.0), jacobian, kept)

    def keep_variables(self, hessian: Array, free: Array) -> Array:
        nodes, store = self.by_node(free), self.forms.hessian.store
        return jnp.where(store(nodes[:, None]) & store(nodes[:, :, None]), hessian, 0.0)

    def zero_hessian(self) -> Array:
        return jnp.zeros(self.hessian_shape)

    def _stored(self, dense: Slopes) -> list[Array]:
        return [*map(Form.store, self.forms, dense[:3]), *dense[3:]]

    def _combined(self, combine: Callable[..., Array], jacobian: Array, dense: Slopes) -> Array:
        return joined([*map(combine, _cut(jacobian, self.jacobian_shapes), self._stored(dense))])

    def _joined(self, parts: Sequence[Array]) -> Array:
        return joined([by_columns(p) if self.is_packed and p.ndim > 1 else p for p in parts])


def each_times(matrices: Stack, vectors: Array) -> Array:
    """The product at each node."""
    if isinstance(matrices, Packed):
        return packing.times(nodes_last(matrices), vectors.T).T
    if matrices.shape[2] <= UNROLLED:
        return added(matrices * vectors[:, None], 2)
    return jnp.einsum("nij,nj->ni", matrices, vectors)


def each_transposed_times(matrices: Stack, vectors: Array) -> Array:
    if isinstance(matrices, Packed):
        return packing.times(nodes_last(matrices), vectors.T, transposed=True).T
    if matrices.shape[1] <= UNROLLED:
        return added(matrices * vectors[:, :, None], 1)
    return jnp.einsum("ni,nij->nj", vectors, matrices)


def each_dense(matrices: Stack) -> Array:
    if isinstance(matrices, Packed):
        return jnp.moveaxis(packing.unpacked(nodes_last(matrices)), -1, 0)
    return matrices


def each_diagonal(matrices: Stack) -> Array:
    if isinstance(matrices, Packed):
        return packing.diagonal_of(nodes_last(matrices)).T
    return jnp.diagonal(matrices, 0, 1, 2)


def _row_norms(matrices: Stack) -> Array:
    if isinstance(matrices, Packed):
        return packing.row_norms(nodes_last(matrices)).T
    return abs(matrices).max(axis=-1)


def _cut(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [vector[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]


def joined(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])
