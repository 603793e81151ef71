"""A `CallbackProblem`, checked and turned into flat models."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from nlpfilter.derivatives.differences import REACHABLE_TOLERANCES, Differences
from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.linalg.choice import Request, prefers_dense, require_dense_room
from nlpfilter.linalg.dense.solver import DenseLayout, DenseSolver
from nlpfilter.linalg.interface import Layout, LinearSolver, Pattern
from nlpfilter.model.callback_output import Entries, real_copy, scalar, vector
from nlpfilter.model.limits import broadcast_limit, check_limits, traits_of
from nlpfilter.model.pins import Pins, find_pins, may_have_pins
from nlpfilter.model.source import Fault
from nlpfilter.model.standard import ExactCurvature, Functions, Limits, Model
from nlpfilter.model.trees import Shape, as_flag, check_start, real_array
from nlpfilter.options import Options


class CallbackSource:
    """The `Source` of a `CallbackProblem`. Each callback gets its own copy of x."""

    parameters = None
    data: tuple[np.ndarray, ...] = ()

    def __init__(self, problem: Any, repeatable: bool = False) -> None:
        _check_functions(problem)
        self.problem = problem
        self._maximize = as_flag(problem.maximize, "maximize")
        self.x0 = flat_start(problem.x0)
        self.variables = Shape.vector(self.x0.size, "x", problem.variable_names)
        n = self.x0.size
        limit = partial(broadcast_limit, far_ones_bind=True)
        lower = limit(problem.lower, (n,), -np.inf, "lower")
        upper = limit(problem.upper, (n,), np.inf, "upper")
        no_rows = np.zeros(0)
        check_limits(Limits(lower, upper, no_rows, no_rows), self.variables, self.variables)
        m = _count_rows(problem, inside(self.x0, lower, upper))
        self.rows = Shape.vector(m, "constraints", problem.row_names, in_tuple=True)
        self.flat_limits = Limits(
            lower,
            upper,
            limit(problem.row_lower, (m,), -np.inf, "row_lower"),
            limit(problem.row_upper, (m,), np.inf, "row_upper"),
        )
        check_limits(self.flat_limits, self.variables, self.rows)
        self.traits = traits_of(self.flat_limits)._replace(repeatable=repeatable)
        self.jacobian_entries = Entries(problem.jacobian_pattern, (m, n), "jacobian")
        self.hessian_entries = Entries(problem.hessian_pattern, (n, n), "hessian", symmetric=True)
        self._analyses: dict[bool, Any] = {}

    def objective(self, x: np.ndarray) -> Scalar:
        return scalar(self.problem.objective(x.copy()), "the objective")

    def constraints(self, x: np.ndarray) -> np.ndarray:
        if self.problem.constraints is None or not self.rows.size:
            return np.zeros(0)
        return vector(self.problem.constraints(x.copy()), self.rows.size, "constraints", "row")

    def gradient(self, x: np.ndarray, f: Scalar | None = None) -> np.ndarray:
        """`f` is the objective at x, if it is known."""
        if self.problem.gradient is not None:
            return vector(self.problem.gradient(x.copy()), x.size, "the gradient", "variable")
        value = np.array([self.objective(x) if f is None else f])
        return self._gradient_differences(lambda x: np.array([self.objective(x)]), x, value)

    def jacobian(self, x: np.ndarray, c: np.ndarray | None = None, dense: bool = False) -> Array:
        """The values at the pattern, or the whole matrix. `c` is c(x), if it is known."""
        entries = self.jacobian_entries
        if not entries.count:
            return np.zeros(entries.shape if dense else 0)
        if self.problem.jacobian is not None:
            return (entries.dense if dense else entries.values)(self.problem.jacobian(x.copy()))
        value = self.constraints(x) if c is None else c
        values = self._jacobian_differences(self.constraints, x, value)
        return entries.spread(values) if dense else values

    def hessian(self, x: np.ndarray, weight: Scalar, y: np.ndarray, dense: bool = False) -> Array:
        assert self.problem.hessian is not None
        entries = self.hessian_entries
        if not entries.count:
            return np.zeros(entries.shape if dense else 0)
        returned = self.problem.hessian(x.copy(), y.copy(), float(weight))
        return (entries.dense if dense else entries.values)(returned)

    @property
    def obstacle(self) -> str | None:
        """What keeps a compiled solver from native code. Here there can be none at all."""
        raise TypeError(
            "compile() needs a Problem whose functions JAX can trace, and a CallbackProblem's are "
            "opaque; use solve()"
        )

    def limits(self, engine: Engine, data: tuple[Array, ...]) -> Limits:
        return self.flat_limits

    def model(self, engine: Engine, options: Options, data: tuple[Array, ...]) -> Model:
        layout, solver = self._linear_algebra(engine, options)
        dense = isinstance(layout, DenseLayout)
        values, gradients = self._first_order(dense)
        sign = -1.0 if self._maximize else 1.0
        if self._maximize:
            values, gradients = _negating_first(values), _negating_first(gradients)
        hessian = lambda x, weight, y: self.hessian(x, sign * weight, y, dense)
        functions = Functions(values, gradients, hessian if self._is_exact(options) else None)
        curvature = ExactCurvature(hessian)
        return Model(
            functions, curvature, self.flat_limits, self.traits, layout, solver, self._pins
        )

    def tune(self, options: Options, given: frozenset[str]) -> Options:
        changes: dict[str, Any] = dict(REACHABLE_TOLERANCES) if self._differenced() else {}
        if self.problem.hessian is None:
            options = replace(options, hessian_approximation="limited-memory")
        changes = {name: value for name, value in changes.items() if name not in given}
        return replace(options, **changes) if changes else options

    def derivatives(self, options: Options) -> str:
        missing = self._differenced()
        second = "given Hessian" if self._is_exact(options) else "limited-memory BFGS"
        if not missing:
            return "given" if self._is_exact(options) else f"given gradients, {second}"
        if len(missing) == 2 or not self.rows.size:
            return f"finite differences, {second}"
        return f"finite differences for the {missing[0]}, {second}"

    def patterns(self, options: Options) -> tuple[Pattern, Pattern]:
        return self.jacobian_entries.pattern, self._hessian_entries(options).pattern

    def find_fault(self, options: Options, x: np.ndarray, data: tuple[Any, ...]) -> Fault | None:
        f, c = self.objective(x), self.constraints(x)
        if not np.isfinite(f):
            return Fault("value", None, ())
        rows, columns, (m, _) = self.jacobian_entries.pattern
        if not (finite := np.isfinite(c)).all():
            row = int(finite.argmin())
            known = [] if self.jacobian_entries.whole else columns[rows == row].tolist()
            return Fault("value", row, tuple(known))
        free = self.flat_limits.lower < self.flat_limits.upper
        if (bad := ~np.isfinite(self.gradient(x, f)) & free).any():
            return Fault("first derivative", None, tuple(np.flatnonzero(bad).tolist()))
        if (bad := ~np.isfinite(self.jacobian(x, c)) & free[columns]).any():
            row = int(rows[bad][0])
            return Fault("first derivative", row, tuple(columns[bad & (rows == row)].tolist()))
        if not self._is_exact(options):
            return None
        # One callback holds every function's Hessian, and a zero weight does not hide a NaN.
        left, right, _ = self.hessian_entries.pattern
        bad = ~np.isfinite(self.hessian(x, 1.0, np.ones(m))) & free[left] & free[right]
        variables = tuple(np.union1d(left[bad], right[bad]).tolist())
        return Fault("second derivative", None, variables) if variables else None

    def _first_order(self, dense: bool) -> tuple[Any, Any]:
        if not self._differenced():
            return (
                lambda x: (self.objective(x), self.constraints(x)),
                lambda x: (self.gradient(x), self.jacobian(x, None, dense)),
            )
        latest: dict[bytes, tuple[Scalar, np.ndarray]] = {}

        def values(x: np.ndarray) -> tuple[Scalar, np.ndarray]:
            latest.clear()
            return latest.setdefault(x.tobytes(), (self.objective(x), self.constraints(x)))

        def gradients(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            f, c = latest.get(x.tobytes(), (None, None))
            return self.gradient(x, f), self.jacobian(x, c, dense)

        return values, gradients

    def _linear_algebra(self, engine: Engine, options: Options) -> tuple[Layout, LinearSolver]:
        n, m = self.variables.size, self.rows.size
        jacobian, hessian = self.jacobian_entries, self._hessian_entries(options)
        request = Request.of(options, traced=False)
        for each in (jacobian, hessian):
            if each.whole:
                cause, remedy = f"the {each.label} has no pattern", f"give {each.label}_pattern"
                require_dense_room(request, *each.shape, cause, remedy)
        if prefers_dense(request, n + m, jacobian.count + hessian.count):
            return DenseLayout(engine, n, m), DenseSolver(engine, n, m, options.linear_solver)
        from nlpfilter.linalg.sparse.solver import Analysis, sparse_solver

        exact = self._is_exact(options)
        if exact not in self._analyses:
            self._analyses[exact] = Analysis(jacobian.pattern, hessian.pattern)
        return sparse_solver(engine, self._analyses[exact], options.linear_solver)

    def _is_exact(self, options: Options) -> bool:
        return self.problem.hessian is not None and options.hessian_approximation == "exact"

    def _hessian_entries(self, options: Options) -> Entries:
        if self._is_exact(options):
            return self.hessian_entries
        return Entries(((), ()), self.hessian_entries.shape, "hessian", symmetric=True)

    def _differenced(self) -> list[str]:
        missing = {
            "gradient": self.problem.gradient is None,
            "Jacobian": self.problem.jacobian is None and self.jacobian_entries.count > 0,
        }
        return [name for name, is_missing in missing.items() if is_missing]

    @cached_property
    def _pins(self) -> Pins | None:
        entries, limits = self.jacobian_entries, self.flat_limits
        if self.problem.jacobian is None or entries.whole or not self.traits.may_have_bounds:
            return None
        if not may_have_pins(limits, entries.pattern):
            return None
        return find_pins(limits, entries.pattern, nearby(self.x0, *limits[:2], 1e-3), self)

    @cached_property
    def _gradient_differences(self) -> Differences:
        whole_row = Entries(None, (1, self.variables.size), "gradient")
        return Differences(whole_row.pattern, *self.flat_limits[:2])

    @cached_property
    def _jacobian_differences(self) -> Differences:
        return Differences(self.jacobian_entries.pattern, *self.flat_limits[:2])


def _negating_first(function: Any) -> Any:
    def negated(x: np.ndarray) -> tuple[Array, Array]:
        of_objective, of_rows = function(x)
        return -of_objective, of_rows

    return negated


def inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A point near x that is clear of the bounds, for a look at the functions before a solve."""
    x = np.clip(x, lower, upper)
    margin = 1e-2 * np.minimum(np.maximum(1.0, abs(x)), upper - lower)
    return np.clip(x, lower + margin, upper - margin)


def nearby(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, radius: float) -> np.ndarray:
    """A point within the bounds that has none of the zeros and symmetries that x may have."""
    if not radius:
        return np.clip(x, lower, upper)
    x = inside(x, lower, upper)
    reach = radius * np.maximum(abs(x), np.minimum(1.0, upper - lower))
    down, up = np.minimum(reach, (x - lower) / 2), np.minimum(reach, (upper - x) / 2)
    return x + np.random.default_rng(0).uniform(-down, up)


def _check_functions(problem: Any) -> None:
    for name in ("objective", "gradient", "constraints", "jacobian", "hessian"):
        function = getattr(problem, name)
        if not callable(function) and (function is not None or name == "objective"):
            raise TypeError(f"{name} must be a function, but is a {type(function).__name__}")
    if problem.constraints is not None:
        if problem.row_lower is None and problem.row_upper is None:
            raise ValueError("constraints has no limits; give row_lower, row_upper or both")
        return
    for name in ("row_lower", "row_upper", "jacobian"):
        if (given := getattr(problem, name)) is not None and np.size(given):
            raise ValueError(f"{name} is given, but constraints is not")


def flat_start(x0: Any) -> np.ndarray:
    """A checked, read-only copy."""
    if x0 is None:
        raise TypeError("x0 is missing; give a starting point")
    start = np.atleast_1d(real_array(x0, "x0"))
    if start.ndim != 1:
        raise ValueError(f"x0 must be a flat vector, but has shape {start.shape}")
    if not start.size:
        raise ValueError("x0 is empty; a problem needs at least one variable")
    check_start(start, Shape.vector(start.size, "x"))
    start.flags.writeable = False
    return start


def _count_rows(problem: Any, x: np.ndarray) -> int:
    if problem.constraints is None:
        return 0
    limits: tuple[Any, Any] = problem.row_lower, problem.row_upper
    sizes = [np.size(limit) for limit in limits if np.ndim(limit)]
    return max(sizes) if sizes else real_copy(problem.constraints(x), "constraints").size
