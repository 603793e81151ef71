"""Dependence rules for the primitives that move elements about."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode
from numpy.lib.stride_tricks import sliding_window_view

from nlpfilter.derivatives.sparsity.facts import Facts, Rule, Symbols, depending, joined, unknown


def _moving(move: Callable[..., np.ndarray]) -> Rule:
    """The rule for `move(array, result shape, parameters)`."""

    def rule(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
        return [operands[0].moved(lambda a: move(a, eqn.outvars[0].aval.shape, eqn.params))]

    return rule


def _joining(join: Callable[..., np.ndarray]) -> Rule:
    """The rule for `join(arrays, result shape, parameters)`."""

    def rule(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
        return [joined(operands, lambda a: join(a, eqn.outvars[0].aval.shape, eqn.params))]

    return rule


def _broadcast(array: np.ndarray, shape: tuple[int, ...], params: Any) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], array.shape, strict=True))
    array = array.transpose(np.argsort(params["broadcast_dimensions"]))
    return np.broadcast_to(array.reshape([sizes.get(d, 1) for d in range(len(shape))]), shape)


def _reshape(array: np.ndarray, shape: tuple[int, ...], params: Any) -> np.ndarray:
    order = params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(shape)


def _slice(array: np.ndarray, shape: tuple[int, ...], params: Any) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(arrays: list[np.ndarray], shape: tuple[int, ...], params: Any) -> np.ndarray:
    array, filler = arrays
    padded = np.full(shape, filler, np.result_type(array, filler))
    sources, targets = [], []
    for (low, _, gap), old, new in zip(params["padding_config"], array.shape, shape, strict=True):
        places = low + (gap + 1) * np.arange(old)
        inside = np.flatnonzero((places >= 0) & (places < new))
        if not len(inside):
            return padded
        sources.append(slice(inside[0], inside[-1] + 1))
        targets.append(slice(places[inside[0]], places[inside[-1]] + 1, gap + 1))
    padded[tuple(targets)] = array[tuple(sources)]
    return padded


def _sliding(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    keys = "window_dimensions", "window_strides", "window_dilation", "base_dilation", "padding"
    sizes, strides, dilation, spacing, padding = (eqn.params[key] for key in keys)
    (source,), config = operands, [(*p, s - 1) for p, s in zip(padding, spacing, strict=True)]
    shape = tuple(
        a + b + n + (n - 1) * g for n, (a, b, g) in zip(source.shape, config, strict=True)
    )
    ids = _pad([source.ids, np.zeros((), np.int32)], shape, {"padding_config": config})
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, dilation, strict=True)]
    windows = sliding_window_view(ids, spans)[tuple(np.s_[::s] for s in (*strides, *dilation))]
    return [symbols.reduce(depending(source.table, windows), range(ids.ndim, 2 * ids.ndim))]


def _part(facts: Facts, axis: int, index: int | slice) -> Facts:
    return facts.moved(lambda a: a[(slice(None),) * axis + (index,)])


def _split(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    ends = np.cumsum(eqn.params["sizes"])
    pieces = map(slice, [0, *ends], ends)
    return [_part(operands[0], eqn.params["axis"], piece) for piece in pieces]


def _unstack(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    return [_part(operands[0], eqn.params["axis"], i) for i in range(len(eqn.outvars))]


def _window(
    starts: Sequence[Facts], sizes: Sequence[int], shape: Sequence[int]
) -> tuple[tuple[slice, ...], list[int]]:
    """A dynamic slice, and the axes along which it may lie anywhere."""
    window, loose = [], []
    for axis, (start, size, whole) in enumerate(zip(starts, sizes, shape, strict=True)):
        first = min(max(int(start.value), 0), whole - size) if start.known else 0
        window.append(slice(first, first + size))
        if not start.known and size < whole:
            loose.append(axis)
    return tuple(window), loose


def _dynamic_slice(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    source, *starts = operands
    window, loose = _window(starts, eqn.params["slice_sizes"], source.shape)
    return [(symbols.spread(source, loose) if loose else source).moved(lambda a: a[window])]


def _dynamic_update_slice(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    base, update, *starts = operands
    window, loose = _window(starts, update.shape, base.shape)

    def overwrite(arrays: list[np.ndarray]) -> np.ndarray:
        result = arrays[0].astype(np.result_type(*arrays))
        result[window] = arrays[1]
        return result

    if not loose:
        return [joined([base, update], overwrite)]
    placed = joined([unknown(base.shape), update], overwrite)
    return [symbols.union([base, symbols.spread(placed, loose)], base.shape)]


def _positions(
    operand: tuple[int, ...], indices: Facts, windows: tuple[int, ...], numbers: Any, clip: bool
) -> tuple[np.ndarray, list[int]]:
    """The flat place in the operand of each element of a gather's result or a scatter's update.

    Windows out of bounds get -1, unless clipped. Also returns the axes whose index is unknown,
    along which the windows are placed at 0.
    """
    window_axes, collapsed, indexed, operand_batch, index_batch = numbers
    batch_axes = [axis for axis in range(len(windows)) if axis not in window_axes]
    sliced = [axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batch)]
    window_axis = dict(zip(sliced, window_axes, strict=True))
    grid = np.indices(windows, sparse=True)
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    flat, inside, loose = np.zeros(windows, np.int64), np.array(True), []
    for axis, source in window_axis.items():
        flat += strides[axis] * grid[source]
    for axis, source in zip(operand_batch, index_batch, strict=True):
        flat += strides[axis] * grid[batch_axes[source]]
    for component, axis in enumerate(indexed):
        if not indices.known[..., component].all():
            loose.append(axis)
            continue
        start = np.expand_dims(indices.value[..., component], tuple(window_axes)).astype(np.int64)
        last = operand[axis] - (windows[window_axis[axis]] if axis in window_axis else 1)
        flat += strides[axis] * np.clip(start, 0, last)
        inside = inside & (start >= 0) & (start <= last)
    return (flat if clip else np.where(inside, flat, -1)), loose


def _gather(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    source, indices = operands
    shape, numbers = eqn.outvars[0].aval.shape, eqn.params["dimension_numbers"]
    if not source.ids.size:
        return [unknown(shape)]
    clip = eqn.params["mode"] != GatherScatterMode.FILL_OR_DROP
    places, loose = _positions(source.shape, indices, shape, numbers, clip)
    source = symbols.spread(source, loose) if loose else source
    result = source.moved(lambda a: a.flat[places])
    filled = places < 0
    result, fill = result.without(filled), eqn.params["fill_value"]
    if not filled.any():
        return [result]
    if fill is None:
        return [result.valued(result.known & ~filled, result.value)]
    return [
        result.valued(result.known | (filled & (not loose)), np.where(filled, fill, result.value))
    ]


def _scatter(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    base, indices, update = operands
    if not base.ids.size:
        return [base]
    clip = eqn.params["mode"] == GatherScatterMode.CLIP
    numbers = eqn.params["dimension_numbers"]
    places, loose = _positions(base.shape, indices, update.shape, numbers, clip)
    placed = symbols.collect(update, places, base.shape)
    if loose:
        return [symbols.union([base, symbols.spread(placed, loose)], base.shape)]

    def hits(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(places[chosen], minlength=base.ids.size).reshape(base.shape)

    landed = places >= 0
    count = hits(landed)
    value = base.value.astype(np.result_type(base.value, update.value), order="C")
    known = count == 0
    if eqn.primitive.name == "scatter-add":
        np.add.at(value.reshape(-1), places[landed], update.value[landed])
        known = hits(landed & ~update.known) == 0
    known = known & base.known
    if eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is None:
        value.reshape(-1)[places[landed]] = update.value[landed]
        # Which of several writes to one place wins is up to the compiler.
        known = known | ((count == 1) & (hits(landed & update.known) == 1))
        base = base.without(count > 0)
    return [symbols.union([base, placed], base.shape).valued(known, value)]


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _moving(_broadcast),
    "copy": _moving(lambda a, shape, params: a),
    "reshape": _moving(_reshape),
    "rev": _moving(lambda a, shape, params: np.flip(a, params["dimensions"])),
    "slice": _moving(_slice),
    "squeeze": _moving(lambda a, shape, params: a.reshape(shape)),
    "tile": _moving(lambda a, shape, params: np.tile(a, params["reps"])),
    "transpose": _moving(lambda a, shape, params: a.transpose(params["permutation"])),
    "concatenate": _joining(lambda a, shape, params: np.concatenate(a, params["dimension"])),
    "pad": _joining(_pad),
    "stack": _joining(lambda a, shape, params: np.stack(a, params["axis"])),
    "reduce_window_sum": _sliding,
    "split": _split,
    "unstack": _unstack,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub", "scatter-mul"], _scatter),
    **dict.fromkeys(["scatter-min", "scatter-max"], _scatter),
    **dict.fromkeys(
        ["device_put", "name", "optimization_barrier"], lambda symbols, eqn, operands: operands
    ),
}
