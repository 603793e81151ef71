"""Inertia correction: shift the Newton matrix until its step leads downhill."""

from typing import Any

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method import newton
from nlpfilter.method.newton import Corrected, Direction
from nlpfilter.method.safeguards import dependent_rows
from nlpfilter.method.state import Iterate, Method, Shifts

NO_SHIFTS = Shifts(hessian=0.0, rows=0.0, last_hessian=0.0, row_streak=0)
_FAR_OFF = 1e5
"""A shift this many times the last shows that the last says nothing of this matrix."""


def factor_with_correct_inertia(
    method: Method, iterate: Iterate, hessian: Any, mu: Scalar, before: Shifts, rhs: Direction
) -> Corrected:
    """With exactly m negative eigenvalues, the Hessian is positive along the constraints."""
    engine, options, m = method.engine, method.options, method.rows
    diagonal: Array = newton.barrier_diagonal(method, iterate, mu)
    jacobian = newton.scaled_jacobian(method, iterate)
    row_shift = dependent_rows.shift_at(method, mu)
    # Elastic variables give every row a pivot of its own.
    rows_may_depend = engine.every(m > 0, not method.restoring)

    def attempt(shifts: tuple[Scalar, Scalar]) -> tuple[tuple[Scalar, Scalar], Corrected, Flag]:
        shift, rows = shifts
        system, direction, found = newton.factor(
            method, hessian, diagonal + shift * method.form.box.metric, jacobian, rows, rhs
        )
        sound = (found.negative == m) & no(found.singular)
        used = Shifts(
            hessian=shift,
            rows=rows,
            last_hessian=engine.choose(engine.every(sound, shift > 0), shift, before.last_hessian),
            row_streak=engine.choose(rows > 0, before.row_streak + 1, 0),
        )
        dependent = found.singular | (found.negative < m)
        following = engine.choose(
            engine.every(rows_may_depend, dependent, rows < row_shift),
            (shift, row_shift),
            (_next_shift(method, shift, before.last_hessian), rows),
        )
        hopeless = following[0] > options.max_hessian_perturbation
        return (
            following,
            Corrected(system, direction, used, found.path, sound),
            engine.some(sound, hopeless),
        )

    expected = engine.every(rows_may_depend, dependent_rows.are_expected(method, iterate, before))
    return engine.retry(attempt, (0.0, engine.choose(expected, row_shift, 0.0)))[1]


def _next_shift(method: Method, shift: Scalar, last: Scalar) -> Scalar:
    engine, options = method.engine, method.options
    first = engine.choose(
        last == 0,
        options.first_hessian_perturbation,
        engine.larger(options.min_hessian_perturbation, options.perturb_dec_fact * last),
    )
    far_off = engine.some(last == 0, shift > _FAR_OFF * last)
    growth = engine.choose(far_off, options.perturb_inc_fact_first, options.perturb_inc_fact)
    return engine.choose(shift == 0, first, growth * shift)
