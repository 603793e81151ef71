"""Dense storage, and the solver that factors the whole KKT matrix."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import jax, jnp
from nlpfilter.linalg.dense import bunch_kaufman, constant_block, lapack, product_form
from nlpfilter.linalg.dense.constant_block import ConstantBlock, Solve, Split
from nlpfilter.linalg.interface import Factorization, Kkt, Path
from nlpfilter.linalg.kernel import call_host, kernel, real
from nlpfilter.linalg.refinement import (
    ACCEPTABLE_ERROR,
    GOOD_ERROR,
    System,
    refine,
    row_scales,
    solve_and_judge,
)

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


class _Standard(NamedTuple):
    """What a kind of factors is held to."""

    path: Scalar
    goal: float
    acceptable_error: float


_FRESH = _Standard(np.int64(Path.DENSE), GOOD_ERROR, ACCEPTABLE_ERROR)
_UPDATED = _Standard(np.int64(Path.PRODUCT_FORM), product_form.GOAL, product_form.ACCEPTABLE_ERROR)


class _EagerFactor(NamedTuple):
    system: System
    goal: float


class DenseSolver:
    """Bunch-Kaufman on the equilibrated matrix.

    The eager engine uses LAPACK, and saves work where a matrix is much like an earlier one. The
    traced one compiles plain JAX while the matrix is small enough for a kernel, and beyond that
    calls LAPACK, which then repays the cost of a callback.
    """

    def __init__(self, engine: Engine, n: int, m: int, choice: str = "dense") -> None:
        """`choice` is the option `linear_solver`."""
        self._traced, self._n, self._m = engine.traced, n, m
        self._constant_block = ConstantBlock() if n + m >= constant_block.SMALLEST else None
        self._updates = choice == "product-form"
        self._base: product_form.Base | None = None
        self.has_memory = self._updates or self._constant_block is not None
        """Whether the eager path uses earlier matrices."""

    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        if not self._traced:
            return self._factor_eager(matrix, rhs)
        if self._n + self._m <= _LARGEST_IN_KERNEL:
            return _factor_traced(matrix, rhs)
        return _factor_on_host(matrix, rhs)

    def solve(self, factor: Any, rhs: Array) -> Array:
        if not self._traced:
            return _solve_eager(factor, rhs)
        if self._n + self._m <= _LARGEST_IN_KERNEL:
            return _solve_traced(factor, rhs)
        return call_host(_solve_on_host, real(len(rhs)), factor, rhs, stand_in=_solve_traced)

    @np.errstate(all="ignore")
    def _factor_eager(self, matrix: Kkt, rhs: Array) -> Factorization:
        measured = _measure(EAGER, _assemble_eager(matrix))
        block = self._constant_block
        if block and (split := block.split(measured.matrix, measured.scales)):
            result = self._factor_rest(measured, split, rhs)
            if not result.singular:
                return result
            # The constant block may be singular where the whole matrix is not.
            self._constant_block = None
        return self._factor_rest(measured, None, rhs)

    def _factor_rest(self, measured: _Measured, split: Split | None, rhs: Array) -> Factorization:
        """Factor what the split leaves, or else the whole matrix: by an update, or else afresh."""
        whole, magnitudes, scales = measured
        rest = split.complement(whole) if split else whole

        def judge(solve: Solve, negative: int, standard: _Standard) -> Factorization:
            if split:
                solve, negative = partial(split.solve, solve), split.negative + negative
            system = System(whole.dot, magnitudes.dot, solve, scales)
            factor = _EagerFactor(system, standard.goal)
            return _judge(EAGER, factor, system, negative, self._m, rhs, standard)

        if self._base and (found := self._base.updated(rest)):
            result = judge(found[0].solve, found[1], _UPDATED)
            if not result.singular:
                return result
        fresh, negative = lapack.factor_equilibrated(
            rest, scales[split.changing] if split else scales
        )
        result = judge(fresh.solve, negative, _FRESH)
        if self._updates:
            self._base = None if result.singular else product_form.Base(rest, fresh)
        return result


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
    factor = _Factor(measured, factors)
    return _judge(engine, factor, _system(arithmetic, factor), negative, m, rhs, _FRESH)


def _judge(
    engine: Engine,
    factor: Any,
    system: System,
    negative: Scalar,
    m: int,
    rhs: Array,
    standard: _Standard,
) -> Factorization:
    path, *limits = standard
    solution, believed = solve_and_judge(engine, system, rhs, negative == engine.size(m), *limits)
    return Factorization(factor, engine.xp.int64(negative), ~believed, solution, path)


def _system(arithmetic: Any, factor: _Factor) -> System:
    (matrix, magnitudes, scales), factors = factor
    solve = arithmetic.solve
    return System(
        matrix.dot, magnitudes.dot, lambda rhs: solve(factors, rhs / scales) / scales, scales
    )


@np.errstate(all="ignore")
def _solve_eager(factor: _EagerFactor, rhs: Array) -> Array:
    return refine(EAGER, factor.system, rhs, goal=factor.goal).solution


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
    system = _system(lapack, factor._replace(factors=lapack.Factors(packed, pivots)))
    return _solve_eager(_EagerFactor(system, GOOD_ERROR), rhs)


def _factor_on_host(matrix: Kkt, rhs: Array) -> Factorization:
    """LAPACK's factors travel in the shape of those of its stand-in."""
    size = len(rhs)
    square, vector = real(size, size), real(size)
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
