"""JAX's primitives in NumPy, for work that runs once: JAX would compile each one."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if np.result_type(a, b).kind in "iu":
        return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)
    return a / b


COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
STEPS: dict[str, Callable[..., np.ndarray]] = {
    **COMPARISONS,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "stop_gradient": np.asarray,
}
FORMULAS: dict[str, Callable[..., np.ndarray]] = {
    **STEPS,
    **{name: getattr(np, name) for name in ["abs", "cos", "exp", "log", "sin", "sqrt", "square"]},
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "pow": np.power,
    "integer_pow": np.power,
    "convert_element_type": np.asarray,
}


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


MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "copy": lambda a, shape, params: a,
    "reshape": _reshape,
    "rev": lambda a, shape, params: np.flip(a, params["dimensions"]),
    "slice": _slice,
    "squeeze": lambda a, shape, params: a.reshape(shape),
    "tile": lambda a, shape, params: np.tile(a, params["reps"]),
    "transpose": lambda a, shape, params: a.transpose(params["permutation"]),
}
"""Each takes an array, its result's shape, and the equation's parameters."""
JOINS: dict[str, Callable[..., np.ndarray]] = {
    "concatenate": lambda a, shape, params: np.concatenate(a, params["dimension"]),
    "pad": _pad,
    "stack": lambda a, shape, params: np.stack(a, params["axis"]),
}
"""Likewise, for a list of arrays."""


def windows(
    array: np.ndarray, filler: np.ndarray, sizes: Sequence[int], *layout: Any
) -> np.ndarray:
    """A view of the windows that slide along the last axes. A window's own axes come last."""
    strides, dilation, spacing, padding = layout
    kept = array.ndim - len(sizes)
    config = [(0, 0, 0)] * kept + [(*p, s - 1) for p, s in zip(padding, spacing, strict=True)]
    shape = [a + b + n + (n - 1) * g for n, (a, b, g) in zip(array.shape, config, strict=True)]
    padded = _pad([array, filler], tuple(shape), {"padding_config": config})
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, dilation, strict=True)]
    every = sliding_window_view(padded, spans, tuple(range(kept, array.ndim)))
    return every[tuple(np.s_[::step] for step in (*[1] * kept, *strides, *dilation))]


def positions(
    operand: tuple[int, ...],
    indices: np.ndarray,
    windows: tuple[int, ...],
    numbers: Any,
    clip: bool,
    known: np.ndarray | None = None,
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
        if known is not None and not known[..., component].all():
            loose.append(axis)
            continue
        start = np.expand_dims(indices[..., component], tuple(window_axes)).astype(np.int64)
        last = operand[axis] - (windows[window_axis[axis]] if axis in window_axis else 1)
        flat += strides[axis] * np.clip(start, 0, last)
        inside = inside & (start >= 0) & (start <= last)
    return (flat if clip else np.where(inside, flat, -1)), loose


INDEX_OPERANDS: dict[str, slice] = {
    **dict.fromkeys([*MOVES, *JOINS, "split", "unstack"], np.s_[:0]),
    **dict.fromkeys(["gather", "scatter"], np.s_[1:2]),
    "dynamic_slice": np.s_[1:],
    "dynamic_update_slice": np.s_[2:],
}
"""The operations that only move entries about, and which of their operands say where."""


def rearranged(eqn: Any, arrays: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The results of one of those, on entries of any type. None if an index is out of bounds."""
    name, params, source = eqn.primitive.name, eqn.params, arrays[0]
    shape = eqn.outvars[0].aval.shape
    if name in MOVES or name in JOINS:
        move, given = (MOVES[name], source) if name in MOVES else (JOINS[name], arrays)
        return [np.asarray(move(given, shape, params))]
    if name == "split":
        return np.split(source, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(source, params["axis"], 0)]
    if name == "dynamic_slice":
        return [np.asarray(source[_window(arrays[1:], shape, source.shape)])]
    if name == "dynamic_update_slice":
        result = source.copy()
        result[_window(arrays[2:], arrays[1].shape, shape)] = arrays[1]
        return [result]
    if (places := places_inside(eqn, arrays[1])) is None or params.get("update_jaxpr"):
        return None
    if name == "gather":
        return [np.asarray(source.flat[places])]
    result = source.copy()
    result.flat[places.ravel()] = arrays[2].ravel()
    return [result]


def places_inside(eqn: Any, indices: np.ndarray) -> np.ndarray | None:
    """The flat places that a gather reads or a scatter writes, unless one is out of bounds."""
    moved = eqn.outvars[0] if eqn.primitive.name == "gather" else eqn.invars[2]
    shapes = eqn.invars[0].aval.shape, moved.aval.shape
    places, _ = positions(shapes[0], indices, shapes[1], eqn.params["dimension_numbers"], False)
    return places if (places >= 0).all() else None


def _window(starts: Sequence[Any], sizes: Sequence[int], whole: Sequence[int]) -> tuple[slice, ...]:
    firsts = [min(max(int(at), 0), n - k) for at, k, n in zip(starts, sizes, whole, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))
