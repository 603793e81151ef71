"""JAX's operations that read or write at positions that are only known when the program runs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jax.lax import GatherScatterMode

from nlpfilter.native import Unsupported
from nlpfilter.native.front.arrays import Array, Computed, filled
from nlpfilter.native.front.movement import claimed, overwritten, window
from nlpfilter.native.front.shapes import (
    Position,
    Shape,
    axes_of,
    cover,
    is_small,
    place_of,
    row_major,
)
from nlpfilter.native.ir.graph import ORIGIN, TRUE, WHOLE, Index, Node, constant

_FRESH = "alloc", "input"


def dynamic_slice(shape: Shape, source: Array, *starts: Array, **_: Any) -> Array:
    part = window(source, shape, _corner(source, shape, starts))
    stored = part.in_memory()
    carried = stored and stored.memory.block is part.block and stored.memory.root.op not in _FRESH
    if carried and not is_small(shape) and part.size < source.size:
        # Read later, the part would keep its source from being overwritten in place.
        return part.stored()
    return part


def dynamic_update(shape: Shape, source: Array, update: Array, *starts: Array) -> Array:
    if not update.size:
        return source
    return overwritten(source, update, _corner(source, update.shape, starts))


def _corner(source: Array, shape: Shape, starts: Sequence[Array]) -> Position:
    spans = zip(starts, source.shape, shape, strict=True)
    return tuple(source.block.clamped(at.at(()), whole - part + 1) for at, whole, part in spans)


def _locator(
    source: Array,
    indices: Array,
    sizes: Sequence[int],
    window_axes: Sequence[int],
    dropped: Sequence[int],
    indexed: Sequence[int],
    batched: Sequence[int],
    batched_indices: Sequence[int],
) -> Callable[[Position], tuple[Position, Node]]:
    """Gather and scatter share one rule, from a position among the windows to one in the source.

    It also tells whether the window lay inside the source before it was moved there.
    """
    block = source.block
    kept = [at for at in range(len(source.shape)) if at not in dropped and at not in batched]

    def locate(position: Position) -> tuple[Position, Node]:
        row = tuple(index for at, index in enumerate(position) if at not in window_axes)
        found, inside = [ORIGIN] * len(source.shape), TRUE
        for column, along in enumerate(indexed):
            start, extent = (
                indices.at((*row, Index(column))),
                source.shape[along] - sizes[along] + 1,
            )
            found[along], wide = block.clamped(start, extent), block.convert(start, WHOLE)
            for test, limit in ("ge", 0), ("lt", extent):
                inside = block.compute(
                    "and", inside, block.compute(test, wide, constant(limit, WHOLE))
                )
        for along, at in zip(batched, batched_indices, strict=True):
            found[along] = row[at]
        for along, at in zip(kept, window_axes, strict=True):
            found[along] = found[along].plus(position[at])
        return tuple(found), inside

    return locate


def _gather(
    shape: Shape,
    source: Array,
    indices: Array,
    dimension_numbers: Any,
    slice_sizes: Sequence[int],
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Array:
    source = source.settled()
    locate = _locator(source, indices, slice_sizes, *dimension_numbers)

    def entry(position: Position) -> Node:
        found, inside = locate(position)
        if mode != GatherScatterMode.FILL_OR_DROP:
            return source.at(found)
        filling = constant(fill_value, source.dtype)
        return source.block.compute("select", inside, source.at(found), filling)

    return Computed([source, indices], shape, source.dtype, entry)


def _scatter(
    combine: str,
    shape: Shape,
    source: Array,
    indices: Array,
    updates: Array,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    **_: Any,
) -> Array:
    if combine == "set" and update_jaxpr and update_jaxpr.eqns:
        raise Unsupported("a scatter that applies a function")
    if not updates.size:
        return source
    window_axes, dropped, _indexed, batched, _rows = dimension_numbers
    extents = iter(updates.shape[at] for at in window_axes)
    sizes = [1 if at in dropped or at in batched else next(extents) for at in range(len(shape))]
    locate = _locator(source, indices, sizes, *dimension_numbers)
    buffer, stores = claimed(source), []
    for position in cover(updates.shape):
        found, inside = locate(position)
        place, value = place_of(found, ORIGIN, row_major(shape)), updates.at(position)
        inside = TRUE if mode == GatherScatterMode.CLIP else inside
        plain = combine == "set" and indices.size == indices.shape[-1] and inside.op == "const"
        rule = () if plain and inside.data else (axes_of(position), combine, inside)
        stores.append(source.block.store(buffer, place, value, *rule))
    return filled(buffer, stores, shape)


ACCESSES: dict[str, Callable[..., Array]] = {
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update,
    "gather": _gather,
    "scatter": partial(_scatter, "set"),
    **{f"scatter-{op}": partial(_scatter, op) for op in ("add", "sub", "mul", "min", "max")},
}
