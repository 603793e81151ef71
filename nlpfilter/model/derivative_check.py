"""Compare a problem's derivatives with finite differences, entry by entry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nlpfilter.derivatives.differences import RELATIVE_STEP, slope, stencil
from nlpfilter.model.as_callbacks import as_callbacks
from nlpfilter.model.callback_source import CallbackSource, nearby
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.problem import Problem
from nlpfilter.model.source import source_of

__all__ = ["DerivativeReport", "Mismatch", "check_derivatives"]

_SHOWN = 20
_ROUND_OFF = 10 * float(np.finfo(np.float64).eps)
_WEIGHT = 2.0
"""Not 1, so that a Hessian that forgets its weights is found out."""


class Mismatch(NamedTuple):
    """A derivative that finite differences contradict."""

    row: int | None
    """The constraint row, or None for the objective."""
    variables: tuple[int, ...]
    """One for a first derivative, and two for a second."""
    given: float
    estimate: float
    description: str


@dataclass(frozen=True)
class DerivativeReport:
    """What `check_derivatives` found. It is true if nothing was wrong."""

    x: np.ndarray = field(repr=False)
    """The point of the comparison, flat."""
    checked: tuple[str, ...]
    mismatches: tuple[Mismatch, ...]

    @property
    def ok(self) -> bool:
        return not self.mismatches

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        count = len(self.mismatches)
        verdict = f"{count} wrong entr{'y' if count == 1 else 'ies'}" if count else "no wrong entry"
        lines = [f"Derivative check of the {', '.join(self.checked)}: {verdict}"]
        lines += [f"  {mismatch.description}" for mismatch in self.mismatches[:_SHOWN]]
        return "\n".join(lines + [f"  and {count - _SHOWN} more"] * (count > _SHOWN))


def check_derivatives(
    problem: Any, x: Any = None, *, order: int = 2, tol: float = 1e-5, radius: float = 0.1
) -> DerivativeReport:
    """Check a `CallbackProblem`, a `Problem` or an `interfaces.ipopt.Problem` near x, or its start.

    The point is moved by a relative `radius`, within the bounds, since zeros and ones hide errors.
    An entry is wrong if it is off by more than `tol`, relative to the larger of 1 and its size, and
    by more than the differences themselves are uncertain. `order=1` leaves out the Hessian.
    """
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, but is {order!r}")
    if not (tol > 0 and radius >= 0):
        raise ValueError(f"tol must be positive and radius not negative, but are {tol}, {radius}")
    if hasattr(problem, "as_callback_problem"):
        problem = problem.as_callback_problem(x)
    if not isinstance(problem, Problem | CallbackProblem):
        raise TypeError(
            f"problem is a {type(problem).__name__}; for plain functions, pass "
            "CallbackProblem(objective, x0, gradient=...)"
        )
    named, source = source_of(problem), source_of(as_callbacks(problem))
    centre = named.x0 if x is None else named.variables.flatten(x, "x")
    point = nearby(centre, source.flat_limits.lower, source.flat_limits.upper, radius)
    return _Check(source, named, point, tol).report(order)


class _Check:
    """Functions are numbered from 0, the objective. A key is function * n + variable."""

    def __init__(self, source: CallbackSource, named: Any, x: np.ndarray, tol: float) -> None:
        self._source, self._named, self._x, self._tol = source, named, x, tol
        self._n, self._m = x.size, source.rows.size
        rows, columns, _ = source.jacobian_entries.pattern
        self._keys = np.concatenate([np.arange(self._n), (rows + np.int64(1)) * self._n + columns])
        problem = source.problem
        self._given = np.repeat([bool(problem.gradient), bool(problem.jacobian)], [1, self._m])

    def report(self, order: int) -> DerivativeReport:
        names = ("gradient", "Jacobian")
        checked = [name for name, given in zip(names, self._given, strict=False) if given]
        if not checked:
            raise ValueError("the problem has no gradient or jacobian to check")
        wrong = list(self._first_order())
        # Differences of a wrong first derivative say nothing about the second.
        sound = self._given.copy()
        sound[[0 if each.row is None else each.row + 1 for each in wrong]] = False
        if order == 2 and self._source.problem.hessian is not None and sound.any():
            checked.append("Hessian")
            wrong += list(self._unweighted()) or self._second_order(sound)
        wrong.sort(key=lambda each: (-1 if each.row is None else each.row, each.variables))
        return DerivativeReport(self._x, tuple(checked), tuple(wrong))

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([self._source.objective(x), self._source.constraints(x)])

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """The first derivatives at the keys; 0 where none is given."""
        source, slopes = self._source, np.zeros(len(self._keys))
        if source.problem.gradient is not None:
            slopes[: self._n] = source.gradient(x)
        if source.problem.jacobian is not None:
            slopes[self._n :] = source.jacobian(x)
        return slopes

    def _first_order(self) -> Iterator[Mismatch]:
        if not (finite := np.isfinite(self._values(self._x))).all():
            raise ValueError(
                f"{self._name(int(finite.argmin()))} is not finite at the point of the check; "
                "give another x, or a smaller radius"
            )
        places = np.divmod(self._keys, self._n)
        given = sparse.csc_array((self._slopes(self._x), places), (1 + self._m, self._n))
        known = set(self._keys.tolist())
        for function, j, value, estimate in self._compare(self._values, given):
            if self._given[function]:
                entry = f"jacobian[{function - 1}, {j}]" if function else f"gradient[{j}]"
                listed = function * self._n + j in known
                yield self._mismatch(entry, function, (j,), value, estimate, listed)

    def _unweighted(self) -> Iterator[Mismatch]:
        values = self._source.hessian(self._x, 0.0, np.zeros(self._m))
        rows, columns, _ = self._source.hessian_entries.pattern
        for k in np.flatnonzero(np.isfinite(values) & (values != 0)):
            i, j, value = int(rows[k]), int(columns[k]), float(values[k])
            description = (
                f"hessian[{i}, {j}] is {value:.8g} when the objective's weight and all multipliers "
                "are 0; multiply each term by its weight or multiplier"
            )
            yield Mismatch(None, (i, j), value, 0.0, description)

    def _second_order(self, sound: np.ndarray) -> Iterator[Mismatch]:
        n, (rows, columns, _) = self._n, self._source.hessian_entries.pattern
        parts = []
        for function in np.flatnonzero(sound).tolist():
            weights = _WEIGHT * (np.arange(1 + self._m) == function)
            values = self._source.hessian(self._x, weights[0], weights[1:]) / _WEIGHT
            kept = np.flatnonzero(values)
            parts.append((values[kept], function * n + rows[kept], columns[kept]))
        values, own_keys, own_columns = map(np.concatenate, zip(*parts, strict=True))
        keys = np.union1d(self._keys, own_keys)
        slots, places = np.searchsorted(keys, self._keys), np.searchsorted(keys, own_keys)
        given = sparse.csc_array((values, (places, own_columns)), (len(keys), n))
        slopes = lambda x: np.bincount(slots, self._slopes(x), len(keys))
        known = set(zip(rows.tolist(), columns.tolist(), strict=True))
        lower, upper = self._source.flat_limits[:2]
        for place, j, value, estimate in self._compare(slopes, given):
            function, i = divmod(int(keys[place]), n)
            if sound[function] and i >= j and lower[i] < upper[i]:
                entry = f"hessian[{i}, {j}]"
                yield self._mismatch(entry, function, (i, j), value, estimate, (i, j) in known)

    def _compare(
        self, function: Callable[[np.ndarray], np.ndarray], given: sparse.csc_array
    ) -> Iterator[tuple[int, int, float, float]]:
        """Go column by column, so that an entry that a pattern leaves out is found too."""
        x, (lower, upper) = self._x, self._source.flat_limits[:2]
        value = function(x)
        stencils = [stencil(x, lower, upper, scale * RELATIVE_STEP) for scale in (1, 4)]

        def column(j: int, targets: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            at_a, at_b = (function(np.where(np.arange(x.size) == j, to, x)) for to in targets)
            return slope(value, at_a, at_b, *(to[j] - x[j] for to in targets))

        for j in np.flatnonzero(lower < upper).tolist():
            claimed = given[:, [j]].toarray().ravel()
            estimate, coarse = (column(j, targets) for targets in stencils)
            with np.errstate(all="ignore"):
                doubt = abs(estimate - coarse) + _ROUND_OFF * abs(value / (stencils[0][0] - x)[j])
                allowed = self._tol * np.maximum(1, abs(estimate)) + doubt
                wrong = np.isfinite(allowed) & ~(abs(claimed - estimate) <= allowed)
            for i in np.flatnonzero(wrong).tolist():
                yield i, j, float(claimed[i]), float(estimate[i])

    def _mismatch(
        self,
        entry: str,
        function: int,
        variables: tuple[int, ...],
        given: float,
        estimate: float,
        listed: bool,
    ) -> Mismatch:
        by = " and ".join(map(self._named.variables.name, variables))
        claim = f"is {given:.8g}" if listed else "is missing from the pattern"
        description = (
            f"{entry}, of {self._name(function)} by {by}, {claim}, but differences give "
            f"{estimate:.8g}"
        )
        return Mismatch(function - 1 if function else None, variables, given, estimate, description)

    def _name(self, function: int) -> str:
        return self._named.rows.name(function - 1) if function else "the objective"
