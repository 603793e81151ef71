"""Move a solution one stage on, as the start for the next solve of a receding horizon."""

import operator
from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array
from nlpfilter.stages.layout import StageLayout
from nlpfilter.stages.tree import Tree


class Move(NamedTuple):
    """Where each entry of a flat vector comes from."""

    sources: np.ndarray
    odds: np.ndarray
    """The new probability over the old. Multipliers carry their node's."""

    def values(self, vector: Array) -> Array:
        return vector[..., self.sources]

    def multipliers(self, vector: Array) -> Array:
        return self.values(vector) * self.odds


def moves(layout: StageLayout, branch: int) -> tuple[Move, Move]:
    """For the variables and for the rows, once the root's child number `branch` is the root."""
    tree = layout.forest.tree
    if not 0 <= operator.index(branch) < tree.children[0]:
        raise ValueError(f"branch must be from 0 to {tree.children[0] - 1}, but is {branch}")
    later = _successors(tree, branch)
    acting = later[: layout.acting]
    acting = np.where(acting < layout.acting, acting, tree.parents[acting - 1])
    linked = int(layout.free_start)

    def move(blocks: list[tuple[int, np.ndarray, int]]) -> Move:
        """Each block has its first node, the source of each of its nodes, and a node's size."""
        sources, odds, offset = [], [], 0
        for first, nodes, size in blocks:
            sources.append((offset + (nodes[:, None] - first) * size + np.arange(size)).ravel())
            new, old = tree.probabilities[first : first + len(nodes)], tree.probabilities[nodes]
            odds.append(np.repeat(np.divide(new, old, np.zeros(len(new)), where=old > 0), size))
            offset += len(nodes) * size
        return Move(np.concatenate(sources), np.concatenate(odds))

    return move([(0, acting, layout.inputs), (0, later, layout.states)]), move(
        [
            (linked, later[linked:], layout.states),
            *((0, acting, size) for size in layout.running_sizes),
            *((tree.inner, later[tree.inner :], size) for size in layout.terminal_sizes),
            (0, np.zeros(1, int), layout.coupling_rows),
        ]
    )


def _successors(tree: Tree, branch: int) -> np.ndarray:
    """The node that each one takes over from: the same branches, taken from the new root."""
    if tree.is_chain:
        return np.minimum(np.arange(tree.nodes) + 1, tree.nodes - 1)
    later = np.full(tree.nodes, 1 + branch)
    for first, end in zip(tree.level_starts[1:], tree.level_starts[2:], strict=False):
        edges = slice(first - 1, end - 1)
        before = later[tree.parents[edges]]
        inner = np.minimum(before, tree.inner - 1)
        child = tree.first_child[inner] + np.minimum(tree.branches[edges], tree.children[inner] - 1)
        later[first:end] = np.where(before < tree.inner, child, before)
    return later
