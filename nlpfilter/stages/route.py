"""In what order a sweep takes the nodes, and in which slot each adds up what its children send.

Siblings are added from first to last, in blocks, and then the blocks are. That order does not
depend on how a tree is split, and a rank need not send more than one sum for a whole block.
"""

from typing import NamedTuple

import numpy as np

BLOCK = 256


class Route(NamedTuple):
    """The slots are the nodes' own, then the ports out, the ports in, and the blocks."""

    level_starts: np.ndarray
    waiting: np.ndarray
    """The nodes with descendants on other ranks. Each is the last of its level."""
    sources: np.ndarray
    """For each node, its parent's slot, or its port out. The root stands for its own parent."""
    targets: np.ndarray
    """The same, but the block's slot for a child beyond the first block."""
    ports_out: int
    port_parents: np.ndarray
    """For each port in, the node whose children lie behind it."""
    port_targets: np.ndarray
    block_parents: np.ndarray

    @property
    def slots(self) -> int:
        return self.first_block + len(self.block_parents)

    @property
    def first_port_in(self) -> int:
        return len(self.sources) + self.ports_out

    @property
    def first_block(self) -> int:
        return self.first_port_in + len(self.port_parents)


_NONE = np.zeros(0, np.int64)


def route_of(
    sources: np.ndarray,
    branches: np.ndarray,
    level_starts: np.ndarray,
    waiting: np.ndarray = _NONE,
    port_parents: np.ndarray = _NONE,
    port_branches: np.ndarray = _NONE,
) -> Route:
    """The ports in are sorted by parent and branch."""
    nodes = len(sources)
    ports_out = max(int(sources.max()) + 1 - nodes, 0)
    parents = np.concatenate([sources, port_parents])
    blocks = np.concatenate([branches, port_branches]) // BLOCK
    apart = np.flatnonzero((blocks > 0) & (parents < nodes))
    pairs, places = np.unique(
        np.stack([parents[apart], blocks[apart]]), axis=1, return_inverse=True
    )
    parents[apart] = nodes + ports_out + len(port_parents) + places.ravel()
    sources, targets = sources.astype(np.int32), parents.astype(np.int32)
    return Route(
        level_starts, waiting, sources, targets[:nodes], ports_out, port_parents, targets[nodes:],
        pairs[0],
    )  # fmt: skip


def groups_of(route: Route, lanes: int, upward: bool) -> list[np.ndarray]:
    """For each leg, a row (first node, end) for each group. The waiting nodes have their own leg.

    A group lies within one level. Going up, the levels come in reverse, but not their groups.
    """
    starts, ends = route.level_starts[:-1], route.level_starts[1:]
    ends = ends - np.isin(ends - 1, route.waiting)
    step = -1 if upward else 1
    starts, ends = starts[::step], ends[::step]
    counts = -((starts - ends) // lanes)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    firsts = np.repeat(starts, counts) + lanes * within
    free = np.stack([firsts, np.minimum(firsts + lanes, np.repeat(ends, counts))], axis=1)
    return [free, route.waiting[::step, None] + np.arange(2)][::-step]


def folds_of(route: Route, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows (slot, the slot it is added to), and where those begin that each group must wait for."""
    parents = np.concatenate([route.port_parents, route.block_parents])
    targets = np.concatenate([route.port_targets, route.block_parents])
    filled = np.flatnonzero(groups[:, 1] > groups[:, 0])
    filled = filled[np.argsort(groups[filled, 0])]
    turns = filled[np.searchsorted(groups[filled, 0], parents, "right") - 1]
    order = np.argsort(turns, kind="stable")
    folds = np.stack([route.first_port_in + order, targets[order]], axis=1)
    return folds, np.searchsorted(turns[order], np.arange(len(groups) + 1))
