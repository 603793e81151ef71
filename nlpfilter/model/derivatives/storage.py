"""The choice between dense and sparse matrices, and the refusal of those that do not fit."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Engine
from nlpfilter.linalg.dense import DenseLayout, DenseSolver
from nlpfilter.linalg.interface import Layout, LinearSolver, Pattern
from nlpfilter.model.derivatives.dense import DenseHessian, DenseJacobian
from nlpfilter.model.derivatives.modes import Modes
from nlpfilter.model.derivatives.parts import Anatomy, Piece
from nlpfilter.model.derivatives.scheme import Arrays, Scheme, make_scheme
from nlpfilter.model.sparsity.errors import BYTES_PER_ENTRY, TooDense, Undetectable, in_units
from nlpfilter.options import Options

_ALWAYS_DENSE = 40
"""Up to this many variables and rows together, the sparse modules are not even imported."""


class Storage(NamedTuple):
    """A way to evaluate and to store the matrices, with the linear algebra that suits it."""

    scheme: Scheme
    arrays: Arrays
    patterns: Callable[[], tuple[Pattern, Pattern]]
    linear_algebra: Callable[[Engine, Options], tuple[Layout, LinearSolver]]


class Request(NamedTuple):
    """What the choice of storage depends on, besides the problem."""

    linear_solver: str
    max_dense_bytes: int
    exact: bool
    traced: bool


def choose_storage(
    anatomy: Anatomy,
    modes: Modes,
    request: Request,
    find_patterns: Callable[[bool, int], tuple[Pattern, Pattern]],
) -> Storage:
    """`find_patterns` takes whether the Hessian is needed, and the memory limit."""
    n, m = anatomy.n, anatomy.m
    choice, limit, exact, traced = request
    automatic, fits = choice == "auto", _dense_bytes(n, m) <= limit
    if choice == "dense":
        _require_dense_room(n, m, limit, "linear_solver is 'dense'", "leave it at 'auto'")
        return _dense_storage(anatomy, modes, exact)
    if automatic and fits and (n + m <= _ALWAYS_DENSE or _prefers_dense(n, m, 0, 0, traced)):
        return _dense_storage(anatomy, modes, exact)
    from nlpfilter.model.sparsity.storage import sparse_storage

    try:
        # Where dense storage is an option, detection gives up as soon as it has clearly lost.
        room = min(limit, BYTES_PER_ENTRY * (n + m) ** 2 // 4) if automatic and fits else limit
        first, second = find_patterns(exact, room)
    except TooDense:
        if automatic and fits:
            return _dense_storage(anatomy, modes, exact)
        raise
    except Undetectable as error:
        cause = f"the sparsity cannot be detected, since {error}"
        remedy = "give the patterns with Problem(sparsity=(jacobian, hessian))"
        _require_dense_room(n, m, limit, cause, remedy)
        warnings.warn(f"{cause}; the derivatives are dense. For speed, {remedy}", stacklevel=2)
        if automatic:
            return _dense_storage(anatomy, modes, exact)
        first, second = _full_patterns(n, m, exact)
    if automatic and fits and _prefers_dense(n, m, len(first.rows), len(second.rows), traced):
        return _dense_storage(anatomy, modes, exact)
    return sparse_storage(anatomy, modes, first, second, exact)


def _prefers_dense(n: int, m: int, first_entries: int, second_entries: int, traced: bool) -> bool:
    from nlpfilter.linalg.selection import prefers_dense

    return prefers_dense(n, m, first_entries, second_entries, traced)


def _dense_bytes(n: int, m: int) -> int:
    return 8 * (n + m) ** 2


def _require_dense_room(n: int, m: int, limit: int, cause: str, remedy: str) -> None:
    if (needed := _dense_bytes(n, m)) > limit:
        raise ValueError(
            f"{cause}, and the dense {n + m:,} x {n + m:,} KKT matrix would take "
            f"{in_units(needed)}, above max_dense_bytes ({in_units(limit)}); "
            f"{remedy}, or raise max_dense_bytes"
        )


def _full_patterns(n: int, m: int, exact: bool) -> tuple[Pattern, Pattern]:
    first = np.indices((m, n), np.int32).reshape(2, -1)
    second = np.array(np.tril_indices(n if exact else 0), np.int32)
    return Pattern(first[0], first[1], (m, n)), Pattern(second[0], second[1], (n, n))


def _dense_storage(anatomy: Anatomy, modes: Modes, exact: bool) -> Storage:
    n, m = anatomy.n, anatomy.m

    def plan_jacobian(pieces: tuple[Piece, ...]) -> tuple[DenseJacobian, Any]:
        return DenseJacobian((sum(piece.stop - piece.start for piece in pieces), n)), None

    heights = [piece.stop - piece.start for piece in anatomy.pieces]
    hessian = DenseHessian((n, n)) if exact else None, None
    return Storage(
        *make_scheme(anatomy, modes, heights, [n * h for h in heights], plan_jacobian, hessian),
        lambda: _full_patterns(n, m, exact),
        lambda engine, options: (DenseLayout(engine, n, m), DenseSolver(engine, n, m)),
    )
