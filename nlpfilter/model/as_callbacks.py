"""A JAX problem as plain callbacks, for the peers and for `verify`.

`verify` uses none of the solver's derivatives, so a mistake there cannot vouch for itself.
"""

from dataclasses import replace
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from nlpfilter.engine.eager import EAGER
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.limits import NO_LIMIT
from nlpfilter.model.problem import Problem
from nlpfilter.model.source import objective_sign, source_of
from nlpfilter.options import Options

_MOST_DENSE_ENTRIES = 10_000


def as_callbacks(problem: Problem | CallbackProblem) -> CallbackProblem:
    """Flatten a problem; variables and rows come in the order of their pytrees' leaves.

    The derivatives of a JAX problem are dense, and each function is compiled when first called.
    """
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
        objective=jax.jit(objective),
        x0=np.array(x0),
        gradient=jax.jit(jax.grad(objective)),
        constraints=jax.jit(constraints),
        jacobian=jax.jit(jax.jacfwd(constraints)),
        hessian=jax.jit(jax.hessian(lagrangian)),
        lower=_spread(given(lower), start, -np.inf),
        upper=_spread(given(upper), start, np.inf),
        row_lower=_spread([given(block.lower) for block in blocks], shapes, -np.inf),
        row_upper=_spread([given(block.upper) for block in blocks], shapes, np.inf),
        name=problem.name,
        maximize=problem.maximize,
    )


def is_large(problem: Problem | CallbackProblem) -> bool:
    """Whether this is a JAX problem whose derivatives should not be formed densely."""
    n, m = source_of(problem).variables.size, source_of(problem).rows.size
    return isinstance(problem, Problem) and n * (n + m) > _MOST_DENSE_ENTRIES


def with_patterns(problem: Problem | CallbackProblem) -> CallbackProblem:
    """Callbacks as Ipopt takes them: NumPy vectors, and matrices as values at fixed positions."""
    flat: Any = _sparse_callbacks(problem) if is_large(problem) else as_callbacks(problem)
    n, m = source_of(problem).variables.size, source_of(problem).rows.size
    at = lambda function, index: lambda *given: np.asarray(function(*given))[index]
    if flat.jacobian is not None and flat.jacobian_pattern is None:
        whole = np.divmod(np.arange(m * n), n)
        flat = replace(flat, jacobian_pattern=whole)
    if flat.hessian is not None and flat.hessian_pattern is None:
        triangle = np.tril_indices(n)
        flat = replace(flat, hessian=at(flat.hessian, triangle), hessian_pattern=triangle)
    vector = lambda function: function and (lambda *given: np.ravel(np.asarray(function(*given))))
    names = "gradient", "constraints", "jacobian", "hessian"
    return replace(flat, **{name: vector(getattr(flat, name)) for name in names})


def _sparse_callbacks(problem: Problem | CallbackProblem) -> CallbackProblem:
    """A peer gets the same sparse derivatives as our solver."""
    source, options = source_of(problem), Options(linear_solver="sparse")
    functions: Any = source.model(EAGER, options, source.data).functions
    jacobian, hessian = source.patterns(options)
    sign = objective_sign(problem)
    at = lambda matrix, pattern: matrix[pattern[:2]] if matrix.ndim == 2 else matrix
    return replace(
        as_callbacks(problem),
        jacobian=lambda x: at(functions.gradients(x)[1], jacobian),
        hessian=lambda x, y, weight: at(functions.hessian(x, sign * weight, y), hessian),
        jacobian_pattern=jacobian[:2],
        hessian_pattern=hessian[:2],
    )


def flatten(tree: Any) -> np.ndarray:
    """Join a pytree's leaves into one float vector."""
    leaves = [np.asarray(leaf, dtype=float).ravel() for leaf in jax.tree.leaves(tree)]
    return np.concatenate([np.zeros(0), *leaves])


def limit_pair(lower: Any, upper: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return both limits as vectors, with infinity where there is none."""
    return _filled(lower, (size,), -np.inf), _filled(upper, (size,), np.inf)


def _variable_limits(problem: Problem) -> tuple[Any, Any]:
    bounds: Any = problem.bounds
    if bounds is None:
        return problem.lower, problem.upper
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
    x0, unflatten = ravel_pytree(_arrays(problem.x0))
    lower, upper = limit_pair(lower, upper, x0.size)
    return unflatten(jnp.asarray(lower)), unflatten(jnp.asarray(upper))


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
    structure: Any
    children, structure = jax.tree.flatten(like, is_leaf=lambda node: node is not like)
    if limit is None or jax.tree_util.all_leaves([limit]):
        limits = [limit] * len(children)
    elif isinstance(limit, dict) and isinstance(like, dict):
        limits = structure.flatten_up_to(like | {key: limit.get(key) for key in like})
    elif (
        isinstance(like, list | tuple) and type(limit) in (list, tuple) and len(limit) == len(like)
    ):
        limits = list(limit)
    elif _is_vector(limit):
        limits = [limit] * len(children)
    else:
        limits = structure.flatten_up_to(limit)
    return flatten([_spread(*pair, absent) for pair in zip(limits, children, strict=True)])


def _filled(limit: Any, shape: tuple[int, ...], absent: float) -> np.ndarray:
    values = np.array(limit, dtype=float)  # None becomes NaN.
    return np.broadcast_to(
        np.where(np.sign(absent) * values < NO_LIMIT, values, absent), shape
    ).copy()
