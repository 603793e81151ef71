"""Bounds and row limits as users write them, checked and made flat."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nlpfilter.engine import Array, Flag
from nlpfilter.jaxpr.lazy import jax, jnp
from nlpfilter.model.constraints import is_scipy
from nlpfilter.model.standard import Limits, Traits
from nlpfilter.model.trees import Shape, is_plain_sequence, join, real_array

NO_LIMIT = 1e19
"""From this magnitude on, a limit counts as infinite."""


def broadcast_limit(
    limit: Any, shape: tuple[int, ...], missing: float, argument: str, far_ones_bind: bool = False
) -> Array:
    """One limit for an array of this shape, as a flat vector. None becomes `missing`.

    With `far_ones_bind`, as in Ipopt, an upper limit of -1e20 is a real one and no slip of a sign.
    """
    array = real_array(_fill_none(limit, missing), argument)
    xp = np if isinstance(array, np.ndarray) else jnp
    try:
        full = xp.broadcast_to(array.reshape(()) if array.size == 1 else array, shape)
    except ValueError:
        raise ValueError(
            f"{argument} has shape {array.shape}, which does not broadcast to {shape}; "
            "give one number, or one for each entry"
        ) from None
    reach = np.sign(missing) * full if far_ones_bind else abs(full)
    return xp.where(reach >= NO_LIMIT, xp.copysign(np.inf, full), full).reshape(-1)


def _fill_none(limit: Any, missing: float) -> Any:
    if isinstance(limit, np.ndarray) and limit.dtype == object:
        limit = limit.tolist()
    if isinstance(limit, list | tuple):
        return [_fill_none(item, missing) for item in limit]
    return missing if limit is None else limit


def broadcast_bound(bound: Any, x0: Any, missing: float, argument: str) -> Array:
    """A bound on a pytree of variables, leaf by leaf. A dict may leave out unbounded keys."""
    return join(_bound_leaves(bound, x0, missing, argument))


def _bound_leaves(bound: Any, x0: Any, missing: float, argument: str) -> list[Array]:
    if isinstance(x0, np.ndarray):
        return [broadcast_limit(bound, x0.shape, missing, argument)]
    structure: Any
    entries, structure = jax.tree_util.tree_flatten_with_path(x0, is_leaf=lambda n: n is not x0)
    if isinstance(x0, Mapping) and isinstance(bound, Mapping):
        if unknown := [key for key in bound if key not in x0]:
            raise ValueError(f"{argument} has the key {unknown[0]!r}, but x0 has only {list(x0)}")
        parts = [bound.get(path[0].key) for path, _ in entries]
    elif isinstance(x0, list | tuple) and type(bound) in (list, tuple) and len(bound) == len(x0):
        parts = list(bound)
    elif bound is None or is_plain_sequence(bound) or jax.tree_util.all_leaves([bound]):
        parts = [bound] * len(entries)
    else:
        try:
            parts = structure.flatten_up_to(bound)
        except ValueError:
            raise ValueError(
                f"{argument} must be one number or have x0's structure, {jax.tree.structure(x0)}"
            ) from None
    return [
        leaf
        for part, (path, child) in zip(parts, entries, strict=True)
        if child is not None
        for leaf in _bound_leaves(part, child, missing, argument + jax.tree_util.keystr(path))
    ]


def split_scipy_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Flat lower and upper bounds from `scipy.optimize.Bounds` or a pair for each variable."""
    if is_scipy(bounds, "Bounds"):
        lower, upper = np.ravel(bounds.lb), np.ravel(bounds.ub)
    else:
        try:
            lower, upper = zip(*bounds, strict=True)  # type: ignore[assignment]
        except (TypeError, ValueError):
            raise ValueError(
                "bounds must be a scipy.optimize.Bounds or one (low, high) pair for each "
                "variable; for other forms use lower= and upper="
            ) from None
        if len(lower) not in (1, n):
            raise ValueError(f"bounds has {len(lower)} pairs, but x0 has {n} variables")
    return (
        broadcast_limit(lower, (n,), -np.inf, "bounds"),
        broadcast_limit(upper, (n,), np.inf, "bounds"),
    )


def check_order_is_plain(x0: Any, lower: Array, upper: Array) -> None:
    """JAX sorts a dict's keys, so bounds given by position would land on other variables."""
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, dict) and len(node) > 1)
    uniform = (lower == lower[0]).all() and (upper == upper[0]).all()
    if not uniform and any(isinstance(node, dict) for node in nodes):
        raise ValueError(
            "bounds goes by position, but x0 holds a dict; give lower= and upper= with its keys"
        )


def check_limits(limits: Limits, variables: Shape, rows: Shape) -> None:
    """Refuse limits that no number lies within."""
    _check_pair(limits.lower, limits.upper, variables, "bound")
    _check_pair(limits.row_lower, limits.row_upper, rows, "limit")


def is_empty_range(lower: Array, upper: Array) -> Array:
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


def has_empty_range(limits: Limits) -> Flag:
    lower, upper, row_lower, row_upper = limits
    return is_empty_range(lower, upper).any() | is_empty_range(row_lower, row_upper).any()


def _check_pair(lower: np.ndarray, upper: np.ndarray, shape: Shape, noun: str) -> None:
    if not (empty := is_empty_range(lower, upper)).any():
        return
    index = int(empty.argmax())
    low, high, name = lower[index], upper[index], shape.name(index)
    if np.isnan(low) or np.isnan(high):
        side = "lower" if np.isnan(low) else "upper"
        raise ValueError(f"the {side} {noun} of {name} is NaN; use None or infinity for no {noun}")
    if low == np.inf:
        raise ValueError(f"the lower {noun} of {name} is +inf; use None or -inf for no {noun}")
    if high == -np.inf:
        raise ValueError(f"the upper {noun} of {name} is -inf; use None or +inf for no {noun}")
    raise ValueError(
        f"the lower {noun} of {name}, {low}, is above its upper {noun}, {high}; swap or widen them"
    )


def traits_of(limits: Limits) -> Traits:
    """The traits of limits that will not change."""
    # The method also fixes a variable whose bounds differ only by round-off.
    narrow = (
        limits.upper <= np.maximum(limits.lower * (1 + 1e-14), limits.lower * (1 - 1e-14)) + 1e-99
    )
    return Traits(
        may_have_inequalities=bool((limits.row_lower != limits.row_upper).any()),
        may_have_fixed=bool(narrow.any()),
        may_have_bounds=bool((np.isfinite(limits.lower) | np.isfinite(limits.upper)).any()),
    )


def point_near(x0: np.ndarray, limits: Limits, seed: int = 0) -> np.ndarray:
    """A random point within the bounds. At x0 itself, often zero, many entries vanish."""
    start = np.clip(x0, limits.lower, limits.upper)
    reach = 0.1 * np.maximum(1, abs(start))
    low, high = np.maximum(start - reach, limits.lower), np.minimum(start + reach, limits.upper)
    return np.random.default_rng(seed).uniform(low, high)
