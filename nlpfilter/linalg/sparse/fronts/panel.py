"""The dense arithmetic of one front, as procedures: choose pivots, eliminate, update."""

from math import sqrt
from typing import NamedTuple

from nlpfilter.native.procedures import Blas, Floats, Ints

BLOCK = 32
"""So many pivots are taken before the other candidates are brought up to date, by BLAS."""
SHARED_FRONT = 384
"""BLAS may use its threads for a front that is higher. Lower ones are factored side by side."""
_UNTHREADED_PRODUCT = 2**19 - 1
"""OpenBLAS keeps a product of so many multiplications on the thread that asks for it."""
_SMALL_TRIANGLE = 40
_SAFE_GROWTH = 30.0
"""A pivot that is this good is taken without a look at others."""
_CHOOSY = 1e-2
"""The threshold of the first round through a panel's columns, whatever comes after."""
_ENDLESS = 1e300

_dgemm = Blas("dgemm")


class Pivots(NamedTuple):
    """D, by unknown."""

    diagonal: Floats
    coupling: Floats
    """The other entry of a 2 x 2 pivot."""
    partner: Ints
    """How many columns on its other half is: 1, -1, or 0 for a 1 x 1 pivot."""


class Panel(NamedTuple):
    """The columns of a front that may be eliminated, one after another, from the diagonal down."""

    entries: Floats
    height: int
    width: int
    unknowns: Ints
    pivots: Pivots


def eliminate(panel: Panel, work: Floats, threshold: float) -> int:
    """Turn into columns of L those that have a pivot of `threshold` times their norm; count them.

    The others end up last, with all updates. With a threshold of zero, only zeros are left.
    """
    height, width = panel.height, panel.width
    first, second = work, work[height:]
    done, block, candidate, failures = 0, 0, 0, 0
    least = _CHOOSY
    while failures < width - done:
        candidate = max(candidate, done)
        _load(panel, block, done, candidate, first, work[2 * height :])
        a, b, c, mate = first[candidate], 0.0, 0.0, candidate
        first[candidate] = 0.0
        norm = sqrt(dot(first[done:], first[done:], height - done))
        growth = _ratio(norm, a)
        if growth > _SAFE_GROWTH:
            mate = _largest(first, done, width, candidate)
        if mate != candidate:
            _load(panel, block, done, mate, second, work[2 * height :])
            b, c = first[mate], second[mate]
            first[mate], second[mate], second[candidate] = 0.0, 0.0, 0.0
            norm = sqrt(dot(first[done:], first[done:], height - done))
            other = sqrt(dot(second[done:], second[done:], height - done))
            first[mate] = b
            spread = max(abs(c) * norm + abs(b) * other, abs(b) * norm + abs(a) * other)
            # A determinant that cancels has no digits to spare.
            paired = _ratio(max(spread, b * b), a * c - b * b)
            if paired < growth:
                growth = paired
            else:
                mate = candidate
        if growth < _ENDLESS and growth * least <= 1.0:
            _swap(panel, work, done, candidate)
            if mate == candidate:
                _take_one(panel, done, a, first)
                done += 1
            else:
                _swap(panel, work, done + 1, candidate if mate == done else mate)
                _take_two(panel, done, a, b, c, work)
                done += 2
            failures = 0
        else:
            failures += 1
        candidate += 1
        if candidate >= width:
            failures = failures if least == threshold else 0
            candidate, least = done, threshold
        if done - block >= BLOCK or failures >= width - done:
            rest = panel.entries[done * height + done :]
            update(panel, block, done, done, width, rest, height, work)
            block = done
    return done


def update(
    panel: Panel,
    start: int,
    stop: int,
    top: int,
    end: int,
    target: Floats,
    stride: int,
    work: Floats,
) -> None:
    """Subtract what pivots start:stop owe to columns top:end, which begin at `target`."""
    height, columns = panel.height, end - top
    if columns == 0 or start == stop:
        return
    for pivot in range(start, stop):
        _weigh(panel, pivot, top, columns, work[(pivot - start) * columns :])
    most = _ENDLESS if height > SHARED_FRONT else 1.0 * _UNTHREADED_PRODUCT
    lower = panel.entries[start * height + top :]
    product = _Product(target, stride, lower, height, work, columns, stop - start, most)
    _subtract_block(product, 0, height - top, 0, columns)


class _Product(NamedTuple):
    """target -= left right', for matrices by columns."""

    target: Floats
    target_stride: int
    left: Floats
    left_stride: int
    right: Floats
    right_stride: int
    depth: int
    most: float
    """Multiplications in one call of BLAS."""


def _subtract_block(product: _Product, top: int, bottom: int, start: int, stop: int) -> None:
    """Halve the block until little of it is above the diagonal, where nothing is needed."""
    top = max(top, start)
    rows, columns = bottom - top, stop - start
    large = rows * columns * product.depth > product.most and rows + columns > 16
    if top < stop and columns > _SMALL_TRIANGLE and bottom > stop:
        _subtract_block(product, top, stop, start, stop)
        _subtract_block(product, stop, bottom, start, stop)
    elif (top < stop and columns > _SMALL_TRIANGLE) or (large and columns > rows):
        middle = start + (columns + 8) // 16 * 8
        _subtract_block(product, top, bottom, start, middle)
        _subtract_block(product, top, bottom, middle, stop)
    elif large:
        middle = top + (rows + 8) // 16 * 8
        _subtract_block(product, top, middle, start, stop)
        _subtract_block(product, middle, bottom, start, stop)
    elif rows > 0:
        left, lda = product.left[top:], product.left_stride
        right, ldb = product.right[start:], product.right_stride
        target, ldc = product.target[start * product.target_stride + top :], product.target_stride
        _dgemm(
            "N", "T", rows, columns, product.depth, -1.0, left, lda, right, ldb, 1.0, target, ldc
        )


def subtract_columns(
    target: Floats, length: int, columns: Floats, stride: int, weights: Floats, count: int
) -> None:
    for j in range(0, count - 3, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        at = columns[j * stride :]
        for i in range(length):
            loss = a * at[i] + b * at[stride + i] + c * at[2 * stride + i] + d * at[3 * stride + i]
            target[i] -= loss
    for j in range(count - count % 4, count):
        a, at = weights[j], columns[j * stride :]
        for i in range(length):
            target[i] -= a * at[i]


def dot(one: Floats, other: Floats, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += one[i] * other[i]
    return total


def _ratio(size: float, pivot: float) -> float:
    return size / abs(pivot) if size < _ENDLESS * abs(pivot) else _ENDLESS


def _largest(column: Floats, start: int, stop: int, otherwise: int) -> int:
    largest, place = 0.0, otherwise
    for i in range(start, stop):
        if abs(column[i]) > largest:
            largest, place = abs(column[i]), i
    return place


def _load(panel: Panel, block: int, done: int, column: int, into: Floats, weights: Floats) -> None:
    """A column as it is after `done` pivots. Those from `block` on have not yet updated it."""
    entries, height = panel.entries, panel.height
    for i in range(done, column):
        into[i] = entries[i * height + column]
    for i in range(column, height):
        into[i] = entries[column * height + i]
    for pivot in range(block, done):
        _weigh(panel, pivot, column, 1, weights[pivot - block :])
    lower = entries[block * height + done :]
    subtract_columns(into[done:], height - done, lower, height, weights, done - block)


def _weigh(panel: Panel, pivot: int, top: int, rows: int, into: Floats) -> None:
    """Some rows of a column of L D."""
    unknown, own = panel.unknowns[pivot], pivot * panel.height + top
    diagonal, coupling = panel.pivots.diagonal[unknown], panel.pivots.coupling[unknown]
    other = own + panel.pivots.partner[unknown] * panel.height
    for i in range(rows):
        into[i] = diagonal * panel.entries[own + i] + coupling * panel.entries[other + i]


def _swap(panel: Panel, loaded: Floats, low: int, high: int) -> None:
    """Exchange two unknowns, in the panel and in the two loaded columns."""
    entries, height, unknowns = panel.entries, panel.height, panel.unknowns
    if low != high:
        unknowns[low], unknowns[high] = unknowns[high], unknowns[low]
        _exchange(loaded[low:], height, loaded[high:], height, 2)
        _exchange(entries[low:], height, entries[high:], height, low)
        one, other = entries[low * height :], entries[high * height :]
        one[low], other[high] = other[high], one[low]
        _exchange(one[low + 1 :], 1, one[height + high :], height, high - low - 1)
        _exchange(one[high + 1 :], 1, other[high + 1 :], 1, height - high - 1)


def _exchange(one: Floats, step: int, other: Floats, other_step: int, count: int) -> None:
    for i in range(count):
        one[i * step], other[i * other_step] = other[i * other_step], one[i * step]


def _take_one(panel: Panel, at: int, pivot: float, loaded: Floats) -> None:
    column, inverse = panel.entries[at * panel.height :], 1.0 / pivot
    for i in range(at + 1, panel.height):
        column[i] = loaded[i] * inverse
    _record(panel, at, pivot, 0.0, 0)


def _take_two(panel: Panel, at: int, a: float, b: float, c: float, loaded: Floats) -> None:
    height, inverse = panel.height, 1.0 / (a * c - b * b)
    columns = panel.entries[at * height :]
    columns[at + 1] = 0.0
    for i in range(at + 2, height):
        first, second = loaded[i], loaded[height + i]
        columns[i] = (c * first - b * second) * inverse
        columns[height + i] = (a * second - b * first) * inverse
    _record(panel, at, a, b, 1)
    _record(panel, at + 1, c, b, -1)


def _record(panel: Panel, at: int, diagonal: float, coupling: float, partner: int) -> None:
    pivots, unknown = panel.pivots, panel.unknowns[at]
    pivots.diagonal[unknown] = diagonal
    pivots.coupling[unknown] = coupling
    pivots.partner[unknown] = partner
