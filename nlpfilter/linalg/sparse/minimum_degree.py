"""An order by approximate minimum degree (Amestoy, Davis and Duff, 1996), as procedures.

An eliminated unknown stays in the graph as a clique: the list of the neighbours that it joins.
Unknowns with the same neighbours are merged, and then count by their weight.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.fronts.tree import Graph, count_fill
from nlpfilter.linalg.sparse.products import row_starts
from nlpfilter.linalg.sparse.symbolic import Ordering
from nlpfilter.native.procedures import Ints, Library

_NONE, _FULL = -1, 1
_DENSE = 10
"""An unknown with so many times the root of the size as neighbours is left to the end."""


class _Quotient(NamedTuple):
    """Each unknown has a list in `cells`: its cliques, and then its other neighbours."""

    size: int
    room: int
    cells: Ints
    starts: Ints
    lengths: Ints
    cliques: Ints
    """How many of them the list starts with."""
    weights: Ints
    """Zero once merged or eliminated, and negative while in the newest clique."""
    degrees: Ints
    """For a clique, the weight of its members; zero once it is absorbed."""
    marks: Ints
    leaders: Ints
    """The unknown that each was merged with, or itself."""
    turns: Ints
    firsts: Ints
    nexts: Ints
    befores: Ints
    """Linked lists by degree. In the newest clique, the last two serve the lists by hash."""
    by_hash: Ints


def order_by_degree(whole: Pattern) -> Ordering:
    """For a symmetric pattern, with both triangles and the whole diagonal."""
    size, starts = whole.shape[0], row_starts(whole).astype(np.int64)
    columns, room = whole.columns.astype(np.int64), 4 * len(whole.rows) + 2 * size
    while True:
        # Lists are never moved, since memory that is not touched costs nothing.
        graph = _Quotient(size, room, np.empty(room, np.int64), *np.empty((12, size), np.int64))
        if NATIVE[eliminate](graph, starts, columns, max(16, _DENSE * isqrt(size))) != _FULL:
            break
        room *= 4
    order, places, parents, lengths, visitors = np.empty((5, size), np.int64)
    NATIVE[line_up](graph, order, places)
    counted = Graph(size, starts, columns, order, places, np.ones(size, np.int64))
    NATIVE[count_fill](counted, parents, lengths, visitors, size**2)
    return Ordering(order, parents, lengths)


def eliminate(graph: _Quotient, starts: Ints, columns: Ints, dense: int) -> int:
    """Give each leader its turn."""
    free = _fill(graph, starts, columns, dense)
    left, least, turn, stamp = 0, 0, 0, 1
    for unknown in range(graph.size):
        left += graph.weights[unknown]
    while left > 0:
        while graph.firsts[least] == _NONE:
            least += 1
        pivot = graph.firsts[least]
        if free + left > graph.room:
            return _FULL
        _unlink(graph, pivot)
        graph.turns[pivot] = turn
        left -= graph.weights[pivot]
        weight = _form_clique(graph, pivot, free)
        _count_outsiders(graph, pivot, stamp)
        settled = _prune(graph, pivot, stamp)
        left -= settled
        stamp = _merge_twins(graph, pivot, stamp + graph.size + 1)
        least = min(least, _relink(graph, pivot, weight - settled, left))
        free += graph.lengths[pivot]
        turn += 1
    return 0


def line_up(graph: _Quotient, order: Ints, places: Ints) -> int:
    """Sort by turn. Merged unknowns share their leader's, and dense ones have the last."""
    ends = graph.firsts
    for turn in range(graph.size):
        ends[turn] = 0
    for unknown in range(graph.size):
        leader = unknown
        while graph.leaders[leader] != leader:
            graph.leaders[leader] = graph.leaders[graph.leaders[leader]]
            leader = graph.leaders[leader]
        places[unknown] = graph.turns[leader]
        ends[places[unknown]] += 1
    for turn in range(1, graph.size):
        ends[turn] += ends[turn - 1]
    for unknown in range(graph.size - 1, -1, -1):
        place = ends[places[unknown]] - 1
        ends[places[unknown]] = place
        order[place], places[unknown] = unknown, place
    return 0


def _fill(graph: _Quotient, starts: Ints, columns: Ints, dense: int) -> int:
    """Return the first free cell."""
    for unknown in range(graph.size):
        graph.weights[unknown] = 1 if starts[unknown + 1] - starts[unknown] <= dense else 0
        graph.leaders[unknown], graph.turns[unknown] = unknown, graph.size - 1
        graph.firsts[unknown], graph.by_hash[unknown] = _NONE, _NONE
        graph.cliques[unknown], graph.marks[unknown] = 0, 0
    free = 0
    for unknown in range(graph.size):
        if graph.weights[unknown] > 0:
            graph.starts[unknown] = free
            for entry in range(starts[unknown], starts[unknown + 1]):
                if columns[entry] != unknown and graph.weights[columns[entry]] > 0:
                    graph.cells[free] = columns[entry]
                    free += 1
            graph.lengths[unknown] = free - graph.starts[unknown]
            _link(graph, unknown, starts[unknown + 1] - starts[unknown] - 1)
    return free


def _form_clique(graph: _Quotient, pivot: int, free: int) -> int:
    """Unite the pivot's cliques and neighbours in a new list, and return their weight."""
    own, cliques, end = graph.cells[graph.starts[pivot] :], graph.cliques[pivot], free
    graph.weights[pivot] = 0
    for at in range(cliques):
        if graph.degrees[own[at]] > 0:
            end = _gather(graph, graph.cells[graph.starts[own[at]] :], graph.lengths[own[at]], end)
            graph.degrees[own[at]] = 0
    end = _gather(graph, own[cliques:], graph.lengths[pivot] - cliques, end)
    graph.starts[pivot], graph.lengths[pivot] = free, end - free
    weight = 0
    for at in range(free, end):
        weight -= graph.weights[graph.cells[at]]
    return weight


def _gather(graph: _Quotient, members: Ints, count: int, end: int) -> int:
    for at in range(count):
        member = members[at]
        if graph.weights[member] > 0:
            graph.weights[member] = 0 - graph.weights[member]
            graph.cells[end] = member
            end += 1
            _unlink(graph, member)
    return end


def _count_outsiders(graph: _Quotient, pivot: int, stamp: int) -> None:
    """Mark each clique that the new one meets with the stamp plus its weight outside."""
    members = graph.cells[graph.starts[pivot] :]
    for at in range(graph.lengths[pivot]):
        own, loss = graph.cells[graph.starts[members[at]] :], graph.weights[members[at]]
        for place in range(graph.cliques[members[at]]):
            clique = own[place]
            mark = graph.marks[clique]
            graph.marks[clique] = loss + (mark if mark >= stamp else stamp + graph.degrees[clique])


def _prune(graph: _Quotient, pivot: int, stamp: int) -> int:
    """Drop from the members' lists all that the new clique covers, and list them by hash.

    Members with nothing left are eliminated with the pivot. Return their weight.
    """
    members, settled = graph.cells[graph.starts[pivot] :], 0
    for at in range(graph.lengths[pivot]):
        member = members[at]
        own, kept, degree, total = graph.cells[graph.starts[member] :], 0, 0, 0
        for place in range(graph.cliques[member]):
            clique = own[place]
            if graph.degrees[clique] > 0 and graph.marks[clique] > stamp:
                own[kept] = clique
                kept, degree, total = kept + 1, degree + graph.marks[clique] - stamp, total + clique
            else:
                graph.degrees[clique] = 0
        cliques = kept
        for place in range(graph.cliques[member], graph.lengths[member]):
            other = own[place]
            if graph.weights[other] > 0:
                own[kept] = other
                kept, degree, total = kept + 1, degree + graph.weights[other], total + other
        if kept == 0:
            settled -= graph.weights[member]
            graph.leaders[member], graph.weights[member] = pivot, 0
            continue
        # The pivot or one of its cliques has left the list, so there is room for the new clique.
        own[kept] = own[cliques]
        own[cliques] = pivot
        graph.cliques[member], graph.lengths[member] = cliques + 1, kept + 1
        graph.degrees[member] = min(graph.degrees[member], degree)
        key = total % graph.size
        graph.befores[member], graph.nexts[member] = key, graph.by_hash[key]
        graph.by_hash[key] = member
    return settled


def _merge_twins(graph: _Quotient, pivot: int, stamp: int) -> int:
    """Return a stamp above all the marks."""
    members = graph.cells[graph.starts[pivot] :]
    for at in range(graph.lengths[pivot]):
        if graph.weights[members[at]] == 0:
            continue
        key = graph.befores[members[at]]
        one = graph.by_hash[key]
        graph.by_hash[key] = _NONE
        while one != _NONE and graph.nexts[one] != _NONE:
            for place in range(graph.lengths[one]):
                graph.marks[graph.cells[graph.starts[one] + place]] = stamp
            before = one
            while graph.nexts[before] != _NONE:
                other = graph.nexts[before]
                if _is_marked(graph, other, graph.lengths[one], stamp):
                    graph.weights[one] += graph.weights[other]
                    graph.leaders[other], graph.weights[other] = one, 0
                    graph.nexts[before] = graph.nexts[other]
                else:
                    before = other
            one, stamp = graph.nexts[one], stamp + 1
    return stamp


def _is_marked(graph: _Quotient, unknown: int, length: int, stamp: int) -> bool:
    if graph.lengths[unknown] != length:
        return False
    for place in range(length):
        if graph.marks[graph.cells[graph.starts[unknown] + place]] != stamp:
            return False
    return True


def _relink(graph: _Quotient, pivot: int, weight: int, left: int) -> int:
    """Give the members their new degrees, and return the least."""
    members, kept, least = graph.cells[graph.starts[pivot] :], 0, graph.size
    for at in range(graph.lengths[pivot]):
        member = members[at]
        if graph.weights[member] < 0:
            graph.weights[member] = 0 - graph.weights[member]
            degree = min(graph.degrees[member] + weight, left) - graph.weights[member]
            _link(graph, member, degree)
            members[kept] = member
            kept, least = kept + 1, min(least, degree)
    graph.lengths[pivot], graph.degrees[pivot] = kept, weight
    return least


def _link(graph: _Quotient, unknown: int, degree: int) -> None:
    following = graph.firsts[degree]
    graph.degrees[unknown], graph.firsts[degree] = degree, unknown
    graph.nexts[unknown], graph.befores[unknown] = following, _NONE
    if following != _NONE:
        graph.befores[following] = unknown


def _unlink(graph: _Quotient, unknown: int) -> None:
    before, following = graph.befores[unknown], graph.nexts[unknown]
    if following != _NONE:
        graph.befores[following] = before
    if before != _NONE:
        graph.nexts[before] = following
    else:
        graph.firsts[graph.degrees[unknown]] = following


NATIVE = Library(eliminate, line_up, count_fill)
