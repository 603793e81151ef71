"""Dense storage, and the solver that factors the whole KKT matrix."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import jax, jnp
from nlpfilter.linalg.dense import bunch_kaufman, constant_block, lapack
from nlpfilter.linalg.dense.constant_block import ConstantBlock, SplitFactors
from nlpfilter.linalg.interface import Factorization, Kkt, Path
from nlpfilter.linalg.kernel import call_host, kernel
from nlpfilter.linalg.refinement import System, refine, row_scales, solve_and_judge

_PATH = np.int64(Path.DENSE)
_LARGEST_IN_KERNEL = 56
"""From 4,096 entries on, XLA gives a product to a library, which a kernel cannot call."""


class DenseLayout:
    """The Jacobian is an (m, n) array and the Hessian a full symmetric (n, n) array."""

    def __init__(self, engine: Engine, n: int, m: int) -> None:
        self.n, self.m, self.jacobian_shape = n, m, (m, n)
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


class _Measured(NamedTuple):
    matrix: Array
    magnitudes: Array
    scales: Array


class _Factor(NamedTuple):
    measured: _Measured
    factors: Any


class DenseSolver:
    """Bunch-Kaufman on the equilibrated matrix.

    The eager engine uses LAPACK. The traced one compiles plain JAX while the matrix is small enough
    for a kernel, and beyond that calls LAPACK, which then repays the cost of a callback.
    """

    def __init__(self, engine: Engine, n: int, m: int) -> None:
        self._traced, self._n, self._m = engine.traced, n, m
        self._constant_block = ConstantBlock() if n + m >= constant_block.SMALLEST else None

    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        if not self._traced:
            return self._factor_eager(matrix, rhs)
        if self._n + self._m <= _LARGEST_IN_KERNEL:
            return _factor_traced(matrix, rhs)
        return _factor_on_host(matrix, rhs)

    def solve(self, factor: _Factor, rhs: Array) -> Array:
        if not self._traced:
            return _solve_eager(factor, rhs)
        if self._n + self._m <= _LARGEST_IN_KERNEL:
            return _solve_traced(factor, rhs)
        vector = jax.ShapeDtypeStruct(rhs.shape, np.float64)
        return call_host(_solve_on_host, vector, factor, rhs, stand_in=_solve_traced)

    @np.errstate(all="ignore")
    def _factor_eager(self, matrix: Kkt, rhs: Array) -> Factorization:
        measured = _measure(EAGER, _assemble_eager(matrix))
        shortcut = self._constant_block
        if shortcut and (found := shortcut.factor(measured.matrix, measured.scales)):
            result = _judge(EAGER, lapack, measured, *found, self._m, rhs)
            if not result.singular:
                return result
            # The constant block may be singular where the whole matrix is not.
            self._constant_block = None
        return _factor_whole(EAGER, lapack, measured, self._m, rhs)


def _assemble_eager(matrix: Kkt) -> Array:
    m, n = matrix.jacobian.shape
    whole = np.zeros((n + m, n + m))
    whole[:n, :n] = matrix.hessian
    whole[n:, :n] = matrix.jacobian
    whole[:n, n:] = matrix.jacobian.T
    diagonal = whole.ravel()[:: n + m + 1]
    diagonal += np.concatenate((matrix.diagonal, -matrix.row_diagonal))
    return whole


def _measure(engine: Engine, whole: Array) -> _Measured:
    magnitudes = abs(whole)
    return _Measured(whole, magnitudes, row_scales(magnitudes.dot, engine.xp.ones(len(whole))))


def _factor_whole(
    engine: Engine, arithmetic: Any, measured: _Measured, m: int, rhs: Array
) -> Factorization:
    scaled = measured.matrix / measured.scales
    scaled /= measured.scales[:, None]
    factors, negative = arithmetic.factor(scaled)
    return _judge(engine, arithmetic, measured, factors, negative, m, rhs)


def _judge(
    engine: Engine,
    arithmetic: Any,
    measured: _Measured,
    factors: Any,
    negative: Scalar,
    m: int,
    rhs: Array,
) -> Factorization:
    factor = _Factor(measured, factors)
    wanted = negative == engine.size(m)
    solution, believed = solve_and_judge(engine, _system(arithmetic, factor), rhs, wanted)
    return Factorization(factor, engine.xp.int64(negative), ~believed, solution, _PATH)


def _system(arithmetic: Any, factor: _Factor) -> System:
    (matrix, magnitudes, scales), factors = factor
    if isinstance(factors, SplitFactors):
        return System(matrix.dot, magnitudes.dot, factors.solve, scales)
    solve = arithmetic.solve
    return System(
        matrix.dot, magnitudes.dot, lambda rhs: solve(factors, rhs / scales) / scales, scales
    )


@np.errstate(all="ignore")
def _solve_eager(factor: _Factor, rhs: Array) -> Array:
    return refine(EAGER, _system(lapack, factor), rhs).solution


def factor_with(engine: Engine, arithmetic: Any, matrix: Kkt, rhs: Array) -> Factorization:
    """On a traced engine. `arithmetic` has a `factor` and a `solve`, as `lapack` does."""
    m, n = matrix.jacobian.shape
    whole = jnp.block([[matrix.hessian, matrix.jacobian.T], [matrix.jacobian, jnp.zeros((m, m))]])
    diagonal = jnp.concatenate([matrix.diagonal, -matrix.row_diagonal])
    whole = jnp.where(jnp.eye(n + m, dtype=bool), whole + diagonal, whole)
    return _factor_whole(engine, arithmetic, _measure(engine, whole), m, rhs)


def solve_with(engine: Engine, arithmetic: Any, factor: _Factor, rhs: Array) -> Array:
    return refine(engine, _system(arithmetic, factor), rhs).solution


@kernel
def _factor_traced(matrix: Kkt, rhs: Array) -> Factorization:
    from nlpfilter.engine.traced import TRACED

    return factor_with(TRACED, bunch_kaufman, matrix, rhs)


@kernel
def _solve_traced(factor: _Factor, rhs: Array) -> Array:
    from nlpfilter.engine.traced import TRACED

    return solve_with(TRACED, bunch_kaufman, factor, rhs)


def factor_whole_traced(whole: Array, m: int, rhs: Array) -> Factorization:
    from nlpfilter.engine.traced import TRACED

    return _factor_whole(TRACED, bunch_kaufman, _measure(TRACED, whole), m, rhs)


def _solve_on_host(factor: _Factor, rhs: Array) -> Array:
    packed, _, _, pivots = factor.factors
    return _solve_eager(factor._replace(factors=lapack.Factors(packed, pivots)), rhs)


def _factor_on_host(matrix: Kkt, rhs: Array) -> Factorization:
    """LAPACK's factors travel in the shape of those of its stand-in."""
    size = len(rhs)
    square = jax.ShapeDtypeStruct((size, size), np.float64)
    vector = jax.ShapeDtypeStruct((size,), np.float64)
    count, flag = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), np.bool_)
    factors = bunch_kaufman.Factors(square, vector, vector, jax.ShapeDtypeStruct((size,), np.int32))
    factor = _Factor(_Measured(square, square, vector), factors)

    def on_host(matrix: Kkt, rhs: Array) -> Factorization:
        measured = _measure(EAGER, _assemble_eager(matrix))
        found = _factor_whole(EAGER, lapack, measured, len(matrix.jacobian), rhs)
        (packed, pivots), unused = found.factor.factors, np.zeros(size)
        factors = bunch_kaufman.Factors(packed, unused, unused, pivots)
        return found._replace(factor=_Factor(measured, factors))

    results = Factorization(factor, count, flag, vector, count)
    return call_host(on_host, results, matrix, rhs, stand_in=_factor_traced)
