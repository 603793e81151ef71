"""K v and |K| |v| for the whole KKT matrix, in one pass over its blocks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from nlpfilter.engine import Array
from nlpfilter.linalg.interface import Kkt
from nlpfilter.linalg.kernel import kernel
from nlpfilter.stages.blocks import UNROLLED, times, transposed_times
from nlpfilter.stages.layout import Parts, StageLayout, joined
from nlpfilter.stages.packing import Stack, nodes_first, nodes_last


def times_with_terms(layout: StageLayout, matrix: Kkt, vector: Array) -> tuple[Array, Array]:
    x, y = vector[: layout.n], vector[layout.n :]
    parts = layout.split_jacobian(matrix.jacobian)
    nodes, rows = layout.by_node(x), layout.split_rows(y)
    before, coupling = layout.at_parents(nodes), layout.coupling_of(rows)
    at_each_node = jax.vmap(_both_ways) if layout.width <= UNROLLED else _one_by_one
    hessian = layout.forms.hessian.blocks(matrix.hessian)
    given = hessian, parts.links, parts.own, nodes, before, rows.links
    products = (
        nodes_first(_in_lanes(nodes_last(given))) if layout.is_packed else at_each_node(given)
    )

    results = []
    sizes: tuple[Callable[[Array], Array], ...] = jnp.positive, abs
    for (top, links, sent), size in zip(products, sizes, strict=True):
        own = jax.tree.map(size, parts)
        top += layout.sum_to_parents(sent)
        top = layout.flat(layout.add_own_rows(top, own, size(rows.running), size(rows.terminal)))
        top += matrix.diagonal * size(x)
        if layout.coupling_rows:
            top += size(coupling) @ own.coupling
        coupled = layout.coupling_times(own.coupling, size(x))
        bottom = Parts(links, *layout.own_rows_times(own, size(nodes)), coupled)
        results.append(joined([top, layout.join_rows(bottom) + size(-matrix.row_diagonal * y)]))
    return results[0], results[1]


@kernel
def _one_by_one(stacks: tuple[Array, ...]) -> tuple:
    return lax.map(_both_ways, stacks)


def _both_ways(given: tuple[Array, ...]) -> tuple:
    products = _in_lanes(tuple(array[..., None] for array in given))
    return jax.tree.map(lambda array: array[:, 0], products)


def _in_lanes(given: tuple[Stack, ...]) -> tuple:
    return _node(*given), _node(*jax.tree.map(abs, given))


def _node(hessian: Stack, links: Stack, own: Array, z: Array, before: Array, y: Array) -> tuple:
    """What a node's Hessian and link add to its own variables, to its link, and to its parent."""
    inputs = len(z) - len(y)
    return (
        transposed_times(hessian, z) + jnp.pad(own * y, ((inputs, 0), (0, 0))),
        times(links, before) + own * z[inputs:],
        transposed_times(links, y),
    )
