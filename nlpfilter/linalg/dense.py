"""Dense storage, and the solver that factors the whole KKT matrix."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine
from nlpfilter.linalg import bunch_kaufman, lapack
from nlpfilter.linalg.interface import Factorization, Kkt, Path
from nlpfilter.linalg.refinement import System, refine, row_scales, solve_and_judge

_PATH = np.int64(Path.DENSE)


class DenseLayout:
    """The Jacobian is an (m, n) array and the Hessian a full symmetric (n, n) array."""

    def __init__(self, engine: Engine, n: int, m: int) -> None:
        self.n, self.m = n, m
        self._xp = engine.xp

    def jacobian_times(self, jacobian: Array, vector: Array) -> Array:
        return self._xp.dot(jacobian, vector)

    def transpose_times(self, jacobian: Array, vector: Array) -> Array:
        return self._xp.dot(vector, jacobian)

    def hessian_times(self, hessian: Array, vector: Array) -> Array:
        return self._xp.dot(hessian, vector)

    def scale_rows(self, jacobian: Array, weights: Array) -> Array:
        return jacobian * weights[:, None]

    def row_norms(self, jacobian: Array) -> Array:
        return abs(jacobian).max(axis=1, initial=0.0)

    def keep_columns(self, jacobian: Array, free: Array) -> Array:
        return self._xp.where(free, jacobian, 0.0)

    def keep_variables(self, hessian: Array, free: Array) -> Array:
        return self._xp.where(free[:, None] & free, hessian, 0.0)

    def zero_hessian(self) -> Array:
        return self._xp.zeros((self.n, self.n))


class _TracedFactor(NamedTuple):
    matrix: Array
    scales: Array
    factors: bunch_kaufman.Factors

    def system(self) -> System:
        matrix, scales, factors = self
        return System(
            matrix.dot,
            abs(matrix).dot,
            lambda rhs: bunch_kaufman.solve(factors, rhs / scales) / scales,
            scales,
        )


class DenseSolver:
    """Bunch-Kaufman on the equilibrated matrix: LAPACK when eager, plain JAX when traced."""

    def __init__(self, engine: Engine, n: int, m: int) -> None:
        self._engine, self._n, self._m = engine, n, m

    @np.errstate(all="ignore")
    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        factor: Any
        if self._engine.traced:
            factor, negative = self._factor_traced(matrix)
            system = factor.system()
        else:
            system, negative = self._factor_eager(matrix)
            factor = system
        solution, believed = solve_and_judge(self._engine, system, rhs, negative == self._m)
        return Factorization(factor, negative, ~believed, solution, _PATH)

    @np.errstate(all="ignore")
    def solve(self, factor: Any, rhs: Array) -> Array:
        system = factor.system() if self._engine.traced else factor
        return refine(self._engine, system, rhs).solution

    def _factor_eager(self, matrix: Kkt) -> tuple[System, Any]:
        n, size = self._n, self._n + self._m
        whole = np.zeros((size, size))
        whole[:n, :n] = matrix.hessian
        whole[n:, :n] = matrix.jacobian
        whole[:n, n:] = matrix.jacobian.T
        diagonal = whole.ravel()[:: size + 1]
        diagonal += np.concatenate((matrix.diagonal, -matrix.row_diagonal))
        magnitudes_times = abs(whole).dot
        scales = row_scales(magnitudes_times, size)
        inverse_times, negative = lapack.factor(whole, scales)
        return System(whole.dot, magnitudes_times, inverse_times, scales), np.int64(negative)

    def _factor_traced(self, matrix: Kkt) -> tuple[_TracedFactor, Any]:
        xp, size = self._engine.xp, self._n + self._m
        corner = xp.zeros((self._m, self._m))
        whole = xp.block([[matrix.hessian, matrix.jacobian.T], [matrix.jacobian, corner]])
        diagonal = xp.concatenate([matrix.diagonal, -matrix.row_diagonal])
        whole = xp.where(xp.eye(size, dtype=bool), whole + diagonal, whole)
        scales = row_scales(abs(whole).dot, size)
        factors, negative = bunch_kaufman.factor(whole / scales / scales[:, None])
        return _TracedFactor(whole, scales, factors), negative
