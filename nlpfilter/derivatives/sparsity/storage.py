"""Sparse storage: the colourings and the symbolic analysis that follow from two patterns."""

from functools import partial
from typing import Any

import numpy as np

from nlpfilter.caching.shelf import Shelf, digest
from nlpfilter.derivatives.modes import Modes
from nlpfilter.derivatives.parts import Anatomy, Piece
from nlpfilter.derivatives.scheme import Storage, make_scheme
from nlpfilter.derivatives.sparsity.compressed import plan_hessian, plan_jacobian
from nlpfilter.engine import Engine
from nlpfilter.linalg.interface import Layout, LinearSolver, Pattern
from nlpfilter.linalg.sparse.solver import Analysis, sparse_solver
from nlpfilter.options import Options

_ANALYSES, _PLANS = Shelf(8), Shelf(24)


def sparse_storage(
    anatomy: Anatomy, modes: Modes, first: Pattern, second: Pattern, exact: bool
) -> Storage:
    """Problems with equal patterns share the costly parts."""
    keys = [(p.shape, digest([p.rows, p.columns])) for p in (first, second)]
    ends = np.searchsorted(first.rows, [0, *(piece.stop for piece in anatomy.pieces)]).tolist()

    def plan_rows(pieces: tuple[Piece, ...]) -> Any:
        build = lambda: plan_jacobian(_rows_of(first, pieces, ends), modes)
        return _PLANS.get(key := ("rows", keys[0], modes, pieces), build, key)

    hessian: Any = None, None
    if exact:
        key = "hessian", keys[1], modes
        hessian = _PLANS.get(key, lambda: plan_hessian(second, modes), key)
    counts = np.diff(ends).tolist()
    scheme, arrays = make_scheme(anatomy, modes, counts, counts, plan_rows, hessian)
    analysis = _ANALYSES.get(tuple(keys), lambda: Analysis(first, second, keys))
    linear_algebra = partial(_linear_algebra, analysis)
    return Storage(scheme, arrays, lambda: (first, second), linear_algebra)


def _linear_algebra(analysis: Any, engine: Engine, options: Options) -> tuple[Layout, LinearSolver]:
    return sparse_solver(engine, analysis, options.linear_solver)


def _rows_of(pattern: Pattern, pieces: tuple[Piece, ...], ends: list[int]) -> Pattern:
    """The pattern of these pieces alone. Piece i has the entries from ends[i] to ends[i + 1]."""
    rows, columns, height = [pattern.rows[:0]], [pattern.columns[:0]], 0
    for piece in pieces:
        entries = slice(ends[piece.number], ends[piece.number + 1])
        rows.append(pattern.rows[entries] + (height - piece.start))
        columns.append(pattern.columns[entries])
        height += piece.stop - piece.start
    return Pattern(np.concatenate(rows), np.concatenate(columns), (height, pattern.shape[1]))
