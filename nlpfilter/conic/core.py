"""The method as machine code, compiled once for all sizes and all layouts of cones."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.conic.elimination import EagerElimination, must_pivot
from nlpfilter.conic.layout import Layout
from nlpfilter.conic.method.checks import Audit
from nlpfilter.conic.method.driver import Ending, Setting, minimize
from nlpfilter.conic.method.program import Algebra, Data, Structure
from nlpfilter.core.packing import RecordReader, pack_record
from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.lazy import jax, jnp
from nlpfilter.journal.record import Record
from nlpfilter.linalg.kernel import INDEX, real
from nlpfilter.linalg.sparse.products import row_starts
from nlpfilter.options import Options

_NUMBERS = (
    *("tol", "max_iter", "acceptable_tol", "acceptable_constr_viol_tol", "constr_viol_tol"),
    *("dual_inf_tol", "compl_inf_tol", "tau_min", "warm_start_max_iter"),
)
"""The options that the method reads."""


class ConicVariant(NamedTuple):
    can_pivot: bool = True

    def build(self) -> Any:
        from nlpfilter.core.algebra import Calls, RowProducts  # They import JAX.
        from nlpfilter.core.tracing import open_engine, open_image
        from nlpfilter.native.ir.sizes import stand_ins

        (n, p, count, tails, entries), call = stand_ins(5), Calls()
        size, whole = n + p + count + tails, jax.ShapeDtypeStruct((), np.int64)
        indices = {"rows": entries, "columns": entries, "starts": size + 1, "curvatures": n}
        indices |= {"owners": tails, "bound_columns": count, "bound_places": count}
        examples = {
            **{name: jax.ShapeDtypeStruct((length,), INDEX) for name, length in indices.items()},
            **dict.fromkeys(["is_line", "is_bound"], jax.ShapeDtypeStruct((count,), bool)),
            **dict.fromkeys(["costs", "guess"], real(size)),
            "entries": real(entries),
            "negative": whole,
            "numbers": real(4 + len(_NUMBERS)),
            "sizes": jax.ShapeDtypeStruct((5,), np.int64),
        }

        def observe(log: Any, mu: Scalar, record: Callable[[], Record]) -> tuple[Any, Scalar]:
            return log, call("observe", whole, pack_record(jnp, record()))

        def solve(given: dict[str, Array]) -> tuple[Array, ...]:
            engine, (offset, warm, aligns, pivots, *numbers) = (
                open_engine(given["sizes"]),
                given["numbers"],
            )
            structure = Structure(*(given[name] for name in Structure._fields))
            products = RowProducts(engine, given["starts"], given["columns"])
            algebra = Algebra(engine, p, structure, products, _Links(engine, call, self.can_pivot))
            options = SimpleNamespace(**dict(zip(_NUMBERS, numbers, strict=True)))
            data = Data(given["entries"], given["costs"], offset)
            setting = Setting(algebra, options, observe, aligns > 0, pivots > 0)
            status, audit, proof, mu, iterations, _ = minimize(
                setting, data, given["guess"], warm > 0, ()
            )
            scalars = jnp.array([status, iterations, mu, *audit[2:]], float)
            return audit.unknowns, audit.values, proof, scalars

        return open_image(solve, examples, call)

    def __str__(self) -> str:
        return "cone programs"


class _Links:
    """The far end of a link holds the latest factors. The threshold tells which end that is."""

    def __init__(self, engine: Any, call: Any, can_pivot: bool) -> None:
        self._cond, self._call, self.can_pivot = engine.cond, call, can_pivot

    def factor(self, values: Array, diagonal: Array, threshold: Scalar) -> tuple[Any, Scalar]:
        count = jax.ShapeDtypeStruct((), np.int64)
        negative = self._either(threshold, "factor", count, values, diagonal)
        return (threshold, negative), negative

    def solve(self, factors: Any, rhs: Array) -> Array:
        solution = jax.ShapeDtypeStruct(rhs.shape, np.float64)
        return self._either(factors[0], "solve", solution, factors[1], rhs)

    def _either(self, threshold: Scalar, name: str, results: Any, *arguments: Array) -> Array:
        call = lambda name: lambda: self._call(name, results, *arguments, threshold)
        return self._cond(self.can_pivot and threshold > 0, call(f"{name}_pivoting"), call(name))


class Run:
    """A session of the core for one layout. It serves one solve at a time."""

    def __init__(self, program: Any, layout: Layout) -> None:
        from nlpfilter.native.session import Session  # LLVM is slow to import.

        structure, n, self.program = layout.structure, layout.n, program
        sizes = n, layout.p, len(structure.is_line), len(structure.owners), len(structure.rows)
        self._session = session = Session(program, sizes)
        given = structure._asdict() | {"starts": row_starts(layout.whole), "sizes": sizes}
        for name, values in given.items():
            session.inputs[name][...] = values
        _link_elimination(session.links, layout)
        observing = session.links["observe"]
        (news,), (verdict,) = observing.arguments, observing.results
        read = RecordReader(len(news), n, layout.size - n)
        self._watchers = watchers = list[Callable[[Record], int]]()

        def observe() -> None:
            verdict[()] = watchers[0](read(news.copy()))

        observing.to_python(observe)

    def minimize(
        self, options: Options, aligns: bool, data: Data, guess: Array, warm: bool, see: Any
    ) -> Ending:
        inputs = self._session.inputs
        inputs["entries"][...], inputs["costs"][...], inputs["guess"][...] = *data[:2], guess
        numbers = (getattr(options, name) for name in _NUMBERS)
        inputs["numbers"][...] = data.offset, warm, aligns, must_pivot(options), *numbers
        self._watchers.append(see)
        try:
            self._session.run()
        finally:
            self._watchers.clear()
        unknowns, values, proof, scalars = (each.copy() for each in self._session.results)
        status, iterations, mu, *measures = scalars
        return Ending(
            int(status), Audit(unknowns, values, *measures), proof, mu, int(iterations), ()
        )


def _link_elimination(links: dict[str, Any], layout: Layout) -> None:
    """Light fill is eliminated row by row, in native code. Fronts are reached through Python."""
    from nlpfilter.core.bindings import link_rows  # It imports LLVM.

    kkt, held = layout.kkt, [None]
    fronts = EagerElimination(kkt, True, by_fronts=True)

    def through_python(factoring: Any, solving: Any) -> None:
        def factor() -> None:
            held[0], factoring.results[0][...] = fronts.factor(*factoring.arguments)

        def solve() -> None:
            solving.results[0][...] = fronts.solve(held[0], solving.arguments[1])

        factoring.to_python(factor)
        solving.to_python(solve)

    if "factor_pivoting" in links:
        through_python(links["factor_pivoting"], links["solve_pivoting"])
    if kkt.native_analysis.has_heavy_fill:
        return through_python(links["factor"], links["solve"])
    own = kkt.native_analysis.rows
    rows = own._replace(order=kkt.slots[own.order], given_places=kkt.sources[own.given_places])
    link_rows(links, rows)
