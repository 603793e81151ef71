"""From an order of elimination to a tree of fronts, as procedures.

Unknowns are named by their place in the order. A parent comes after its children; a root has -1.
"""

from typing import NamedTuple

from nlpfilter.native.procedures import Floats, Ints

# Nanoseconds, measured roughly. An entry of L is also read by each solve.
_FRONT, _MOVE, _ENTRY, _UPDATE = 700.0, 1.5, 5.0, 0.06
_NARROWEST_BUNDLE = 32


class Graph(NamedTuple):
    """A symmetric pattern by rows, and an order for it."""

    size: int
    starts: Ints
    neighbours: Ints
    order: Ints
    places: Ints
    """The inverse of the order."""
    weights: Ints
    """How many unknowns the node in each place stands for."""


def match(count: int, ones: Ints, others: Ints, mates: Ints) -> int:
    """Take each edge in turn if both its ends are still their own mates."""
    for edge in range(count):
        one, other = ones[edge], others[edge]
        if mates[one] == one and mates[other] == other:
            mates[one], mates[other] = other, one
    return 0


def count_fill(graph: Graph, parents: Ints, lengths: Ints, visitors: Ints, most: int) -> int:
    """Find the elimination tree, and each column's entries below the diagonal, by rows of L.

    It gives up, and returns 1, once L has more than `most` entries.
    """
    for row in range(graph.size):
        if most < 0:
            return 1
        parents[row], lengths[row], visitors[row] = -1, 0, row
        unknown = graph.order[row]
        for entry in range(graph.starts[unknown], graph.starts[unknown + 1]):
            column = graph.places[graph.neighbours[entry]]
            while column < row and visitors[column] != row:
                visitors[column], most = row, most - 1
                lengths[column] += graph.weights[row]
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
    return 0


def front_cost(width: float, border: float) -> float:
    """Of a front with `width` pivots and `border` rows below them."""
    height = width + border
    updates = width * (height * border + width * width / 3) / 2
    entries = width * (border + width / 2)
    return _FRONT + _MOVE * border * border / 2 + _ENTRY * entries + _UPDATE * updates


def merge(size: int, turns: Ints, parents: Ints, lengths: Ints, widths: Ints, heads: Ints) -> int:
    """Gather columns in fronts wherever the zeros cost less than they save. Each has a head.

    `turns` lists the columns by parent, the longest first. Many thin siblings, such as dense rows
    cause, are best bundled with each other.
    """
    bundle = -1
    for turn in range(size):
        child = turns[turn]
        parent, width = parents[child], widths[child]
        if parent < 0:
            continue
        border, room = lengths[parent], max(_NARROWEST_BUNDLE, lengths[parent] // 4)
        alone = front_cost(width, lengths[child])
        merged = front_cost(widths[parent] + width, border) - front_cost(widths[parent], border)
        bundled = front_cost(room, border + 1) * width / room if 2 * width <= room else alone
        if merged <= min(alone, bundled):
            heads[child] = parent
            widths[parent] += width
        elif bundled < alone:
            if bundle >= 0 and parents[bundle] == parent and widths[bundle] + width <= room:
                heads[child] = bundle
                widths[bundle] += width
                lengths[bundle] = border + 1
            else:
                bundle = child
    return 0


def sum_subtrees(count: int, parents: Ints, values: Floats) -> int:
    for node in range(count):
        if parents[node] >= 0:
            values[parents[node]] += values[node]
    return 0


def postorder(count: int, parents: Ints, sizes: Ints, ranks: Ints) -> int:
    """Rank the nodes so that each subtree is a run. `sizes` is theirs, and is used up."""
    free = count
    for node in range(count - 1, -1, -1):
        parent, size = parents[node], sizes[node]
        if parent < 0:
            ranks[node] = free - 1
            free -= size
        else:
            ranks[node] = sizes[parent] - 1
            sizes[parent] -= size
        sizes[node] = ranks[node]
    return 0


class Tree(NamedTuple):
    """The fronts in postorder. Each `*_starts` cuts the arrays after it into their shares."""

    fronts: int
    starts: Ints
    """Of the unknowns that each front is meant to eliminate."""
    parents: Ints
    child_starts: Ints
    children: Ints
    border_starts: Ints
    borders: Ints
    """The later unknowns that a front updates, in order."""
    seats: Ints
    """The row of each of those in the parent's front."""
    entry_starts: Ints
    """By column, for the matrix's lower triangle."""
    entry_rows: Ints
    entry_seats: Ints


def find_borders(tree: Tree, owners: Ints, row_starts: Ints, columns: Ints, ends: Ints) -> int:
    """Fill in the borders, from the lower triangle by rows. `ends` runs from their starts on."""
    for row in range(tree.starts[tree.fronts]):
        for entry in range(row_starts[row], row_starts[row + 1]):
            front = owners[columns[entry]]
            while front != owners[row]:
                end = ends[front]
                if end > tree.border_starts[front] and tree.borders[end - 1] == row:
                    break
                tree.borders[end] = row
                ends[front] = end + 1
                front = tree.parents[front]
    return 0


def find_seats(tree: Tree, seats: Ints) -> int:
    for front in range(tree.fronts):
        start, stop = tree.starts[front], tree.starts[front + 1]
        for unknown in range(start, stop):
            seats[unknown] = unknown - start
        first = tree.border_starts[front]
        for at in range(first, tree.border_starts[front + 1]):
            seats[tree.borders[at]] = stop - start + at - first
        for entry in range(tree.entry_starts[start], tree.entry_starts[stop]):
            tree.entry_seats[entry] = seats[tree.entry_rows[entry]]
        for link in range(tree.child_starts[front], tree.child_starts[front + 1]):
            child = tree.children[link]
            for at in range(tree.border_starts[child], tree.border_starts[child + 1]):
                tree.seats[at] = seats[tree.borders[at]]
    return 0


def stack_blocks(
    tree: Tree, count: int, fronts: Ints, sides: Ints, places: Ints, ends: Ints
) -> int:
    """Place the Schur complements of one thread's fronts on two stacks, and find their `ends`.

    Children are on the other side than their parent, so no block is ever moved. A leaf has none.
    `places` must be -1 for the fronts of other threads.
    """
    for turn in range(count):
        front = fronts[turn]
        side, border = sides[front], tree.border_starts[front + 1] - tree.border_starts[front]
        tops = ends[2:]
        places[front] = tops[side]
        if tree.child_starts[front] < tree.child_starts[front + 1]:
            tops[side] += border * border
        ends[side] = max(ends[side], tops[side])
        for link in range(tree.child_starts[front], tree.child_starts[front + 1]):
            if places[tree.children[link]] >= 0:
                tops[1 - side] = min(tops[1 - side], places[tree.children[link]])
    return 0
