"""A JAX problem as plain callbacks with dense derivatives, for the peers and for `verify`.

Nothing here uses the solver's model code, so a mistake there cannot vouch for itself.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Number
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from nlpfilter.model.callbacks import CallbackProblem

if TYPE_CHECKING:
    from nlpfilter import Problem

NO_LIMIT = 1e19


def as_callbacks(problem: Problem | CallbackProblem) -> CallbackProblem:
    """Flatten a problem; variables and rows come in the order of their pytrees' leaves."""
    if isinstance(problem, CallbackProblem):
        return problem
    start = _arrays(problem.x0)
    x0, unflatten = ravel_pytree(start)
    extra = () if problem.params is None else (_arrays(problem.params, dtype=None),)
    given = lambda limit: limit(*extra) if callable(limit) else limit
    blocks: Any = problem.constraints

    def objective(x: jax.Array) -> jax.Array:
        return jnp.asarray(problem.objective(unflatten(x), *extra), dtype=float).reshape(())

    def block_values(x: jax.Array) -> list[Any]:
        return [_arrays(block.fun(unflatten(x), *extra)) for block in blocks]

    def constraints(x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(block_values(x)))])

    def lagrangian(x: jax.Array, multipliers: jax.Array, objective_weight: float) -> jax.Array:
        return objective_weight * objective(x) + multipliers @ constraints(x)

    shapes = jax.eval_shape(block_values, x0)
    lower, upper = _variable_limits(problem)
    return CallbackProblem(
        objective=_compiled(objective),
        x0=np.array(x0),
        gradient=_compiled(jax.grad(objective)),
        constraints=_compiled(constraints),
        jacobian=_compiled(jax.jacfwd(constraints)),
        hessian=_compiled(jax.hessian(lagrangian)),
        lower=_spread(given(lower), start, -np.inf),
        upper=_spread(given(upper), start, np.inf),
        row_lower=_spread([given(block.lower) for block in blocks], shapes, -np.inf),
        row_upper=_spread([given(block.upper) for block in blocks], shapes, np.inf),
        name=problem.name,
    )


def flatten(tree: Any) -> np.ndarray:
    """Join a pytree's leaves into one float vector."""
    leaves = [np.asarray(leaf, dtype=float).ravel() for leaf in jax.tree.leaves(tree)]
    return np.concatenate([np.zeros(0), *leaves])


def dimensions(problem: CallbackProblem) -> tuple[int, int]:
    """Count the variables and the constraint rows."""
    n = np.size(problem.x0)
    if problem.constraints is None:
        return n, 0
    for limit in (problem.row_lower, problem.row_upper):
        if limit is not None and np.ndim(limit) > 0:
            return n, np.size(limit)
    start = np.clip(flatten(problem.x0), *limit_pair(problem.lower, problem.upper, n))
    return n, np.size(problem.constraints(start))


def limit_pair(lower: Any, upper: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return both limits as vectors, with infinity where there is none."""
    return _filled(lower, (size,), -np.inf), _filled(upper, (size,), np.inf)


def _compiled(function: Callable[..., jax.Array]) -> Callable[..., np.ndarray]:
    jitted = jax.jit(function)
    return lambda *arguments: np.asarray(jitted(*arguments))


def _variable_limits(problem: Problem) -> tuple[Any, Any]:
    bounds: Any = problem.bounds
    if bounds is None:
        return problem.lower, problem.upper
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
    x0, unflatten = ravel_pytree(_arrays(problem.x0))
    lower, upper = limit_pair(lower, upper, x0.size)
    return unflatten(lower), unflatten(upper)


def _is_vector(node: Any) -> bool:
    """A list or tuple of plain numbers, however nested, is one array and not a pytree."""
    return (
        isinstance(node, list | tuple)
        and not hasattr(node, "_fields")
        and len(node) > 0
        and all(isinstance(item, Number) or _is_vector(item) for item in node)
    )


def _arrays(tree: Any, dtype: type | None = float) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=dtype), tree, is_leaf=_is_vector)


def _spread(limit: Any, like: Any, absent: float) -> np.ndarray:
    """Broadcast a limit over the leaves of `like`, of which it may mirror only the top levels."""
    if hasattr(like, "shape"):
        return _filled(limit, like.shape, absent).ravel()
    children, structure = jax.tree.flatten(like, is_leaf=lambda node: node is not like)
    if limit is None or jax.tree_util.all_leaves([limit]):
        limits = [limit] * len(children)
    else:
        limits = structure.flatten_up_to(limit)
    return flatten([_spread(*pair, absent) for pair in zip(limits, children, strict=True)])


def _filled(limit: Any, shape: tuple[int, ...], absent: float) -> np.ndarray:
    values = np.array(limit, dtype=float)  # None becomes NaN.
    return np.broadcast_to(np.where(np.abs(values) < NO_LIMIT, values, absent), shape).copy()
