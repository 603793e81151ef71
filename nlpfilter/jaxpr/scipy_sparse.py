"""Products of SciPy's sparse matrices with traced arrays."""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

from nlpfilter.engine import Array
from nlpfilter.jaxpr.lazy import is_tracer, jnp

_FORMATS = "bsr", "coo", "csc", "csr", "dia", "dok", "lil"
_STARS = "__mul__", "__rmul__"
_lock = threading.Lock()
_traces = 0


def product(matrix: Any, x: Array) -> Array:
    """matrix @ x, for a vector or a matrix x."""
    if x.ndim > 2 or x.shape[0] != matrix.shape[1]:
        raise ValueError(f"a sparse matrix of shape {matrix.shape} cannot multiply shape {x.shape}")
    entries = matrix.tocoo(copy=True)
    terms = entries.data.reshape(-1, *[1] * (x.ndim - 1)) * x[entries.col]
    return jnp.zeros((matrix.shape[0], *x.shape[1:]), terms.dtype).at[entries.row].add(terms)


@contextmanager
def traceable_products() -> Iterator[None]:
    """SciPy has no hook for this, so its operators are wrapped for as long as any trace lasts.

    They differ only for a tracer, which they would refuse.
    """
    global _traces
    if not hasattr(sys.modules.get("scipy.sparse"), "lil_matrix"):
        yield
        return
    with _lock:
        _traces += 1
        for owner, name, _, wrapped in _operators():
            setattr(owner, name, wrapped)
    try:
        yield
    finally:
        with _lock:
            _traces -= 1
            for owner, name, own, _ in () if _traces else _operators():
                setattr(owner, name, own)


def blamed_matrix(error: BaseException) -> str | None:
    """Such as "csr_matrix of shape (8, 5)", if the error came of using one."""
    if (sparse := sys.modules.get("scipy.sparse")) is None:
        return None
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if "scipy.sparse" not in str(error):
        frames = [f for f in frames if f.f_globals.get("__name__", "").startswith("scipy.sparse")]
    values = (value for frame in frames[::-1] for value in frame.f_locals.values())
    matrix: Any = next(filter(sparse.issparse, values), None)
    if matrix is None:
        return "sparse matrix" if "scipy.sparse" in str(error) else None
    return f"{type(matrix).__name__} of shape {matrix.shape}"


@cache
def _operators() -> list[tuple[type, str, Any, Any]]:
    """Each class that defines a product, with the method's name, itself, and its wrapped form."""
    sparse, found = sys.modules["scipy.sparse"], {}
    for kind in "array", "matrix":
        stars = _STARS if kind == "matrix" else ()
        for leaf in (getattr(sparse, f"{name}_{kind}") for name in _FORMATS):
            for name in ["__matmul__", "__rmatmul__", "dot", *stars]:
                owner = next(each for each in leaf.__mro__ if name in vars(each))
                found[owner, name] = vars(owner)[name]
    return [(*place, own, _wrapped(own, place[1])) for place, own in found.items()]


def _wrapped(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    @wraps(method)
    def operator(matrix: Any, other: Any) -> Any:
        # For SciPy's arrays, unlike its matrices, * goes entry by entry.
        multiplies = name not in _STARS or sys.modules["scipy.sparse"].isspmatrix(matrix)
        if not (is_tracer(other) and other.ndim and matrix.ndim == 2 and multiplies):
            return method(matrix, other)
        return product(matrix.T, other.T).T if name.startswith("__r") else product(matrix, other)

    return operator
