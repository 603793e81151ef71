"""How the derivatives of a JAX problem are stored: dense, or at the patterns that it has."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.derivatives.dense import DenseHessian, DenseJacobian
from nlpfilter.derivatives.modes import Modes
from nlpfilter.derivatives.parts import Anatomy, Piece
from nlpfilter.derivatives.scheme import Storage, make_scheme
from nlpfilter.derivatives.sparsity.errors import BYTES_PER_ENTRY, TooDense, Undetectable
from nlpfilter.linalg.choice import Request, may_be_dense, prefers_dense, require_dense_room
from nlpfilter.linalg.dense.solver import DenseLayout, DenseSolver
from nlpfilter.linalg.interface import Pattern


def choose_storage(
    anatomy: Anatomy,
    modes: Modes,
    request: Request,
    find_patterns: Callable[[bool, int], tuple[Pattern, Pattern]],
) -> Storage:
    """`find_patterns` takes whether the Hessian is needed, and the memory limit."""
    n, m = anatomy.n, anatomy.m
    limit, exact = request.max_dense_bytes, request.exact
    has_choice = may_be_dense(request, n + m)
    if prefers_dense(request, n + m):
        return _dense_storage(anatomy, modes, exact)

    from nlpfilter.derivatives.sparsity.storage import sparse_storage

    try:
        # Where dense storage is an option, detection gives up as soon as it has clearly lost.
        room = min(limit, BYTES_PER_ENTRY * (n + m) ** 2 // 4) if has_choice else limit
        first, second = find_patterns(exact, room)
    except TooDense:
        if has_choice:
            return _dense_storage(anatomy, modes, exact)
        raise
    except Undetectable as error:
        cause = f"the sparsity cannot be detected, since {error}"
        remedy = "give the patterns with Problem(sparsity=(jacobian, hessian))"
        require_dense_room(request, n + m, n + m, cause, remedy)
        warnings.warn(f"{cause}; the derivatives are dense. For speed, {remedy}", stacklevel=2)
        if has_choice:
            return _dense_storage(anatomy, modes, exact)
        first, second = _full_patterns(n, m, exact)
    if prefers_dense(request, n + m, len(first.rows) + len(second.rows)):
        return _dense_storage(anatomy, modes, exact)
    return sparse_storage(anatomy, modes, first, second, exact)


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
        lambda engine, options: (
            DenseLayout(engine, n, m),
            DenseSolver(engine, n, m, options.linear_solver),
        ),
    )
