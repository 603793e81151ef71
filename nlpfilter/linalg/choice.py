"""The choice between dense and sparse matrices, and the refusal of those that do not fit."""

from typing import NamedTuple

from nlpfilter.options import Options

_SMALL, _SMALL_IF_TRACED = 100, 40
"""Up to this many variables and rows together, dense is faster whatever the pattern."""
_FULL = 0.1
"""The share of the KKT matrix's entries, in one triangle, from which it is as good as full."""
_WORTH_A_CALLBACK = 400
"""A traced solver reaches LAPACK by a callback, which only a large matrix repays."""


class Request(NamedTuple):
    """What the choice of storage depends on, besides the problem."""

    linear_solver: str
    max_dense_bytes: int
    exact: bool
    traced: bool

    @classmethod
    def of(cls, options: Options, traced: bool) -> "Request":
        exact = options.hessian_approximation == "exact"
        return cls(options.linear_solver, options.max_dense_bytes, exact, traced)


def may_be_dense(request: Request, size: int) -> bool:
    """Whether the choice is ours, for a KKT matrix of this many rows."""
    return request.linear_solver == "auto" and 8 * size**2 <= request.max_dense_bytes


def prefers_dense(request: Request, size: int, entries: int = 0) -> bool:
    """`entries` counts those of the Jacobian and of one triangle of the Hessian, if known."""
    if request.linear_solver in ("dense", "product-form"):
        cause = f"linear_solver is {request.linear_solver!r}"
        require_dense_room(request, size, size, cause, "leave it at 'auto'")
        return True
    small = size <= (_SMALL_IF_TRACED if request.traced else _SMALL)
    full = entries > _FULL * size**2 and (size > _WORTH_A_CALLBACK or not request.traced)
    return may_be_dense(request, size) and (small or full)


def require_dense_room(request: Request, rows: int, columns: int, cause: str, remedy: str) -> None:
    if (needed := 8 * rows * columns) > request.max_dense_bytes:
        raise ValueError(
            f"{cause}, and a dense {rows:,} x {columns:,} matrix would take {in_units(needed)}, "
            f"above max_dense_bytes ({in_units(request.max_dense_bytes)}); "
            f"{remedy}, or raise max_dense_bytes"
        )


def in_units(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"
