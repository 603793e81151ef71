"""Constraint blocks: a function with limits on its values."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlpfilter.jaxpr import scipy_sparse


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= fun(x) <= upper, entry by entry. Build one with `eq`, `geq`, `leq` or `between`."""

    fun: Callable[..., Any]
    lower: Any
    upper: Any
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"a constraint's fun must be a function of x, but is {type(self.fun).__name__}; "
                "write, for example, eq(lambda x: x[0] + x[1], 1)"
            )
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"a constraint's name must be a string, but is {self.name!r}")


def eq(fun: Callable[..., Any], value: Any = 0, *, name: str | None = None) -> Constraint:
    """Require fun(x) == value."""
    if value is None:
        raise TypeError("eq's value is None; give the number or array that fun must equal")
    return Constraint(fun, value, value, name)


def geq(fun: Callable[..., Any], lower: Any = 0, *, name: str | None = None) -> Constraint:
    """Require fun(x) >= lower."""
    return Constraint(fun, lower, None, name)


def leq(fun: Callable[..., Any], upper: Any = 0, *, name: str | None = None) -> Constraint:
    """Require fun(x) <= upper."""
    return Constraint(fun, None, upper, name)


def between(
    fun: Callable[..., Any], lower: Any, upper: Any, *, name: str | None = None
) -> Constraint:
    """Require lower <= fun(x) <= upper."""
    return Constraint(fun, lower, upper, name)


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """Our blocks for one constraint or several, each ours or one of SciPy's."""
    if given is None or (isinstance(given, Mapping) and not given):
        return ()
    if isinstance(given, Mapping | str) or not hasattr(given, "__iter__"):
        given = [given]
    return tuple(_as_constraint(item, f"constraints[{i}]") for i, item in enumerate(given))


def is_scipy(value: Any, class_name: str) -> bool:
    # Whoever holds one of these has imported scipy.optimize, which is slow to import.
    optimize = sys.modules.get("scipy.optimize")
    return optimize is not None and isinstance(value, getattr(optimize, class_name))


def _as_constraint(item: Any, argument: str) -> Constraint:
    if isinstance(item, Constraint):
        return item
    if isinstance(item, Mapping):
        return _from_dict(item, argument)
    if is_scipy(item, "NonlinearConstraint"):
        return Constraint(item.fun, item.lb, item.ub)
    if is_scipy(item, "LinearConstraint"):
        return Constraint(_product_with(item.A, argument), item.lb, item.ub)
    if is_scipy(item, "Bounds"):
        raise TypeError(f"{argument} is a Bounds; pass it as bounds=")
    if isinstance(item, list | tuple) and any(isinstance(each, Constraint) for each in item):
        raise TypeError(f"{argument} is itself a list of constraints; unpack it with *")
    raise TypeError(
        f"{argument} is a {type(item).__name__}, which says nothing of its limits; "
        "wrap each function in eq, geq, leq or between"
    )


def _from_dict(item: Mapping[str, Any], argument: str) -> Constraint:
    if any(isinstance(value, Constraint) for value in item.values()):
        raise TypeError("constraints must be a list; to name one, write eq(fun, name='budget')")
    kind, fun, args = str(item.get("type")).lower(), item.get("fun"), item.get("args", ())
    if kind not in ("eq", "ineq") or not callable(fun):
        raise ValueError(f"{argument} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'")
    extra = tuple(args) if np.iterable(args) else (args,)
    return Constraint(lambda *given: fun(*given, *extra), 0, 0 if kind == "eq" else None)


def _product_with(matrix: Any, argument: str) -> Callable[..., Any]:
    entries = matrix.tocoo(copy=True) if hasattr(matrix, "tocoo") else None

    def product(x: Any, *_params: Any) -> Any:
        if not hasattr(x, "shape") or x.size != matrix.shape[1]:
            raise ValueError(
                f"{argument} has {matrix.shape[1]} columns, so x0 must be one array of that size"
            )
        if entries is None:
            return np.asarray(matrix) @ x.ravel()
        return scipy_sparse.product(entries, x.ravel())

    return product
