"""The objective and the constraints of a SciPy call, each with the derivatives that it can have."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from nlpfilter.derivatives.differences import Differences
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.dense.solver import DenseLayout
from nlpfilter.linalg.interface import Pattern
from nlpfilter.model.callback_output import Entries, matrix, real_copy
from nlpfilter.model.constraints import Constraint, as_constraints
from nlpfilter.model.problem import Problem
from nlpfilter.model.source import source_of
from nlpfilter.options import Options

SCHEMES = ("2-point", "3-point", "cs")
_LARGEST_FROM_PRODUCTS = 500
"""A Hessian that takes one call for each column is built up to this n. BFGS serves beyond it."""


@dataclass(frozen=True)
class Function:
    """A vector function of x. Its matrices are dense or sparse, and None where there is none."""

    label: str
    block: Constraint
    """The function as the user wrote it, with its limits."""
    value: Callable[[np.ndarray], Any]
    jacobian: Callable[[np.ndarray], Any] | None = None
    hessian: Any = None
    """(x, weights) -> the weighted sum of the rows' Hessians; or a name in `SCHEMES`."""
    origin: str = "given"
    is_linear: bool = False
    sparsity: Any = None

    @property
    def is_complete(self) -> bool:
        return self.jacobian is not None and (self.is_linear or callable(self.hessian))


def objective_function(
    fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any, n: int
) -> Function:
    if not callable(fun):
        raise TypeError(f"fun must be a function, but is a {type(fun).__name__}")
    if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
        fun, jac = fun.fun, True  # SciPy's wrapper would hide a traceable function.
    _check_derivative(jac, "jac")
    _check_derivative(hess, "hess")
    whole = lambda x: fun(x, *args)
    pure = value = whole
    gradient = (lambda x: jac(x, *args)) if callable(jac) else None
    if jac is True or jac is np.True_:
        both = remembering(lambda x: _pair(whole(x)))
        pure, value, gradient = (
            lambda x: _pair(whole(x))[0],
            lambda x: both(x)[0],
            lambda x: both(x)[1],
        )
    second: Any = hess if isinstance(hess, str) else None
    if callable(hess):
        second = lambda x, weights: weights[0] * _as_matrix(hess(x, *args), (n, n), "hess")
    elif callable(hessp) and n <= _LARGEST_FROM_PRODUCTS:
        columns = lambda x: [np.ravel(hessp(x.copy(), unit, *args)).copy() for unit in np.eye(n)]
        second = lambda x, weights: weights[0] * matrix(columns(x), (n, n), "hessp")
    elif hessp is not None and not callable(hessp):
        raise TypeError(f"hessp must be a function, but is {hessp!r}")
    return Function("the objective", Constraint(pure, None, None), value, gradient, second)


def constraint_functions(given: Any, n: int) -> list[Function]:
    if isinstance(given, Mapping | str) or not hasattr(given, "__iter__"):
        given = [] if given is None else [given]
    items = list(given)
    return [
        _constraint_function(item, block, block.name or f"constraints[{i}]", n)
        for i, (item, block) in enumerate(zip(items, as_constraints(items), strict=True))
    ]


def _constraint_function(item: Any, block: Constraint, label: str, n: int) -> Function:
    if isinstance(item, LinearConstraint):
        if item.A.shape[1] != n:
            raise ValueError(f"{label} has {item.A.shape[1]} columns, but x0 has {n} variables")
        rows = _as_matrix(item.A, item.A.shape, label).copy()
        return Function(label, block, rows.dot, lambda x: rows, origin="linear", is_linear=True)
    jac, hess, args, sparsity = None, None, (), None
    if isinstance(item, NonlinearConstraint):
        jac, hess, sparsity = item.jac, item.hess, item.finite_diff_jac_sparsity
    elif isinstance(item, Mapping):
        jac, hess, args = item.get("jac"), item.get("hess"), item.get("args", ())
    _check_derivative(jac, f"the jac of {label}")
    _check_derivative(hess, f"the hess of {label}")
    first = (lambda x: jac(x, *args)) if callable(jac) else None
    second: Any = hess if isinstance(hess, str) else None
    if callable(hess):
        second = lambda x, y: _as_matrix(hess(x, y, *args), (n, n), f"the hess of {label}")
    return Function(label, block, block.fun, first, second, sparsity=sparsity)


def with_jax(function: Function, problem: Problem) -> Function:
    """The function as traced in `problem`, whose one constraint block it is."""
    source, options = source_of(problem), Options()
    model = source.model(EAGER, options, source.data)
    values, gradients, hessian = model.functions
    assert hessian is not None
    first = lambda x: gradients(x)[1]
    second = lambda x, weights: hessian(x, 0.0, weights)
    function = replace(function, value=lambda x: values(x)[1], origin="JAX")
    if isinstance(model.layout, DenseLayout):
        return replace(function, jacobian=first, hessian=second)
    rows, triangle = source.patterns(options)
    halved = np.where(triangle.rows == triangle.columns, 0.5, 1.0)
    mirrored = lambda lower: lower + lower.T
    return replace(
        function,
        jacobian=lambda x: _coordinates(first(x), rows),
        hessian=lambda x, weights: mirrored(_coordinates(halved * second(x, weights), triangle)),
    )


def completed(function: Function, m: int, lower: np.ndarray, upper: np.ndarray) -> Function:
    """The function with its output checked, and with finite differences where they are needed."""
    n, label, given = lower.size, function.label, function.jacobian

    @remembering
    def value(x: np.ndarray) -> np.ndarray:
        values = real_copy(function.value(x), label).ravel()
        if values.size != m:
            raise ValueError(f"{label} returned {m} values at first, but now {values.size}")
        return values

    if given is None:
        known = function.sparsity
        if known is not None:
            known = _as_matrix(known + 0.0 if hasattr(known, "shape") else known, (m, n), label)
        entries = Entries(None if known is None else known.nonzero(), (m, n), "jacobian")
        differences = Differences(entries.pattern, lower, upper)
        shaped = entries.spread if entries.whole else lambda v: _coordinates(v, entries.pattern)
        first = lambda x: shaped(
            differences(lambda x: real_copy(function.value(x), label).ravel(), x, value(x))
        )
        second = function.hessian if callable(function.hessian) else None
        return replace(
            function, value=value, jacobian=first, hessian=second, origin="finite differences"
        )
    first = lambda x: _as_matrix(given(x.copy()), (m, n), f"the jac of {label}")
    second = function.hessian
    if isinstance(second, str):
        second = _differenced(first, lower, upper) if n <= _LARGEST_FROM_PRODUCTS else None
    return replace(function, value=value, jacobian=first, hessian=second)


def remembering(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    """Answer a repeat of the latest call from memory."""
    latest: dict[bytes, Any] = {}

    def call(x: np.ndarray) -> Any:
        if (key := x.tobytes()) not in latest:
            result = function(x.copy())
            latest.clear()
            latest[key] = result
        return latest[key]

    return call


def _differenced(jacobian: Callable[..., Any], lower: np.ndarray, upper: np.ndarray) -> Any:
    n = lower.size
    differences = Differences(Entries(None, (n, n), "hessian").pattern, lower, upper)

    def hessian(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        gradient = lambda x: jacobian(x).T @ weights
        whole = differences(gradient, x, gradient(x)).reshape(n, n)
        return (whole + whole.T) / 2

    return hessian


def _coordinates(values: np.ndarray, pattern: Pattern) -> sparse.coo_array:
    return sparse.coo_array((values, pattern[:2]), pattern.shape)


def _as_matrix(value: Any, shape: tuple[int, int], label: str) -> Any:
    if isinstance(value, LinearOperator):
        value = value @ np.eye(value.shape[1])
    if sparse.issparse(value) and value.shape == shape and value.dtype.kind != "c":
        return sparse.csr_array(value, dtype=np.float64)
    return matrix(value, shape, label)


def _pair(returned: Any) -> Any:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError("with jac=True, fun must return the objective and its gradient, as a pair")
    return returned


def _check_derivative(given: Any, argument: str) -> None:
    """A `HessianUpdateStrategy` passes, and asks for what a missing Hessian gets."""
    if callable(given) or isinstance(given, bool | np.bool_ | None) or hasattr(given, "update"):
        return
    if not (isinstance(given, str) and given in SCHEMES):
        raise ValueError(f"{argument} must be a function or one of {SCHEMES}, but is {given!r}")
