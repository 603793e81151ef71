"""The other end of each of the core's links to linear algebra. `algebra` has the near ends."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nlpfilter.core.variants import base_solver
from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.dense import procedures as dense
from nlpfilter.linalg.interface import Kkt
from nlpfilter.model.standard import Model
from nlpfilter.native.memory import with_slack
from nlpfilter.native.program import Program
from nlpfilter.native.session import Link, Session


class Binding:
    """One session, with its links made. It serves all models with the same `identity`."""

    model: Model
    """That of the solve that is running."""

    def __init__(self, session: Session, model: Model) -> None:
        self.session = session

    @staticmethod
    def identity(model: Model) -> tuple[tuple[int, ...], Any]:
        """The open sizes, and whatever else the links depend on."""
        raise NotImplementedError

    def begin(self, model: Model) -> None:
        self.model = model
        for name, function in model.functions._asdict().items():
            if link := self.session.links.get(name):
                self._lead(link, function, name, self._evaluation)

    def end(self) -> None:
        del self.model

    def _lead(
        self, link: Link, function: Any, name: str, work: Callable[[Link, str], Callable[[], None]]
    ) -> None:
        """Straight to native code, if the function is that."""
        if native := getattr(function, "native", None):
            if link.target is not native:
                link.to_program(*native)
            link.target = native
        elif link.target != name:
            link.to_python(work(link, name))
            link.target = name

    def _evaluation(self, link: Link, name: str) -> Callable[[], None]:
        (x, *rest), (first, *others) = link.arguments, link.results

        def pair() -> None:
            first[...], others[0][...] = getattr(self.model.functions, name)(x.copy())

        def hessian() -> None:
            evaluate: Any = self.model.functions.hessian
            first[...] = evaluate(x.copy(), rest[0][()], rest[1].copy())

        return pair if others else hessian


class DenseBinding(Binding):
    def __init__(self, session: Session, model: Model) -> None:
        super().__init__(session, model)
        factoring, solving = session.links["factor"], session.links["solve"]
        factors = dense.Factors.over(factoring.arguments[0])
        factoring.to_procedure(dense.NATIVE, dense.factor, factors, *factoring.results)
        solving.to_procedure(
            dense.NATIVE, dense.solve, factors, solving.arguments[1], *solving.results
        )

    @staticmethod
    def identity(model: Model) -> tuple[tuple[int, ...], Any]:
        return (model.layout.n, model.layout.m), None


class SparseBinding(Binding):
    def __init__(self, session: Session, model: Model) -> None:
        from nlpfilter.linalg.sparse.products import row_starts

        super().__init__(session, model)
        self._analysis = analysis = base_solver(model).analysis
        assembly, rows, links = analysis.assembly, analysis.rows, session.links
        for name, values in {
            "jacobian_rows": analysis.jacobian_pattern.rows,
            "jacobian_columns": analysis.jacobian_pattern.columns,
            "hessian_rows": analysis.hessian_pattern.rows,
            "hessian_columns": analysis.hessian_pattern.columns,
            "whole_starts": row_starts(assembly.whole),
            "whole_columns": assembly.whole.columns,
            "whole_places": assembly.places,
            "own_curvature": assembly.own_curvature,
        }.items():
            session.inputs[name][...] = values
        link_rows(links, rows)
        self._pivoting: Any = None
        self._pivoted: Any = None
        _serve(links["pivot"], self._pivot)
        _serve(links["solve_pivoted"], lambda _, rhs: [self._pivoting.solve(self._pivoted, rhs)])

    @staticmethod
    def identity(model: Model) -> tuple[tuple[int, ...], Any]:
        analysis = base_solver(model).analysis
        patterns = analysis.jacobian_pattern, analysis.hessian_pattern, analysis.assembly.whole
        return (model.layout.n, model.layout.m, *(len(each.rows) for each in patterns)), analysis

    def end(self) -> None:
        super().end()
        self._pivoting = self._pivoted = None

    def _pivot(self, values: np.ndarray, rhs: np.ndarray) -> tuple[Any, ...]:
        self._pivoting = self._pivoting or self._analysis.pivoting()
        found = self._pivoting.factor(self._analysis.assembly.measure(EAGER, values.copy()), rhs)
        self._pivoted = found.factor
        return found.negative, found.singular, found.solution


class LinkedBinding(Binding):
    def __init__(self, session: Session, model: Model) -> None:
        super().__init__(session, model)
        self._factor: Any = None

    @staticmethod
    def identity(model: Model) -> tuple[tuple[int, ...], Any]:
        sizes = (sum(leaf.size for leaf in _leaves(each)) for each in _examples(model))
        return (model.layout.n, model.layout.m, *sizes), None

    def begin(self, model: Model) -> None:
        super().begin(model)
        self.session.inputs["weights"][...] = 1.0 if model.weights is None else model.weights
        self._jacobian, self._hessian, self._memory = (
            _Unflattener(example) for example in _examples(model)
        )
        links = self.session.links
        for name, link in links.items():
            if operation := getattr(model.layout, name, None):
                self._lead(link, operation, name, self._layout_operation)
        in_python = {"factor", "solve", "start_estimate", "estimate"} & links.keys()
        if native := getattr(model.solver, "native", None):
            _lead_solver(links["factor"], links["solve"], native)
            in_python -= {"factor", "solve"}
        for name in in_python:
            self._lead(links[name], None, name, self._for_core)

    def end(self) -> None:
        super().end()
        self._factor = None

    def _evaluation(self, link: Link, name: str) -> Callable[[], None]:
        def evaluate(*arguments: np.ndarray) -> Any:
            found = getattr(self.model.functions, name)(*(each.copy()[()] for each in arguments))
            return [found] if name == "hessian" else found

        return _served(link, evaluate)

    def _for_core(self, link: Link, name: str) -> Callable[[], None]:
        return _served(link, getattr(self, f"_{name}_for_core"))

    def _layout_operation(self, link: Link, name: str) -> Callable[[], None]:
        def operate(matrix: np.ndarray, *vectors: np.ndarray) -> list[Any]:
            shaped = (
                self._hessian if name in ("hessian_times", "keep_variables") else self._jacobian
            )
            return [getattr(self.model.layout, name)(shaped(matrix), *vectors)]

        return _served(link, operate)

    def _factor_for_core(self, *arguments: np.ndarray) -> tuple[Any, ...]:
        # The factor may keep the matrix, and the next is written over this one.
        hessian, diagonal, jacobian, row_diagonal, rhs = (each.copy() for each in arguments)
        matrix = Kkt(self._hessian(hessian), diagonal, self._jacobian(jacobian), row_diagonal)
        self._factor, *found = self.model.solver.factor(matrix, rhs)
        return tuple(found)

    def _solve_for_core(self, _: np.ndarray, rhs: np.ndarray) -> list[Any]:
        return [self.model.solver.solve(self._factor, rhs)]

    def _start_estimate_for_core(self, x: Any, gradient: Any, jacobian: Any, units: Any) -> Any:
        return [self.model.curvature.start(x, (gradient, self._jacobian(jacobian)), units)]

    def _estimate_for_core(self, *arguments: np.ndarray) -> Any:
        memory, x, gradient, jacobian, weight, y = arguments
        gradients = gradient, self._jacobian(jacobian)
        return self.model.curvature.hessian(self._memory(memory), x, gradients, weight[()], y)


def link_rows(links: dict[str, Link], rows: Any) -> None:
    """Lead the links "factor" and "solve" to the elimination row by row."""
    from nlpfilter.linalg.sparse import by_rows

    numbers = by_rows.Numbers.blank(rows)
    for procedure, link in (by_rows.factor, links["factor"]), (by_rows.solve, links["solve"]):
        arrays = [array for array in link.arguments if array.ndim] + link.results
        link.to_procedure(by_rows.NATIVE, procedure, rows, numbers, *arrays)


def _lead_solver(factoring: Link, solving: Link, programs: tuple[Program, Program]) -> None:
    """The factor passes from one program to the other in arrays that the core never sees."""
    if factoring.target is not programs:
        held = [*map(with_slack, programs[0].results[len(factoring.results) :])]
        factoring.to_program(programs[0], held=held)
        solving.to_program(programs[1], given=held)
        factoring.target = solving.target = programs


def _serve(link: Link, function: Callable[..., Any]) -> None:
    link.to_python(_served(link, function))


def _served(link: Link, function: Callable[..., Any]) -> Callable[[], None]:
    """Each result may be nested tuples of arrays, which are laid end to end."""
    arguments, results = link.arguments, [result.reshape(-1) for result in link.results]

    def work() -> None:
        for result, found in zip(results, function(*arguments), strict=True):
            np.concatenate(
                [np.ravel(leaf) for leaf in _leaves(found)], out=result, casting="unsafe"
            )

    return work


def _examples(model: Model) -> tuple[Any, Any, Any]:
    """A Jacobian, a Hessian, and the memory of an estimate."""
    x, jacobian = np.zeros(model.layout.n), np.zeros(model.layout.jacobian_shape)
    return jacobian, model.layout.zero_hessian(), model.curvature.start(x, (x, jacobian), x + 1)


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        for part in tree:
            yield from _leaves(part)
    else:
        yield tree


class _Unflattener:
    """Views of a flat vector, nested and shaped as the example is."""

    def __init__(self, example: Any) -> None:
        nested = isinstance(example, tuple)
        self._make = getattr(example, "_make", tuple) if nested else None
        self._parts = [*map(_Unflattener, example)] if nested else []
        self._shape = () if nested else example.shape
        self.size: int = sum(part.size for part in self._parts) if nested else example.size

    def __call__(self, flat: np.ndarray) -> Any:
        if self._make is None:
            return flat.reshape(self._shape)
        pieces = np.split(flat, np.cumsum([part.size for part in self._parts])[:-1])
        return self._make(part(piece) for part, piece in zip(self._parts, pieces, strict=True))


BINDINGS = {"dense": DenseBinding, "sparse": SparseBinding, "linked": LinkedBinding}
