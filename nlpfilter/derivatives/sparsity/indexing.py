"""Dependence rules for the primitives that move elements about."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from nlpfilter.derivatives.sparsity.facts import Facts, Rule, Symbols, depending, joined, unknown
from nlpfilter.jaxpr.numerics import JOINS, MOVES, positions, windows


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


def _sliding(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    keys = "window_dimensions", "window_strides", "window_dilation", "base_dilation", "padding"
    (source,), layout = operands, [eqn.params[key] for key in keys]
    ids = windows(source.ids, np.zeros((), np.int32), *layout)
    return [symbols.reduce(depending(source.table, ids), range(ids.ndim // 2, ids.ndim))]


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


def _gather(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    source, indices = operands
    shape, numbers = eqn.outvars[0].aval.shape, eqn.params["dimension_numbers"]
    if not source.ids.size:
        return [unknown(shape)]
    clip = eqn.params["mode"] != GatherScatterMode.FILL_OR_DROP
    places, loose = positions(source.shape, indices.value, shape, numbers, clip, indices.known)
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
    places, loose = positions(base.shape, indices.value, update.shape, numbers, clip, indices.known)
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
    **{name: _moving(move) for name, move in MOVES.items()},
    **{name: _joining(join) for name, join in JOINS.items()},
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
