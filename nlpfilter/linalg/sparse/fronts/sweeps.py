"""The passes over the tree of fronts, as procedures: factor, and solve forward and backward."""

from math import sqrt
from typing import NamedTuple

from nlpfilter.linalg.sparse.fronts.panel import (
    BLOCK,
    Panel,
    Pivots,
    dot,
    eliminate,
    subtract_columns,
    update,
)
from nlpfilter.linalg.sparse.fronts.tree import Tree
from nlpfilter.native.procedures import Floats, Ints

SINGULAR, FULL = -1, -2


class Factors(NamedTuple):
    """L as one panel for each front, and D. A panel is wider by what the children put off."""

    entries: Floats
    entry_places: Ints
    unknowns: Ints
    unknown_places: Ints
    widths: Ints
    taken: Ints
    """How many of its columns each panel has eliminated. The parent gets the others."""
    pivots: Pivots
    blocks: Floats
    """The Schur complements that wait for their parents."""
    block_places: Ints


class Lane(NamedTuple):
    """The fronts that one thread works through, and its shares of the factors' arrays."""

    length: int
    fronts: Ints
    entry_start: int
    entry_stop: int
    unknown_start: int
    unknown_stop: int
    scratch: Floats
    """For the Schur complement of a leaf."""


def equilibrate(tree: Tree, values: Floats, scales: Floats, largest: Floats, sweeps: int) -> int:
    """Scale the matrix in place, so that the largest entry of each row comes near 1."""
    size = tree.starts[tree.fronts]
    for i in range(size):
        scales[i] = 1.0
    for _ in range(sweeps):
        for i in range(size):
            largest[i] = 0.0
        for column in range(size):
            most = largest[column]
            for entry in range(tree.entry_starts[column], tree.entry_starts[column + 1]):
                row, magnitude = tree.entry_rows[entry], abs(values[entry])
                most, largest[row] = max(most, magnitude), max(largest[row], magnitude)
            largest[column] = most
        for i in range(size):
            largest[i] = 1.0 / sqrt(largest[i]) if largest[i] > 0.0 else 1.0
            scales[i] *= largest[i]
        for column in range(size):
            for entry in range(tree.entry_starts[column], tree.entry_starts[column + 1]):
                values[entry] = values[entry] * largest[column] * largest[tree.entry_rows[entry]]
    return 0


def factor(
    tree: Tree, factors: Factors, lane: Lane, values: Floats, threshold: float, most: int
) -> int:
    """Return the number of negative eigenvalues among the lane's pivots, SINGULAR or FULL.

    It gives up as soon as it has counted more than `most`.
    """
    negative, entry_place, unknown_place = 0, lane.entry_start, lane.unknown_start
    for turn in range(lane.length):
        front = lane.fronts[turn]
        width, border = tree.starts[front + 1] - tree.starts[front], _border(tree, front)
        for link in range(tree.child_starts[front], tree.child_starts[front + 1]):
            width += factors.widths[tree.children[link]] - factors.taken[tree.children[link]]
        work_place = entry_place + width * (width + border)
        if work_place + work_size(width, border) > lane.entry_stop:
            return FULL
        if unknown_place + width > lane.unknown_stop:
            return FULL
        factors.entry_places[front], factors.unknown_places[front] = entry_place, unknown_place
        factors.widths[front] = width
        panel, work = _panel(tree, factors, front), factors.entries[work_place:]
        _assemble(tree, factors, front, values, lane.scratch)
        taken = eliminate(panel, work, threshold if border > 0 else 0.0)
        if taken < width and (border == 0 or threshold == 0.0):
            return SINGULAR
        factors.taken[front] = taken
        if not _is_leaf(tree, front):
            block = factors.blocks[factors.block_places[front] :]
            update(panel, 0, taken, width, width + border, block, border, work)
        negative += _count_negative(panel, taken)
        if negative > most:
            break
        entry_place, unknown_place = work_place, unknown_place + width
    return negative


def work_size(width: int, border: int) -> int:
    return width * (border + BLOCK + 1) + 2 * (width + border) + BLOCK


def forward(tree: Tree, factors: Factors, lane: Lane, vector: Floats, local: Floats) -> int:
    """Solve with L and D."""
    for turn in range(lane.length):
        front = lane.fronts[turn]
        panel, taken = _panel(tree, factors, front), factors.taken[front]
        height, border = panel.height, tree.borders[tree.border_starts[front] :]
        _gather(panel, border, vector, local)
        for start in range(0, taken, 4):
            stop = min(start + 4, taken)
            for j in range(start + 1, stop):
                for i in range(start, j):
                    local[j] -= panel.entries[i * height + j] * local[i]
            lower = panel.entries[start * height + stop :]
            subtract_columns(
                local[stop:], height - stop, lower, height, local[start:], stop - start
            )
        _divide(panel, taken, local)
        for i in range(panel.width):
            vector[panel.unknowns[i]] = local[i]
        for i in range(height - panel.width):
            vector[border[i]] = local[panel.width + i]
    return 0


def backward(tree: Tree, factors: Factors, lane: Lane, vector: Floats, local: Floats) -> int:
    """Solve with L'."""
    for turn in range(lane.length - 1, -1, -1):
        front = lane.fronts[turn]
        panel, stop = _panel(tree, factors, front), factors.taken[front]
        height = panel.height
        _gather(panel, tree.borders[tree.border_starts[front] :], vector, local)
        while stop > 0:
            start = stop - 4 if stop >= 4 else stop - 1
            lower = panel.entries[start * height + stop :]
            if stop >= 4:
                _subtract_four_dots(local[start:], lower, height, local[stop:], height - stop)
            else:
                local[start] -= dot(lower, local[stop:], height - stop)
            for j in range(stop - 1, start - 1, -1):
                for i in range(j + 1, stop):
                    local[j] -= panel.entries[j * height + i] * local[i]
                vector[panel.unknowns[j]] = local[j]
            stop = start
    return 0


def _border(tree: Tree, front: int) -> int:
    return tree.border_starts[front + 1] - tree.border_starts[front]


def _is_leaf(tree: Tree, front: int) -> bool:
    return tree.child_starts[front] == tree.child_starts[front + 1]


def _panel(tree: Tree, factors: Factors, front: int) -> Panel:
    entries, width = factors.entries[factors.entry_places[front] :], factors.widths[front]
    unknowns = factors.unknowns[factors.unknown_places[front] :]
    return Panel(entries, width + _border(tree, front), width, unknowns, factors.pivots)


def _assemble(tree: Tree, factors: Factors, front: int, values: Floats, scratch: Floats) -> None:
    """Add up the matrix's entries and the children's. Columns that were put off come first."""
    panel, block = _panel(tree, factors, front), factors.blocks[factors.block_places[front] :]
    start, stop, height = tree.starts[front], tree.starts[front + 1], panel.height
    late = panel.width - (stop - start)
    _clear(panel.entries, height, panel.width)
    if not _is_leaf(tree, front):
        _clear(block, height - panel.width, height - panel.width)
    for unknown in range(start, stop):
        panel.unknowns[late + unknown - start] = unknown
        column = panel.entries[(late + unknown - start) * height + late :]
        for entry in range(tree.entry_starts[unknown], tree.entry_starts[unknown + 1]):
            column[tree.entry_seats[entry]] = values[entry]
    placed = 0
    for link in range(tree.child_starts[front], tree.child_starts[front + 1]):
        child = tree.children[link]
        given, taken = _panel(tree, factors, child), factors.taken[child]
        seats, border = tree.seats[tree.border_starts[child] :], _border(tree, child)
        for j in range(taken, given.width):
            panel.unknowns[placed] = given.unknowns[j]
            source, column = given.entries[j * given.height :], panel.entries[placed * height :]
            for i in range(j, given.width):
                column[placed + i - j] = source[i]
            _add(column, late, seats, source[given.width :], border)
            placed += 1
        complement = factors.blocks[factors.block_places[child] :]
        if _is_leaf(tree, child):
            # Thousands of leaves may share a parent, so theirs are made only when needed.
            complement = scratch
            _clear(complement, border, border)
            work = scratch[border * border :]
            update(given, 0, taken, given.width, given.height, complement, border, work)
        for j in range(border):
            seat, source = late + seats[j], complement[j * border + j :]
            if seat < panel.width:
                _add(panel.entries[seat * height :], late, seats[j:], source, border - j)
            else:
                column = block[(seat - panel.width) * (height - panel.width) :]
                _add(column, late - panel.width, seats[j:], source, border - j)


def _clear(entries: Floats, height: int, width: int) -> None:
    """BLAS also updates some entries above the diagonal, so those near it must be numbers."""
    for j in range(width):
        for i in range(max(j - 2 * BLOCK, 0), height):
            entries[j * height + i] = 0.0


def _add(column: Floats, shift: int, seats: Ints, source: Floats, count: int) -> None:
    for i in range(count):
        column[shift + seats[i]] += source[i]


def _count_negative(panel: Panel, taken: int) -> int:
    pivots, negative = panel.pivots, 0
    for j in range(taken):
        unknown = panel.unknowns[j]
        pivot, coupling = pivots.diagonal[unknown], pivots.coupling[unknown]
        if pivots.partner[unknown] != 0:
            other = pivots.diagonal[panel.unknowns[j + pivots.partner[unknown]]]
            if pivot * other < coupling * coupling:
                pivot = 1.0 * pivots.partner[unknown]
        if pivot < 0.0:
            negative += 1
    return negative


def _gather(panel: Panel, border: Ints, vector: Floats, local: Floats) -> None:
    for i in range(panel.width):
        local[i] = vector[panel.unknowns[i]]
    for i in range(panel.height - panel.width):
        local[panel.width + i] = vector[border[i]]


def _divide(panel: Panel, taken: int, local: Floats) -> None:
    pivots = panel.pivots
    for j in range(taken):
        unknown = panel.unknowns[j]
        if pivots.partner[unknown] == 0:
            local[j] /= pivots.diagonal[unknown]
        elif pivots.partner[unknown] > 0:
            a, b = pivots.diagonal[unknown], pivots.coupling[unknown]
            c, x, y = pivots.diagonal[panel.unknowns[j + 1]], local[j], local[j + 1]
            determinant = a * c - b * b
            local[j], local[j + 1] = (c * x - b * y) / determinant, (a * y - b * x) / determinant


def _subtract_four_dots(
    target: Floats, columns: Floats, stride: int, vector: Floats, length: int
) -> None:
    a, b, c, d = 0.0, 0.0, 0.0, 0.0
    for i in range(length):
        a += columns[i] * vector[i]
        b += columns[stride + i] * vector[i]
        c += columns[2 * stride + i] * vector[i]
        d += columns[3 * stride + i] * vector[i]
    target[0] -= a
    target[1] -= b
    target[2] -= c
    target[3] -= d
