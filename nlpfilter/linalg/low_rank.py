"""A Hessian that is a diagonal plus a few outer products, on top of any layout and solver."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.jaxpr.lazy import lax
from nlpfilter.linalg.interface import Factorization, Kkt, Layout, LinearSolver
from nlpfilter.linalg.refinement import MAX_SOLVES, System, is_solved, refine, row_scales


class LowRank(NamedTuple):
    """The matrix diag(diagonal) + added' added - removed' removed, with rows of length n."""

    diagonal: Array
    added: Array
    removed: Array

    def times(self, vector: Array) -> Array:
        diagonal, added, removed = self
        return diagonal * vector + (added @ vector) @ added - (removed @ vector) @ removed

    def whole(self, xp: Any) -> Array:
        diagonal, added, removed = self
        return xp.diag(diagonal) + added.T @ added - removed.T @ removed


class LowRankLayout:
    """Another layout's Jacobian, with a `LowRank` Hessian."""

    def __init__(self, engine: Engine, base: Layout, rank: int) -> None:
        self.n, self.m, self.jacobian_shape = base.n, base.m, base.jacobian_shape
        self._xp, self.base, self._rank = engine.xp, base, rank

    def jacobian_times(self, jacobian: Array, vector: Array) -> Array:
        return self.base.jacobian_times(jacobian, vector)

    def transpose_times(self, jacobian: Array, vector: Array) -> Array:
        return self.base.transpose_times(jacobian, vector)

    def hessian_times(self, hessian: LowRank, vector: Array) -> Array:
        return hessian.times(vector)

    def scale_rows(self, jacobian: Array, weights: Array) -> Array:
        return self.base.scale_rows(jacobian, weights)

    def row_norms(self, jacobian: Array) -> Array:
        return self.base.row_norms(jacobian)

    def keep_columns(self, jacobian: Array, free: Array) -> Array:
        return self.base.keep_columns(jacobian, free)

    def keep_variables(self, hessian: LowRank, free: Array) -> LowRank:
        return LowRank(*(self._xp.where(free, part, 0.0) for part in hessian))

    def zero_hessian(self) -> LowRank:
        rows = self._xp.zeros((self._rank, self.n))
        return LowRank(self._xp.zeros(self.n), rows, rows)


class _Factor(NamedTuple):
    matrix: Kkt
    base: Any
    """The factor of the matrix without its outer products."""
    responses: Array
    """That matrix's solution for each of their vectors."""
    mixing: Array
    """The inverse of the capacitance matrix."""


class LowRankSolver:
    """Factor with the Hessian's diagonal alone, and add the rest by Woodbury's identity.

    The Hessian must be positive definite where its diagonal is: then the inertia is the same.
    """

    def __init__(self, engine: Engine, layout: Layout, base: LinearSolver) -> None:
        self._engine, self._layout, self.base = engine, layout, base

    @np.errstate(all="ignore")
    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        engine, xp, layout = self._engine, self._engine.xp, self._layout
        diagonal, added, removed = matrix.hessian
        plain = matrix._replace(hessian=layout.zero_hessian(), diagonal=matrix.diagonal + diagonal)
        base = self.base.factor(plain, rhs)
        usable = xp.logical_not(base.singular) & (base.negative == engine.size(layout.m))

        def respond(vector: Array) -> Array:
            padded = xp.concatenate([vector, xp.zeros(layout.m)])
            return engine.cond(
                usable & (vector != 0).any(),
                lambda: self.base.solve(base.factor, padded),
                lambda: xp.zeros_like(padded),
            )

        vectors = xp.concatenate([added, removed])
        responses = (
            lax.map(respond, vectors) if engine.traced else np.array([*map(respond, vectors)])
        )
        signs = np.diag(np.repeat([1.0, -1.0], len(added)))
        mixing = _inverse(xp, signs + vectors @ responses[:, : layout.n].T)
        factor = _Factor(matrix, base.factor, responses, mixing)

        def solved() -> tuple[Array, Any]:
            refined = refine(engine, self._system(factor), rhs, MAX_SOLVES)
            return refined.solution, xp.logical_not(is_solved(refined.error))

        solution, singular = engine.cond(usable, solved, lambda: (base.solution, base.singular))
        return base._replace(factor=factor, solution=solution, singular=singular)

    @np.errstate(all="ignore")
    def solve(self, factor: _Factor, rhs: Array) -> Array:
        return refine(self._engine, self._system(factor), rhs).solution

    def _system(self, factor: _Factor) -> System:
        xp, layout, n = self._engine.xp, self._layout, self._layout.n
        (diagonal, added, removed), shift, jacobian, row_diagonal = factor.matrix
        diagonal, vectors = diagonal + shift, xp.concatenate([added, removed])
        signs = np.repeat([1.0, -1.0], len(added))

        def product(vectors: Array, signs: Any, jacobian: Array, corner: Array) -> Any:
            def times(both: Array) -> Array:
                x, y = both[:n], both[n:]
                curved = diagonal * x + (signs * (vectors @ x)) @ vectors
                top = curved + layout.transpose_times(jacobian, y)
                return xp.concatenate([top, layout.jacobian_times(jacobian, x) + corner * y])

            return times

        def inverse_times(rhs: Array) -> Array:
            plain = self.base.solve(factor.base, rhs)
            return plain - (factor.mixing @ (vectors @ plain[:n])) @ factor.responses

        magnitudes_times = product(abs(vectors), 1.0, abs(jacobian), row_diagonal)
        return System(
            product(vectors, signs, jacobian, -row_diagonal),
            magnitudes_times,
            inverse_times,
            row_scales(magnitudes_times, xp.ones(n + layout.m)),
        )


def _inverse(xp: Any, matrix: Array) -> Array:
    """NaN for a singular matrix, on both engines."""
    try:
        return xp.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
