"""Derivatives of a solution with respect to the data, by the implicit function theorem.

Along s o z = mu, with a mu that is as good as zero, ds = -W W dz. So the unknowns change by
-inverse(K) times the change that the data make in the residuals, with the K of a Newton step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.compiled.sensitivity import native_operation
from nlpfilter.conic.form import Form
from nlpfilter.conic.method import kkt
from nlpfilter.conic.method.cones import Cones, Scaling
from nlpfilter.conic.method.equilibration import equilibrate, in_units
from nlpfilter.conic.method.program import Algebra, Data
from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.sparse.products import take
from nlpfilter.method.state import Answer
from nlpfilter.model.standard import Guess

_MU_OF_LINES, _MU_OF_CONES, _LEAST_MU = 1e-14, 1e-9, 1e-30
"""Relative to the square of s - z. The distance to a cone's side has fewer digits to spare."""
_CORRECTIONS = 6
_ACCURATE, _ACCURATE_ENOUGH, _USABLE = 1e-9, 1e-6, 1e-3
"""Relative sizes of the last correction."""


class _SmoothCones(Cones):
    def norms(self, tails: Array) -> Array:
        """With a finite slope at zero."""
        squares = self.sums(tails * tails)
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)


class Sensitivity:
    def __init__(self, form: Form, algebra: Algebra) -> None:
        self._form, self._algebra = form, algebra
        self._cones = _SmoothCones(TRACED, algebra.cones.count, algebra.structure.owners)
        self._units = native_operation(lambda data: equilibrate(algebra, data)[2:])
        self._solve = native_operation(self._solve_kkt)
        self.tangent = jax.jit(self._tangent)

    def _tangent(self, answer: Answer, solved: Flag, data: Any, change: Any) -> tuple[Array, ...]:
        """The changes in x, f, c, y and z."""
        form, algebra = self._form, self._algebra
        numbers = form.numbers(TRACED, data)
        unknowns = form.unknowns(algebra, numbers, Guess(answer.x, answer.y, answer.z, 0, 0, True))
        units = self._units(lax.stop_gradient(numbers))
        point = unknowns / units[0]
        scaled = lambda data: in_units(algebra, form.numbers(TRACED, data), *units)
        residual = lambda numbers: self._times(numbers.entries, point) + numbers.costs
        program = scaled(data)
        scaling = self._scaling(-algebra.in_cones(residual(program)), algebra.in_cones(point))
        held = lax.stop_gradient((program.entries, scaling))
        step = lax.custom_linear_solve(
            lambda v: self._kkt_times(program.entries, scaling, v),
            -jax.jvp(lambda data: residual(scaled(data)), (data,), (change,))[1],
            lambda _, rhs: self._solve(*held, rhs),
            symmetric=True,
        )
        _, changes = jax.jvp(self._outputs, (unknowns, data), (units[0] * step, change))
        return tuple(each * jnp.where(solved, 1.0, np.nan) for each in changes)

    def _outputs(self, unknowns: Array, data: Any) -> tuple[Array, ...]:
        form, algebra = self._form, self._algebra
        numbers: Data = form.numbers(TRACED, data)
        x, of_rows = algebra.halves(unknowns)
        curved, values = algebra.halves(
            self._times(numbers.entries, algebra.by_half(1.0, 0.0) * unknowns)
        )
        f = x @ (0.5 * curved + numbers.costs[: algebra.n]) + numbers.offset
        return x, f, form.row_values(TRACED, data, x, values), *form.multipliers(jnp, of_rows)

    def _scaling(self, s: Array, z: Array) -> Scaling:
        cones, difference = self._cones, s - z
        share = np.where(self._algebra.structure.is_line, _MU_OF_LINES, _MU_OF_CONES)
        mu = share * cones.largest(abs(lax.stop_gradient(difference))) ** 2 + _LEAST_MU
        return cones.scaling(*cones.centred_pair(difference, mu))

    def _times(self, entries: Array, v: Array) -> Array:
        rows, columns = self._algebra.structure[:2]
        return jnp.zeros(len(v)).at[rows].add(entries * take(v, columns))

    def _kkt_times(self, entries: Array, scaling: Scaling, v: Array) -> Array:
        pull = self._cones.scaled_twice(scaling, self._algebra.in_cones(v))
        return self._times(entries, v) - self._algebra.padded(pull)

    def _solve_kkt(self, entries: Array, scaling: Scaling, rhs: Array) -> Array:
        """NaN where there is no solution, as when x is not unique and would jump."""
        algebra = self._algebra

        def attempt(seed: tuple[kkt.Care, Scalar, Array, Scalar]) -> tuple[Any, None, Flag]:
            care, trials, best, least = seed
            factored = kkt.factor(algebra, entries, scaling, care, 1.0)

            # Each correction is measured, and not its residual, in which W W magnifies round-off.
            def correct(now: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
                solution, _, count = now
                more = kkt.solve(
                    algebra, factored, rhs - self._kkt_times(entries, scaling, solution)
                )
                size = TRACED.norm(solution + more)
                return (
                    solution + more,
                    TRACED.norm(more) / jnp.where(size > 0, size, 1.0),
                    count + 1,
                )

            done = lambda now: (now[1] <= _ACCURATE) | (now[2] > _CORRECTIONS)
            solution, error, _ = TRACED.recur(correct, done, (jnp.zeros(len(rhs)), np.inf, 0))
            best, least = TRACED.choose(error < least, (solution, error), (best, least))
            # Rows that nearly depend on each other need less of a shift, and growth needs more.
            other = kkt.other_care(algebra, care, trials + 1, error < 1)
            finished = (least <= _ACCURATE_ENOUGH) | (trials + 1 == kkt.MOST_TRIALS)
            return (other, trials + 1, best, least), None, finished

        first = kkt.first_care(TRACED, False), 0, rhs, np.inf
        *_, solution, error = TRACED.retry(attempt, first)[0]
        return jnp.where(error <= _USABLE, solution, np.nan)
