"""Trace a problem's functions and limits into flat programs, and check what they return."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.program import Program
from nlpfilter.jaxpr.scipy_sparse import blamed_matrix
from nlpfilter.model.constraints import Constraint
from nlpfilter.model.limits import (
    broadcast_bound,
    broadcast_limit,
    check_order_is_plain,
    split_scipy_bounds,
    traits_of,
)
from nlpfilter.model.standard import Limits, Traits
from nlpfilter.model.trees import Shape, check_start, join, snapshot

_MOST_RETRACES = 8
_NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class UntraceableError(TypeError):
    """A function needs actual numbers, which JAX does not have while it traces."""


class Trace(NamedTuple):
    """A problem's functions and limits, over flat x and the leaves of its parameters."""

    program: Program
    """(x, *data) -> (f, c), where f is to be minimized."""
    limits: Limits | Program
    """A program, from the data, where a limit depends on the parameters."""
    traits: Traits
    variables: Shape
    rows: Shape
    x0: np.ndarray
    params: Any


def trace_problem(
    objective: Callable[..., Any],
    x0: Any,
    blocks: Sequence[Constraint],
    lower: Any,
    upper: Any,
    bounds: Any,
    params: Any,
    maximize: bool = False,
) -> Trace:
    variables = Shape.of(x0, "x")
    if not variables.size:
        raise ValueError("x0 is empty; a problem needs at least one variable")
    start = join(jax.tree.leaves(x0))
    check_start(start, variables)

    def trace_with(params: Any) -> Trace:
        program, rows = _trace_functions(objective, blocks, variables, start, params, maximize)
        limits, traits = _trace_limits(x0, blocks, rows, lower, upper, bounds, params)
        return Trace(program, limits, traits, variables, rows, start, params)

    try:
        return trace_with(snapshot(params, "params"))
    except (TypeError, IndexError):
        # Whole numbers become floats, unless the functions need them as indices.
        exact = snapshot(params, "params", keep_integers=True)
        if not any(leaf.dtype.kind in "iu" for leaf in jax.tree.leaves(exact)):
            raise
    return _with_fewest_integers(trace_with, exact)


def _with_fewest_integers(trace_with: Callable[[Any], Trace], params: Any) -> Trace:
    """A weight that happens to be whole, beside an index, must still accept 2.5 in a later call."""
    trace = trace_with(params)
    structure: Any
    leaves, structure = jax.tree.flatten(params)
    whole = [i for i, leaf in enumerate(leaves) if leaf.dtype.kind in "iu"]
    for i in whole[:_MOST_RETRACES] if len(whole) > 1 else ():
        trial = [*leaves[:i], snapshot(leaves[i], "params"), *leaves[i + 1 :]]
        with suppress(TypeError, IndexError):
            trace, leaves = trace_with(structure.unflatten(trial)), trial
    return trace


def _trace_functions(
    objective: Callable[..., Any],
    blocks: Sequence[Constraint],
    variables: Shape,
    start: np.ndarray,
    params: Any,
    maximize: bool,
) -> tuple[Program, Shape]:
    structure: Any
    data, structure = jax.tree.flatten(params)
    labels = [block.name or f"constraints[{i}]" for i, block in enumerate(blocks)]
    outputs: list[Array] = []

    def flat(x: Array, *data: Array) -> tuple[Array, Array]:
        def call(function: Callable[..., Any], label: str) -> Array:
            given = () if params is None else (structure.unflatten(data),)
            return real_output(_call(function, label, variables.unflatten(x), *given), label)

        f = call(objective, "the objective")
        if f.size != 1:
            raise ValueError(
                f"the objective must return one real number (a scalar), but returns shape "
                f"{f.shape}; sum its terms"
            )
        outputs[:] = [call(block.fun, label) for block, label in zip(blocks, labels, strict=True)]
        return (-f if maximize else f).reshape(()), join(outputs)

    program = Program(flat, start, *data)
    return program, Shape(jax.tree.structure(tuple(labels)), outputs, labels)


def _call(function: Callable[..., Any], label: str, *args: Any) -> Any:
    try:
        return function(*args)
    except (TypeError, ValueError, IndexError) as error:
        needs = isinstance(error, _NEEDS_NUMBERS) or isinstance(error.__cause__, _NEEDS_NUMBERS)
        if (needs or isinstance(error, TypeError)) and (matrix := blamed_matrix(error)):
            raise UntraceableError(
                f"JAX cannot trace what {label} does with SciPy's {matrix}. Use it only in "
                "products, as A @ x or x @ A, or make it dense first with A.toarray()"
            ) from error
        if needs:
            raise UntraceableError(
                f"JAX cannot trace {label}: it needs the value of x or params. Use jax.numpy in "
                "place of numpy and math, and jnp.where in place of `if` or a boolean index. "
                "For plain NumPy functions, use nlpfilter.minimize"
            ) from error
        if not _accepts(function, args):
            form = "(x, params), as params is given" if len(args) == 2 else "x, with no params"
            raise TypeError(f"{label} is called with {form}: {error}") from error
        raise


def _accepts(function: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*args)
    except TypeError:
        return False
    except ValueError:
        pass  # It has no signature to go by.
    return True


def real_output(value: Any, label: str) -> Array:
    if value is None:
        raise TypeError(f"{label} returns None; it must return real numbers")
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{label} must return real numbers, as a scalar or one array, but returns a "
            f"{type(value).__name__} that does not form an array"
        ) from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{label} returns complex numbers; return .real or abs() of them")
    if array.dtype == bool:
        raise TypeError(
            f"{label} returns a comparison; return the real quantity itself, and give its limit "
            "to eq, geq, leq or between"
        )
    return array.astype(np.float64)


def _trace_limits(
    x0: Any,
    blocks: Sequence[Constraint],
    rows: Shape,
    lower: Any,
    upper: Any,
    bounds: Any,
    params: Any,
) -> tuple[Limits | Program, Traits]:
    structure: Any
    data, structure = jax.tree.flatten(params)

    def flat(*data: Array) -> Limits:
        def value(limit: Any, argument: str) -> Any:
            if not callable(limit):
                return limit
            if params is None:
                raise TypeError(
                    f"{argument} is a function of params, but the problem has none; "
                    "a limit that depends on x belongs inside a constraint's function"
                )
            return _call(limit, argument, structure.unflatten(data))

        def row_limits(side: str, missing: float) -> Array:
            parts = []
            for block, shape, label in zip(blocks, rows.shapes, rows.labels, strict=True):
                argument = f"the {side} limit of {label}"
                limit = value(getattr(block, side), argument)
                parts.append(broadcast_limit(limit, shape, missing, argument))
            return join(parts)

        if bounds is None:
            low = broadcast_bound(value(lower, "lower"), x0, -np.inf, "lower")
            high = broadcast_bound(value(upper, "upper"), x0, np.inf, "upper")
        else:
            low, high = split_scipy_bounds(bounds, Shape.of(x0, "x").size)
            check_order_is_plain(x0, low, high)
        return Limits(low, high, row_limits("lower", -np.inf), row_limits("upper", np.inf))

    moving_rows = [block for block in blocks if callable(block.lower) or callable(block.upper)]
    moving_bounds = callable(lower) or callable(upper)
    if not (moving_rows or moving_bounds):
        limits = flat(*data)
        return limits, traits_of(limits)
    program = Program(flat, *data)
    traits = traits_of(Limits(*program.on_host(*data)))
    return program, Traits(
        traits.may_have_inequalities or any(b.lower is not b.upper for b in moving_rows),
        traits.may_have_fixed or moving_bounds,
        traits.may_have_bounds or moving_bounds,
        limits_move=True,
    )
