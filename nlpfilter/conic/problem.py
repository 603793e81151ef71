"""A cone program as users state it, and its checked form."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.conic.convexity import is_semidefinite
from nlpfilter.conic.form import Form
from nlpfilter.conic.layout import Layout, layout_for
from nlpfilter.conic.method.program import NO_LIMIT, Algebra, Data
from nlpfilter.conic.sibling import ConicMethod
from nlpfilter.engine import Array, Engine
from nlpfilter.jaxpr.lazy import jnp
from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse.products import take
from nlpfilter.model.matrices import check_finite, read_matrix, read_symmetric, read_vector
from nlpfilter.model.source import objective_sign
from nlpfilter.model.standard import Guess, Limits, Traits
from nlpfilter.model.trees import Shape, as_flag, is_traced, real_array
from nlpfilter.options import Options, refuse_trust_region

_KEYS = "A", "G", "P", "b", "c", "h"
"""In the order of a pytree's leaves."""


@dataclass(frozen=True, eq=False, repr=False)
class ConeProblem:
    """Minimize x'Px / 2 + c'x + offset subject to Ax = b and h - Gx in K.

    K is `linear` half-lines, and then second-order cones {(t, v): |v| <= t} of the sizes in
    `cones`. The matrices are dense or SciPy's sparse ones. A solve's `params` is a dict that
    replaces any of c, G, h, A, b and P.
    """

    c: Any
    G: Any = None
    h: Any = None
    _: KW_ONLY
    linear: int = 0
    cones: Sequence[int] = ()
    A: Any = None
    b: Any = None
    P: Any = None
    offset: float = 0.0
    maximize: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        if is_traced([given[key] for key in _KEYS]):
            raise TypeError(
                "the data are being traced by JAX. Build the ConeProblem and call compile() "
                "outside jit, vmap or grad, and pass them to the compiled solver as params"
            )
        vars(self).update(_checked(**given))
        vars(self)["_source"] = ConeSource(self)

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The data as a solve holds them: a matrix is the vector of its stored entries, by rows."""
        return dict(zip(_KEYS, vars(self)["_source"].data, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, ({each.name: getattr(self, each.name) for each in fields(self)},)

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        return (
            f"<ConeProblem{name}: {len(self.c):,} variables, {len(self.b):,} equalities, "
            f"{self.linear:,} half-lines, {len(self.cones):,} cones>"
        )


def _rebuilt(given: dict[str, Any]) -> ConeProblem:
    return ConeProblem(**given)


def _checked(c: Any, linear: Any, cones: Any, P: Any, offset: Any, **given: Any) -> dict[str, Any]:
    """Every field, as a read-only copy in its one form."""
    n = int(np.prod(c.shape)) if sparse.issparse(c) else real_array(c, "c").size
    if not n:
        raise ValueError("c is empty; a problem needs at least one variable")
    size = f"c has {n} entries"
    found: dict[str, Any] = {"c": read_vector(c, n, "c", "it must be a vector")}
    for label, key in ("Ab", "Gh"):
        if (given[label] is None) != (given[key] is None):
            raise TypeError(f"{label} and {key} go together; give both or neither")
        absent = given[label] is None
        matrix = sparse.csr_array((0, n)) if absent else read_matrix(given[label], label, n)
        height, width = matrix.shape
        if width != n:
            raise ValueError(f"{label} has {width} columns, but {size}")
        reason = f"{label} has {height} rows"
        found |= {label: matrix, key: read_vector(0 if absent else given[key], height, key, reason)}
    found["P"] = sparse.csr_array((n, n)) if P is None else read_symmetric(P, "P")
    if found["P"].shape != (n, n):
        raise ValueError(f"P has {found['P'].shape[0]} rows, but {size}")
    linear, cones = _read_cones(linear, cones, len(found["h"]))
    if np.size(offset := real_array(offset, "offset")) != 1 or not np.isfinite(offset):
        raise ValueError(f"offset must be one finite number, but is {offset}")
    maximize = as_flag(given["maximize"], "maximize")
    for key in "cbh":
        _check_vector(found[key], key, linear)
    _check_convex(found["P"], maximize)
    for key in _KEYS:
        (found[key].data if key.isupper() else found[key]).flags.writeable = False
    return found | {"linear": linear, "cones": cones, "offset": offset.item(), "maximize": maximize}


def _read_cones(linear: Any, cones: Any, rows: int) -> tuple[int, tuple[int, ...]]:
    if isinstance(linear, bool) or not isinstance(linear, numbers.Integral):
        raise TypeError(f"linear must be the number of half-lines, but is {linear!r}")
    if int(linear) < 0:
        raise ValueError(f"linear is {linear}; the number of half-lines cannot be negative")
    sizes = np.asarray(cones)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iuf" or (sizes != np.floor(sizes)).any():
        raise TypeError(f"cones must be a list of sizes, such as [3, 3], but is {cones!r:.60}")
    if (small := sizes < 1).any():
        at = small.argmax()
        raise ValueError(f"cones[{at}] is {sizes[at]}; a cone has a size of at least 1")
    if (total := sizes.sum(dtype=float)) + int(linear) != rows:
        raise ValueError(
            f"linear is {linear} and the sizes in cones add up to {total:.0f}, but G has {rows} "
            "rows; every row belongs to a half-line or to a cone"
        )
    return int(linear), tuple(sizes.astype(np.int64).tolist())


def _check_vector(values: np.ndarray, key: str, linear: int) -> None:
    """A half-line may be without a limit."""
    if key == "h":
        values = np.concatenate([np.minimum(values[:linear], 0), values[linear:]])
    check_finite(values, key)


def _check_convex(curvature: sparse.csr_array, maximize: bool) -> None:
    if not is_semidefinite(-curvature if maximize else curvature):
        raise ValueError(
            f"P is not {'negative' if maximize else 'positive'} semidefinite, so the problem is "
            "not convex; nlpfilter.quadratic_program finds a local solution of such a problem"
        )


class _Pair:
    """JAX's structure of a tuple of two arrays, without JAX."""

    def flatten_up_to(self, tree: Any) -> list[Any]:
        if type(tree) is not tuple or len(tree) != 2:
            raise ValueError("expected a tuple of two arrays")
        return list(tree)

    def unflatten(self, leaves: Sequence[Any]) -> Any:
        return tuple(leaves)


class _ByKey:
    def unflatten(self, leaves: Sequence[Array]) -> dict[str, Array]:
        return dict(zip(_KEYS, leaves, strict=True))


class _Parameters(Shape):
    """Reads a dict that replaces some of the data."""

    def __init__(self, problem: ConeProblem, data: tuple[np.ndarray, ...]) -> None:
        super().__init__(_ByKey(), data, _KEYS)
        self._problem, self._data = problem, data

    def leaves(self, given: Any, argument: str) -> tuple[Array, ...]:
        if not isinstance(given, Mapping) or not given.keys() <= set(_KEYS):
            found = sorted(map(str, given)) if isinstance(given, Mapping) else type(given).__name__
            raise ValueError(f"{argument} must be a dict of any of {_KEYS}, but has {found}")
        return tuple(
            (self._entries if key.isupper() else self._vector)(key, given[key])
            if key in given
            else own
            for key, own in zip(_KEYS, self._data, strict=True)
        )

    def _vector(self, key: str, given: Any) -> Array:
        size = len(getattr(self._problem, key))
        values = read_vector(given, size, key, f"the problem was built for {size} entries")
        if isinstance(values, np.ndarray):
            _check_vector(values, key, self._problem.linear)
        return values

    def _entries(self, key: str, given: Any) -> Array:
        own = getattr(self._problem, key)
        if not sparse.issparse(given) and (given := real_array(given, key)).shape == (own.nnz,):
            if is_traced(given):
                return given
            given = sparse.csr_array((given, own.indices, own.indptr), own.shape)
        if (shape := (1, *given.shape)[-2:] if given.ndim == 1 else given.shape) != own.shape:
            raise ValueError(
                f"{key} has shape {given.shape}, but the problem was built for {own.shape}, "
                f"with {own.nnz} stored entries"
            )
        rows, columns, _ = _pattern(own)
        if is_traced(given):
            given = given.reshape(shape)
            fits = (given.at[rows, columns].set(0.0) == 0).all()
            return given[rows, columns] + jnp.where(fits, 0.0, np.nan)
        matrix = read_symmetric(given, key) if key == "P" else read_matrix(given, key)
        matrix.eliminate_zeros()
        keys, wanted = (
            np.int64(shape[1]) * each.rows + each.columns for each in map(_pattern, (own, matrix))
        )
        places = np.searchsorted(keys, wanted)
        if (outside := np.append(keys, -1)[places] != wanted).any():
            raise ValueError(
                f"{key}{[*map(int, divmod(wanted[outside.argmax()], shape[1]))]} is not zero, but "
                "was when the problem was built; build it with a sparse matrix that stores every "
                "entry which may change"
            )
        if key == "P":
            _check_convex(matrix, self._problem.maximize)
        return np.bincount(places, matrix.data, own.nnz).astype(float)


class ConeSource(Form):
    """The checked form of a `ConeProblem`. Its rows are those of A, and then those of G."""

    traits = Traits(True, False, False, quadratic=True)

    def __init__(self, problem: ConeProblem) -> None:
        self._problem, n = problem, len(problem.c)
        self.x0, self.variables = np.zeros(n), Shape.vector(n, "x")
        self.rows = Shape(_Pair(), [problem.b, problem.h], ["A", "G"])
        self.data = tuple(
            getattr(problem, key).data if key.isupper() else getattr(problem, key) for key in _KEYS
        )
        self.parameters = _Parameters(problem, self.data)
        self.source = self
        self.sibling = ConicMethod(self)

    @cached_property
    def layout(self) -> Layout:  # type: ignore[override]
        problem = self._problem
        matrix, p = self._rows_pattern, len(problem.b)
        return layout_for(_pattern(problem.P), matrix, p, problem.linear, problem.cones)

    def numbers(self, engine: Engine, data: tuple[Array, ...]) -> Data:
        (a, g, curvature, b, c, h), xp, offset = data, engine.xp, self._problem.offset
        if engine.traced:
            curvature = 0.5 * (curvature + take(curvature, self._mirror))
        if self._problem.maximize:
            curvature, c, offset = -curvature, -c, -offset
        return self.layout.data(xp, (curvature, a, g), c, xp.concatenate([b, h]), offset)

    def unknowns(self, algebra: Algebra, numbers: Data, guess: Guess) -> Array:
        return algebra.xp.concatenate([guess.x, take(guess.y, self.layout.order)])

    def multipliers(self, xp: Any, of_rows: Array) -> tuple[Array, Array]:
        return take(of_rows, self.layout.seats), xp.zeros(self.layout.n)

    def row_values(self, engine: Engine, data: Any, x: Array, values: Array) -> Array:
        return take(values, self.layout.seats)

    def infeasibility_proof(self, y: Array, z: Array) -> Any:
        return self.rows.unflatten(y)

    def carriers(self, certificate: Any) -> tuple[Callable[[int], str], np.ndarray]:
        """A cone counts as one row. Each is weighed by the size of its entries."""
        problem, (y, z) = self._problem, map(np.asarray, certificate)
        p, starts = len(y), np.append(np.arange(len(y)), len(y) + self._heads)
        norms = np.concatenate([abs(each).sum(axis=1) for each in (problem.A, problem.G)])
        weights = abs(np.append(y, z)) * np.where(norms > 0, norms, 1.0)

        def name(at: int) -> str:
            if at < p + problem.linear:
                return self.rows.name(at)
            number, first = at - p - problem.linear, starts[at] - p
            return f"cone {number} (G[{first}:{first + problem.cones[number]}])"

        return name, np.maximum.reduceat(weights, starts)

    def constants(self) -> tuple[Any, ...]:
        return self._problem.offset, self.data[2]

    def limits(self, engine: Engine, data: tuple[Array, ...]) -> Limits:
        """Of a cone's rows, only the first has one."""
        (_, _, _, b, _, h), n = data, len(self.x0)
        b, is_head = np.broadcast_to(b, (*h.shape[:-1], b.shape[-1])), np.zeros(h.shape[-1], bool)
        is_head[self._heads] = True
        sides = np.full(h.shape, -np.inf), np.where(is_head & (h < NO_LIMIT), h, np.inf)
        rows = (np.concatenate([b, side], -1) for side in sides)
        return Limits(np.full(n, -np.inf), np.full(n, np.inf), *rows)

    def model(self, engine: Engine, options: Options, data: tuple[Array, ...]) -> Any:
        """Values alone, for plots. A cone's first row has the norm of its others added."""
        problem, (*entries, _, c, h) = self._problem, data
        a, g, curvature = (
            sparse.csr_array((values, own.indices, own.indptr), own.shape)
            for values, own in zip(entries, (problem.A, problem.G, problem.P), strict=True)
        )

        def values(x: np.ndarray) -> tuple[float, np.ndarray]:
            rows = g @ x
            squares = (h - rows) ** 2
            squares[self._heads] = 0.0
            rows[self._heads] += np.sqrt(np.add.reduceat(squares, self._heads))
            f = x @ (0.5 * (curvature @ x) + c) + problem.offset
            return objective_sign(problem) * f, np.append(a @ x, rows)

        return SimpleNamespace(functions=SimpleNamespace(values=values))

    def patterns(self, options: Options) -> tuple[Pattern, Pattern]:
        return self._rows_pattern, _pattern(sparse.tril(self._problem.P, format="csr"))

    def tune(self, options: Options, given: frozenset[str]) -> Options:
        refuse_trust_region(options, "the method for cones")
        return options

    def derivatives(self, options: Options) -> str:
        return "the matrices"

    def find_fault(self, options: Options, x: np.ndarray, data: tuple[Any, ...]) -> None:
        return None

    @cached_property
    def _heads(self) -> np.ndarray:
        """The first row of G for each half-line and cone."""
        sizes = np.append(np.ones(self._problem.linear), self._problem.cones).astype(int)
        return np.cumsum(sizes) - sizes

    @property
    def _rows_pattern(self) -> Pattern:
        top, bottom = _pattern(self._problem.A), _pattern(self._problem.G)
        rows, columns = (
            np.append(top.rows, top.shape[0] + bottom.rows),
            np.append(top.columns, bottom.columns),
        )
        return Pattern(rows, columns, (self.rows.size, len(self.x0)))

    @property
    def _mirror(self) -> np.ndarray:
        rows, columns, _ = _pattern(self._problem.P)
        return np.lexsort((rows, columns))


def _pattern(matrix: sparse.csr_array) -> Pattern:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    return Pattern(rows, matrix.indices, matrix.shape)
