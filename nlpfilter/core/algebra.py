"""The model as the core sees it: for each kind of linear algebra, what is traced and what linked.

`bindings` holds the other end of each link.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.linalg.dense.solver import DenseLayout, factor_with, solve_with
from nlpfilter.linalg.interface import Factorization, Kkt, Path, Pattern
from nlpfilter.linalg.kernel import INDEX, at, loop, put, real
from nlpfilter.linalg.sparse.assembly import Assembly
from nlpfilter.linalg.sparse.fixed_order import FixedOrder
from nlpfilter.linalg.sparse.host import HostFactor
from nlpfilter.linalg.sparse.layout import SparseLayout
from nlpfilter.linalg.sparse.products import take
from nlpfilter.linalg.sparse.solver import TracedSolver
from nlpfilter.model.limited_memory import with_limited_memory
from nlpfilter.model.standard import ExactCurvature, Functions, Limits, Model, Traits
from nlpfilter.native import Linked
from nlpfilter.native.ir.graph import Kind
from nlpfilter.native.ir.sizes import stand_ins
from nlpfilter.native.session import Signature

_N, _M = stand_ins(2)
_COUNT, _FLAG = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), np.bool_)


_BOTH = real(_N + _M)


class Calls:
    """Calls links by name, and notes what each takes and gives."""

    def __init__(self) -> None:
        self.signatures: dict[str, Signature] = {}

    def __call__(self, name: str, results: Any, *arguments: Any) -> Any:
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]
        given, wanted = (
            [Kind(leaf.shape, np.dtype(leaf.dtype)) for leaf in side]
            for side in (leaves, jax.tree.leaves(results))
        )
        if self.signatures.setdefault(name, (given, wanted)) != (given, wanted):
            raise TypeError(f"the link {name} is called in two ways")
        return jax.pure_callback(Linked([*self.signatures].index(name)), results, *leaves)


class _Algebra:
    """A link's solver holds its latest factor. The count of negative pivots stands in for it."""

    count: int
    """Of its open sizes, which start with n and m."""
    inputs: dict[str, Any]
    jacobian: Any
    hessian: Any

    def __init__(self, exact: bool) -> None:
        self.exact, self.inputs = exact, {}

    def parts(self, engine: Engine, call: Calls, given: dict[str, Array]) -> tuple[Any, Any]:
        """The layout and the solver."""
        raise NotImplementedError

    def model(
        self, engine: Engine, options: Any, call: Calls, given: Any, limits: Limits, traits: Traits
    ) -> Model:
        hessian = partial(call, "hessian", self.hessian)
        functions = Functions(
            partial(call, "values", (real(), real(_M))),
            partial(call, "gradients", (real(_N), self.jacobian)),
            hessian if self.exact else None,
        )
        parts = self.parts(engine, call, given)
        weights = given.get("weights")
        model = Model(functions, ExactCurvature(hessian), limits, traits, *parts, weights=weights)
        return model if self.exact else self.estimated(engine, model, options, call)

    def estimated(self, engine: Engine, model: Model, options: Any, call: Calls) -> Model:
        return with_limited_memory(engine, model, options)


class _Dense(_Algebra):
    count, jacobian, hessian = 2, real(_M, _N), real(_N, _N)

    def parts(self, engine: Engine, call: Calls, given: dict[str, Array]) -> tuple[Any, Any]:
        arithmetic = SimpleNamespace(
            factor=lambda matrix: (call("factor", _COUNT, matrix),) * 2,
            solve=partial(call, "solve", _BOTH),
        )
        solver = SimpleNamespace(
            factor=jax.jit(partial(factor_with, engine, arithmetic)),
            solve=jax.jit(partial(solve_with, engine, arithmetic)),
        )
        return DenseLayout(engine, _N, _M), solver


class _Sparse(_Algebra):
    count = 5

    def __init__(self, exact: bool) -> None:
        super().__init__(exact)
        *_, first, second, whole = stand_ins(self.count)
        self.jacobian, self.hessian = real(first), real(second)
        lengths = {
            **dict.fromkeys(["jacobian_rows", "jacobian_columns"], first),
            **dict.fromkeys(["hessian_rows", "hessian_columns"], second),
            **dict.fromkeys(["whole_columns", "whole_places"], whole),
            "whole_starts": _N + _M + 1,
            "own_curvature": _N,
        }
        self.inputs = {name: jax.ShapeDtypeStruct((n,), INDEX) for name, n in lengths.items()}

    def parts(self, engine: Engine, call: Calls, given: dict[str, Array]) -> tuple[Any, Any]:
        def pivot(values: Array, rhs: Array) -> Factorization:
            negative, singular, solution = call("pivot", (_COUNT, _FLAG, _BOTH), values, rhs)
            factor = HostFactor(None, negative.astype(np.int32))
            return Factorization(factor, negative, singular, solution, np.int64(Path.PIVOTING))

        pivoting = SimpleNamespace(
            factor=pivot, solve=lambda held, rhs: call("solve_pivoted", _BOTH, held.effort, rhs)
        )
        elimination: Any = SimpleNamespace(
            factor=lambda values, diagonal: (call("factor", _COUNT, values, diagonal),) * 2,
            solve=partial(call, "solve", _BOTH),
        )
        jacobian, hessian = (
            Pattern(given[f"{name}_rows"], given[f"{name}_columns"], (height, _N))
            for name, height in (("jacobian", _M), ("hessian", _N))
        )
        assembly = _OpenAssembly(engine, given)
        solver = TracedSolver(
            engine, assembly, FixedOrder(engine, assembly, elimination), pivoting, True
        )
        return SparseLayout(engine, jacobian, hessian), solver


class _OpenAssembly(Assembly):
    """An assembly whose index arrays are inputs."""

    def __init__(self, engine: Engine, given: dict[str, Array]) -> None:
        self.n, self.m, self.size = _N, _M, _N + _M
        self.zero = len(given["hessian_rows"]) + len(given["jacobian_rows"]) + self.size
        self.own_curvature, self.places = given["own_curvature"], given["whole_places"]
        self.is_row: Array = jnp.concatenate([jnp.zeros(_N, bool), jnp.ones(_M, bool)])
        self._by_rows = RowProducts(
            engine, *(given[f"whole_{name}"] for name in ("starts", "columns", "places"))
        )

    def _products(self, engine: Engine) -> Any:
        return self._by_rows


class RowProducts:
    """Products with a whole symmetric matrix, by a loop over each row."""

    def __init__(self, engine: Engine, starts: Array, columns: Array, places: Array = None) -> None:
        """`places` tells where the entries are among the values, if they are not in order."""
        self._starts, self._columns, self._places = starts, columns, places
        self._length = len(starts) - 1
        self._size = engine.size(self._length).astype(INDEX)

    def prepare(self, values: Array) -> Array:
        return values if self._places is None else take(values, self._places)

    def times(self, entries: Array, vector: Array) -> Array:
        return self._sums(entries, partial(at, vector), jnp.positive)[0]

    def row_sums(self, entries: Array) -> Array:
        return self._sums(entries, lambda column: 1.0, abs)[0]

    def magnitudes_times(self, entries: Array, vector: Array) -> Array:
        return self._sums(entries, partial(at, vector), abs)[0]

    def times_with_terms(self, entries: Array, vector: Array) -> tuple[Array, ...]:
        return self._sums(entries, partial(at, vector), jnp.positive, abs)

    def _sums(
        self, entries: Array, factor: Callable[[Scalar], Scalar], *forms: Callable[[Scalar], Scalar]
    ) -> tuple[Array, ...]:
        def add(place: Scalar, sums: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
            term = at(entries, place) * factor(at(self._columns, place))
            return tuple(total + form(term) for total, form in zip(sums, forms, strict=True))

        def fill(row: Scalar, results: tuple[Array, ...]) -> tuple[Array, ...]:
            span = at(self._starts, row), at(self._starts, row + INDEX(1))
            sums = loop(*span, add, (np.float64(0.0),) * len(forms))
            return tuple(put(each, row, total) for each, total in zip(results, sums, strict=True))

        return loop(0, self._size, fill, tuple(jnp.zeros(self._length) for _ in forms))


class _Linked(_Algebra):
    """Any other layout and solver. A Hessian and an estimate's memory are flat vectors here."""

    count = 5

    def __init__(self, exact: bool) -> None:
        super().__init__(exact)
        self.jacobian, self.hessian, self.memory = map(real, stand_ins(self.count)[2:])
        self.inputs = {"weights": _BOTH}

    def parts(self, engine: Engine, call: Calls, given: dict[str, Array]) -> tuple[Any, Any]:
        results = {
            **dict.fromkeys(["jacobian_times", "row_norms"], real(_M)),
            **dict.fromkeys(["transpose_times", "hessian_times"], real(_N)),
            **dict.fromkeys(["scale_rows", "keep_columns"], self.jacobian),
            "keep_variables": self.hessian,
        }
        layout = SimpleNamespace(
            n=_N,
            m=_M,
            zero_hessian=lambda: jnp.zeros(self.hessian.shape),
            **{name: partial(call, name, result) for name, result in results.items()},
        )

        def factor(matrix: Kkt, rhs: Array) -> Factorization:
            negative, *rest = call("factor", (_COUNT, _FLAG, _BOTH, _COUNT), matrix, rhs)
            return Factorization(negative, negative, *rest)

        return layout, SimpleNamespace(factor=factor, solve=partial(call, "solve", _BOTH))

    def estimated(self, engine: Engine, model: Model, options: Any, call: Calls) -> Model:
        curvature: Any = SimpleNamespace(
            start=partial(call, "start_estimate", self.memory),
            hessian=partial(call, "estimate", (self.hessian, self.memory)),
        )
        return model._replace(curvature=curvature)


ALGEBRAS = {"dense": _Dense, "sparse": _Sparse, "linked": _Linked}
