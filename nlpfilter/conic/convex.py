"""A `Problem` or `CallbackProblem` that is a convex QCQP, as a cone program.

Each of the method's rows is a weight times one of the user's rows or variables, as linearized at a
fixed point. A quadratic row |F(x - point)|^2 / 2 <= t becomes a rotated cone,
of t / size and size.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.conic.convexity import is_semidefinite, root
from nlpfilter.conic.form import Form
from nlpfilter.conic.layout import layout_for
from nlpfilter.conic.method.program import Algebra, Data
from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import add_at, take
from nlpfilter.method.answer import PROMISED_ERROR
from nlpfilter.method.state import Answer
from nlpfilter.model.conditions import USERS_UNITS, relative_error, residuals_at, row_excess
from nlpfilter.model.standard import Guess, Model, Sample
from nlpfilter.model.trees import flat
from nlpfilter.options import Options
from nlpfilter.status import Status

_HALF = np.sqrt(0.5)
_AGREEMENT = 1e-9
_PROBE_SIZES = 1.0, 30.0, 1e3, 1e6


class ConvexForm(Form):
    """The kind of each limit, and the curvature of the rows, are those at `data`."""

    def __init__(self, source: Any, options: Options, data: tuple[np.ndarray, ...]) -> None:
        self.source, self.data = source, data
        self._options = replace(options, linear_solver="sparse", hessian_approximation="exact")
        model = source.model(EAGER, self._options, data)
        if model.functions.hessian is None or not hasattr(model.layout, "hessian_pattern"):
            raise TypeError(
                "method='conic' needs a Problem, or a CallbackProblem that has second derivatives"
            )
        self._patterns = jacobian, hessian = _patterns(model)
        m, n = jacobian.shape
        self._point = np.clip(0.0, model.limits.lower, model.limits.upper)
        self._lower, self._upper = lower, upper = _limits(np, model)
        curvatures = self._curvatures(model)
        sides, roots = self._convex_sides(curvatures)

        is_linear = np.ones(m + n, bool)
        is_linear[[*curvatures]] = False
        equal = np.flatnonzero(lower == upper)
        below, above = (
            np.flatnonzero(is_linear & (lower < upper) & np.isfinite(side))
            for side in (upper, lower)
        )
        first, curved = len(equal) + len(below) + len(above), np.array([*sides], int)
        signs, lengths = np.array([*sides.values()]), np.array([2 + f.shape[0] for f in roots], int)
        values = model.functions.values(self._point)[1][curved]
        sizes = np.sqrt(abs(np.where(signs > 0, upper[curved], lower[curved]) - values))
        self._sizes = sizes = np.where(sizes > 0, sizes, 1.0)
        self._heads = heads = first + np.cumsum(lengths) - lengths
        self._origins = np.concatenate([equal, below, above, np.repeat(curved, lengths)])
        """The user's row, or m plus the variable, behind each row of the cone program."""
        self._signs = np.r_[
            [1.0] * (first - len(above)), [-1.0] * len(above), np.repeat(signs, lengths)
        ]
        self._weights = np.append(self._signs[:first], np.zeros(lengths.sum()))
        self._weights[heads] = self._weights[heads + 1] = signs * _HALF / sizes
        self._is_equality = np.arange(len(self._origins)) < len(equal)

        blocks = [part for f in roots for part in (sparse.csr_array((2, n)), f)]
        fixed = sparse.vstack([sparse.csr_array((first, n)), *blocks], format="coo")
        self._constants = fixed @ self._point
        self._constants[heads], self._constants[heads + 1] = _HALF * sizes, -_HALF * sizes
        count, weighted = len(jacobian.rows), np.flatnonzero(self._weights)
        numbered = (
            np.r_[1 : count + 1, [count + 1] * n],
            (np.r_[jacobian.rows, m : m + n], np.r_[jacobian.columns, :n]),
        )
        linear = sparse.csr_array(numbered, (m + n, n))[self._origins[weighted]].tocoo()
        self._slopes, self._fixed = (linear.data.astype(int) - 1, weighted[linear.row]), fixed.data
        """Each entry's place among the Jacobian's and a 1, and its row. Then come those of F."""
        rows, columns = np.append(self._slopes[1], fixed.row), np.append(linear.col, fixed.col)
        self._mirrored = np.flatnonzero(hessian.rows != hessian.columns)
        left, right = (np.append(a, b[self._mirrored]) for a, b in (hessian[:2], hessian[1::-1]))
        matrix, p = Pattern(rows, columns, (len(self._origins), n)), len(equal)
        self.layout = layout_for(
            Pattern(left, right, (n, n)), matrix, p, first - p, lengths.tolist()
        )
        self.aligns = bool(roots)
        self._mixture = np.random.default_rng(0).uniform(1, 2, m)
        self._mixed = model.functions.hessian(self._point, np.float64(0), self._mixture)

    @property
    def obstacle(self) -> str | None:  # type: ignore[override]
        return self.source.obstacle

    def numbers(self, engine: Engine, data: tuple[Array, ...]) -> Data:
        xp, model, point = engine.xp, self._model(engine, data), self._point
        functions, layout, (places, rows) = model.functions, model.layout, self._slopes
        (f, c), (gradient, jacobian) = functions.values(point), functions.gradients(point)
        hessian = functions.hessian(point, np.float64(1), np.zeros(layout.m))  # type: ignore[misc]
        bent = layout.hessian_times(hessian, point)
        offset = f + engine.dot(point, 0.5 * bent - gradient)
        at_zero = xp.concatenate([c - layout.jacobian_times(jacobian, point), np.zeros(layout.n)])
        lower, upper = _limits(xp, model)
        limits = xp.where(self._signs > 0, take(upper, self._origins), take(lower, self._origins))
        room = xp.where(self._weights != 0, limits - take(at_zero, self._origins), 0.0)
        slopes = self._weights[rows] * take(xp.concatenate([jacobian, np.ones(1)]), places)
        if engine.traced:
            offset = xp.where(self._still_fits(model), offset, np.nan)
        entries = hessian, take(hessian, self._mirrored), slopes, self._fixed
        return self.layout.data(
            xp, entries, gradient - bent, self._weights * room + self._constants, offset
        )

    def unknowns(self, algebra: Algebra, numbers: Data, guess: Guess) -> Array:
        """In a cone, z is the row's multiplier times the mirror image of s."""
        xp, n, cones = algebra.xp, algebra.n, algebra.cones
        own = self._signs * take(xp.concatenate([guess.y, guess.z]), self._origins)
        own = take(xp.where(self._is_equality | (own > 0), own, 0.0), self.layout.order)
        x = xp.concatenate([guess.x, xp.zeros(algebra.size - n)])
        rows, columns = algebra.structure[:2]
        s = -algebra.in_cones(add_at(numbers.costs, rows, numbers.entries * take(x, columns)))
        heads, tails = cones.split(s)
        mirror = cones.join(xp.where(algebra.structure.is_line, 1.0, heads), -tails)
        return xp.concatenate([guess.x, own[: algebra.p], own[algebra.p :] * mirror])

    def multipliers(self, xp: Any, of_rows: Array) -> tuple[Array, Array]:
        m, n = self._patterns[0].shape
        both = add_at(
            xp.zeros(m + n), self._origins, self._weights * take(of_rows, self.layout.seats)
        )
        return both[:m], both[m:]

    def row_values(self, engine: Engine, data: Any, x: Array, values: Array) -> Array:
        """`settled` has the values. These are for their derivatives."""
        return self.source.values(x, data)[1] if engine.traced else values

    def settled(
        self, engine: Engine, options: Options, data: Any, status: Scalar, answer: Answer
    ) -> tuple[Scalar, Answer]:
        model = self._model(engine, data)
        x = engine.xp.clip(engine.xp.nan_to_num(answer.x), model.limits.lower, model.limits.upper)
        f, c = model.functions.values(x)
        violation = engine.largest(row_excess(engine, model, c, 1.0)[0])
        sample = Sample(x=x, f=f, c=c, gradients=model.functions.gradients(x))
        residuals = residuals_at(engine, model, sample, answer.y, answer.z)
        error = relative_error(engine, model, residuals, USERS_UNITS)
        holds = error <= engine.larger(PROMISED_ERROR, options.tol)
        status = engine.first(
            (engine.every(status != Status.SOLVED, status != Status.ACCEPTABLE), status),
            (engine.every(holds, violation <= options.constr_viol_tol), status),
            (engine.some(holds, error <= options.acceptable_tol), Status.ACCEPTABLE),
            otherwise=Status.STALLED,
        )
        return status, answer._replace(x=x, f=f, c=c, violation=violation)

    def infeasibility_proof(self, y: Array, z: Array) -> Any:
        return self.source.rows.unflatten(y), self.source.variables.unflatten(z)

    def carriers(self, certificate: Any) -> tuple[Callable[[int], str], np.ndarray]:
        model, rows, weights = self._model(EAGER, self.data), self.source.rows, flat(certificate)
        norms = model.layout.row_norms(model.functions.gradients(self._point)[1])

        def name(at: int) -> str:
            if at < rows.size:
                return rows.name(at)
            side = "upper" if weights[at] > 0 else "lower"
            return f"the {side} bound of {self.source.variables.name(at - rows.size)}"

        return name, abs(weights) * np.append(
            np.where(norms > 0, norms, 1.0), np.ones(self.layout.n)
        )

    def require_derivatives(self) -> None:
        if not self.aligns:
            return
        random = np.random.default_rng(0)
        nudged = tuple(
            leaf + 1e-3 * (1 + abs(leaf)) * random.uniform(0.5, 1, leaf.shape)
            if leaf.dtype.kind == "f"
            else leaf
            for leaf in self.data
        )
        if not self._has_same_curvature(EAGER, self._model(EAGER, nudged)):
            raise ValueError(
                "with method='conic', a solution has no derivatives if params enter the quadratic "
                "terms of a constraint; state it as a ConeProblem, or use the barrier method"
            )

    def _model(self, engine: Engine, data: Any) -> Model:
        return self.source.model(engine, self._options, data)

    def _still_fits(self, model: Model) -> Any:
        """Traced params may move a limit, but may not make one or part an equality."""
        from nlpfilter.engine.traced import TRACED

        lower, upper = _limits(TRACED.xp, model)
        is_new = np.isinf(self._lower) & (lower != self._lower)
        is_new |= np.isinf(self._upper) & (upper != self._upper)
        is_parted = (self._lower == self._upper) & (lower != upper)
        return ~(is_new | is_parted).any() & self._has_same_curvature(TRACED, model)

    def _has_same_curvature(self, engine: Engine, model: Any) -> Any:
        mixed = model.functions.hessian(self._point, np.float64(0), self._mixture)
        return (abs(mixed - self._mixed) <= _AGREEMENT * abs(self._mixed)).all()

    def _curvatures(self, model: Any) -> dict[int, sparse.csr_array]:
        """The Hessian of each row that has one. Rows without a common variable share a call."""
        (rows, columns, (m, n)), (left, right, _) = self._patterns
        functions, found = model.functions, {}
        moved = self._checked_probes(model)
        involved = sparse.csr_array((np.ones(moved.sum()), (rows[moved], columns[moved])), (m, n))
        for group, owners in _groups(involved):
            values = functions.hessian(
                self._point, np.float64(0), np.bincount(group, minlength=m) * 1.0
            )
            kept = np.flatnonzero(values)
            kept = kept[np.argsort(owners[left[kept]], kind="stable")]
            starts, ends = (
                np.searchsorted(owners[left[kept]], group, side) for side in ("left", "right")
            )
            for row, start, end in zip(group, starts, ends, strict=True):
                if len(part := kept[start:end]):
                    found[row] = _whole(values[part], left[part], right[part], n)
        objective = functions.hessian(self._point, np.float64(1), np.zeros(m))
        if not is_semidefinite(_whole(objective, left, right, n)):
            raise ValueError(
                "method='conic' needs a convex problem, but the objective's Hessian is not "
                "semidefinite, or has the wrong sign; the default method finds a local solution"
            )
        return dict(sorted(found.items()))

    def _checked_probes(self, model: Any) -> np.ndarray:
        """Refuse what is not quadratic, and tell which entries of the Jacobian vary.

        A trace shows the degree for certain. Callbacks can only be tried at some points.
        """
        functions, layout, limits, point = model.functions, model.layout, model.limits, self._point
        random, is_traced = np.random.default_rng(0), hasattr(self.source, "degree")
        if is_traced and self.source.degree > 2:
            raise ValueError(_NOT_QUADRATIC)
        (gradient, jacobian), y = functions.gradients(point), random.uniform(1, 2, layout.m)
        hessian, moved = functions.hessian(point, np.float64(1), y), np.zeros(len(jacobian), bool)
        if not np.isfinite(flat((functions.values(point), gradient, jacobian, hessian))).all():
            raise ValueError("method='conic' needs finite coefficients, but one is NaN or infinite")
        for size in _PROBE_SIZES[:1] if is_traced else _PROBE_SIZES:
            reach = size * (1 + abs(point))
            x = random.uniform(
                np.maximum(limits.lower, point - reach), np.minimum(limits.upper, point + reach)
            )
            slope, slopes = functions.gradients(x)
            moved |= slopes != jacobian
            miss = (
                slope
                - gradient
                + layout.transpose_times(slopes - jacobian, y)
                - layout.hessian_times(hessian, x - point)
            )
            terms = (
                abs(slope)
                + layout.transpose_times(abs(slopes), y)
                + layout.hessian_times(abs(hessian), abs(x) + abs(point))
            )
            if not (is_traced or (abs(miss) <= _AGREEMENT * terms).all()):
                raise ValueError(_NOT_QUADRATIC)
        # A fixed variable does not move, but its entries may vary with the others'.
        rows, columns, _ = self._patterns[0]
        return moved | ((limits.lower == limits.upper)[columns] & np.isin(rows, rows[moved]))

    def _convex_sides(self, curvatures: dict[int, Any]) -> tuple[dict[int, float], list[Any]]:
        """For each quadratic row with a limit: 1 for an upper and -1 for a lower one, and its F."""
        sides, roots = {}, []
        for row, curvature in curvatures.items():
            signs = [
                s for s, side in ((1.0, self._upper), (-1.0, self._lower)) if np.isfinite(side[row])
            ]
            if len(signs) == 2 or (signs and not is_semidefinite(signs[0] * curvature)):
                raise ValueError(
                    f"method='conic' needs a convex problem, but {self.source.rows.name(row)} is "
                    "not a convex function below a limit, or a concave one above a limit; the "
                    "default method finds a local solution"
                )
            if signs:
                sides[row] = signs[0]
                roots.append(root(signs[0] * curvature))
        return sides, roots


_NOT_QUADRATIC = (
    "method='conic' needs an objective and constraints that are linear or quadratic in x; "
    "for norms, see nlpfilter.conic, and for other functions use the default method"
)


def _patterns(model: Any) -> tuple[Pattern, Pattern]:
    return model.layout.jacobian_pattern, model.layout.hessian_pattern


def _limits(xp: Any, model: Model) -> tuple[Array, Array]:
    """Of the rows, and then of the variables."""
    lower, upper, row_lower, row_upper = model.limits
    return xp.concatenate([row_lower, lower]), xp.concatenate([row_upper, upper])


def _whole(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, n: int) -> sparse.csr_array:
    half = sparse.coo_array((np.where(rows == columns, 0.5, 1.0) * values, (rows, columns)), (n, n))
    return sparse.csr_array(half + half.T)


def _groups(involved: sparse.csr_array) -> Iterator[tuple[list[int], np.ndarray]]:
    """Rows that share no variable, and which of them has each variable."""
    waiting = np.flatnonzero(np.diff(involved.indptr)).tolist()
    while waiting:
        owners, group, left = np.full(involved.shape[1], -1), [], []
        for row in waiting:
            own = involved.indices[involved.indptr[row] : involved.indptr[row + 1]]
            if (owners[own] < 0).all():
                owners[own] = row
                group.append(row)
            else:
                left.append(row)
        yield group, owners
        waiting = left
