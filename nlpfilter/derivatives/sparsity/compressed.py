"""Sparse derivatives from a few directional derivatives, one for each colour."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.derivatives.modes import Modes, pullback, pushforward
from nlpfilter.derivatives.parts import Function
from nlpfilter.derivatives.sparsity.colouring import Colouring, colour_hessian, colour_jacobian
from nlpfilter.engine import Array
from nlpfilter.linalg.interface import Pattern


class SweepArrays(NamedTuple):
    """What a sweep reads at run time."""

    colours: Array
    places: Array
    """Each entry's flat place in the products of its batch."""
    starts: Array
    """Each batch's first entry."""


class Sweep(NamedTuple):
    """The products with the seeds of one colouring, which give its entries batch by batch."""

    seeds: int
    batches: int
    width: int
    """Seeds in each batch."""
    most_entries: int
    """The most entries that one batch gives."""

    def __call__(self, arrays: SweepArrays, make_product: Callable[[], Function]) -> Array:
        if not self.seeds:
            return jnp.zeros(0)
        product = make_product()

        def products(batch: Any) -> Array:
            colours = batch * self.width + lax.iota(np.int32, self.width)
            seeds = (colours[:, None] == arrays.colours).astype(np.float64)
            return jax.vmap(product)(seeds).ravel()

        def add_batch(batch: Array, entries: Array) -> Array:
            # Every batch writes the same number of entries; the next overwrites the excess.
            start = jnp.asarray(arrays.starts)[batch]
            places = lax.dynamic_slice_in_dim(arrays.places, start, self.most_entries)
            found = _take(products(batch), places)
            return lax.dynamic_update_slice_in_dim(entries, found, start, 0)

        if self.batches == 1:
            return _take(products(0), arrays.places)
        padded = lax.fori_loop(0, self.batches, add_batch, jnp.zeros(len(arrays.places)))
        return padded[: -self.most_entries]


class CompressedJacobian(NamedTuple):
    shape: tuple[int]
    forward: Sweep
    reverse: Sweep

    def __call__(self, modes: Modes, arrays: Any, rows: Function, x: Array) -> Array:
        by_column, by_row, order = arrays
        forward = self.forward(by_column, lambda: pushforward(rows, x))
        reverse = self.reverse(by_row, lambda: pullback(rows, x))
        return _take(jnp.concatenate([forward, reverse]), order)


class CompressedHessian(NamedTuple):
    shape: tuple[int]
    sweep: Sweep

    def __call__(self, modes: Modes, arrays: Any, function: Function, x: Array) -> Array:
        by_column, order = arrays
        return _take(self.sweep(by_column, lambda: modes.hessian_product(function, x)), order)


def plan_jacobian(pattern: Pattern, modes: Modes) -> tuple[CompressedJacobian, Any]:
    m, n = pattern.shape
    by_column, by_row = colour_jacobian(pattern, modes.forward, modes.reverse)
    forward, forward_arrays, forward_entries = _batch(by_column, m, modes.width)
    reverse, reverse_arrays, reverse_entries = _batch(by_row, n, modes.width)
    order = _inverse(np.concatenate([forward_entries, reverse_entries]))
    arrays = forward_arrays, reverse_arrays, order
    return CompressedJacobian((len(pattern.rows),), forward, reverse), arrays


def plan_hessian(pattern: Pattern, modes: Modes) -> tuple[CompressedHessian, Any]:
    sweep, arrays, entries = _batch(colour_hessian(pattern), pattern.shape[0], modes.width)
    return CompressedHessian((len(pattern.rows),), sweep), (arrays, _inverse(entries))


def _batch(colouring: Colouring, length: int, widest: int) -> tuple[Sweep, Any, np.ndarray]:
    """Split the seeds into equal batches. Also returns the entries in the order they are given."""
    if not colouring.seeds:
        return Sweep(0, 0, 0, 0), None, colouring.entries
    batches = -(-colouring.seeds // widest)
    width = -(-colouring.seeds // batches)
    batch, seed = np.divmod(colouring.entry_colours, width)
    order = np.argsort(batch, kind="stable")
    counts = np.bincount(batch, minlength=batches)
    places = (seed * length + colouring.entry_places)[order]
    most = int(counts.max())
    arrays = SweepArrays(
        colouring.colours,
        np.pad(places, (0, most if batches > 1 else 0)).astype(np.int32),
        (counts.cumsum() - counts).astype(np.int32),
    )
    return Sweep(colouring.seeds, batches, width, most), arrays, colouring.entries[order]


def _inverse(permutation: np.ndarray) -> np.ndarray | None:
    """None for the identity."""
    if (np.diff(permutation) > 0).all():
        return None
    inverse = np.empty(len(permutation), np.int32)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def _take(vector: Array, places: Array | None) -> Array:
    if places is None:
        return vector
    return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
