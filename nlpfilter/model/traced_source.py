"""The source for problems written in JAX: values from a program, derivatives from JAX."""

import threading
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from nlpfilter.caching.shelf import Shelf, digest
from nlpfilter.derivatives.checks import Sample, native_flaw, rewriting_flaw
from nlpfilter.derivatives.evaluation import EagerEvaluator, traced_functions
from nlpfilter.derivatives.faults import FaultFinder
from nlpfilter.derivatives.modes import Modes, find_modes
from nlpfilter.derivatives.parts import Anatomy, Parts
from nlpfilter.derivatives.sparsity.errors import require_room
from nlpfilter.derivatives.storage import Storage, choose_storage
from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.grouping import grouped
from nlpfilter.jaxpr.lifting.operations import may_need_lifting
from nlpfilter.jaxpr.program import Program
from nlpfilter.linalg.choice import Request
from nlpfilter.linalg.interface import Pattern
from nlpfilter.model.limits import check_limits, point_near
from nlpfilter.model.source import Fault
from nlpfilter.model.standard import ExactCurvature, Limits, Model
from nlpfilter.model.tracing import Trace
from nlpfilter.model.trees import Shape
from nlpfilter.options import Options

_PATTERNS = Shelf(16)


class TracedSource:
    """A `Source` that does its costly work when first asked, and keeps the results."""

    def __init__(self, trace: Trace, sparsity: Any) -> None:
        self.variables, self.rows, self.x0 = trace.variables, trace.rows, trace.x0
        self.parameters = None if trace.params is None else Shape.of(trace.params, "params")
        self.data = tuple(jax.tree.leaves(trace.params))
        self._written, self._limits = trace.program, trace.limits
        self.traits = trace.traits
        self._flaw: str | None = None
        try:
            self._program = self._shortened(trace.program)
            self._anatomy = anatomy = Anatomy(self._program.jaxpr)
            quadratic = anatomy.objective_degree <= 2 and not anatomy.curved
            self.traits = trace.traits._replace(quadratic=quadratic)
        except Exception as error:
            self._use_plain_jax(f"an error in the analysis of the model ({error!r})")
        self._own_limits = self.limits(EAGER, self.data)
        check_limits(self._own_limits, self.variables, self.rows)
        self._given: tuple[Pattern | None, Pattern | None] = None, None
        if sparsity is not None:
            from nlpfilter.model.given_patterns import read_patterns

            self._given = read_patterns(sparsity, self._anatomy.n, self._anatomy.m)
        self._storages: dict[Request, Storage] = {}
        self._evaluators: dict[Request, EagerEvaluator] = {}
        self._lock = threading.RLock()
        self.derived = Shelf(4)
        """What others work out from this source, and keep with it."""

    @property
    def program(self) -> Program:
        return self._written

    @property
    def degree(self) -> int:
        """A bound on that of the functions, as polynomials in x. Above 2 they may be anything."""
        return self._anatomy.degree

    @cached_property
    def may_need_lifting(self) -> bool:
        return may_need_lifting(self._written.jaxpr)

    def may_be_lifted(self, options: Options) -> bool:
        """Given patterns hold for the variables as they are."""
        return options.reformulate and self._given[0] is None and self._given[1] is None

    def values(self, x: Array, data: tuple[Array, ...]) -> tuple[Scalar, Array]:
        """f and c, as a plain JAX function."""
        return self._parts(data).values(x)

    def limits(self, engine: Engine, data: tuple[Array, ...]) -> Limits:
        if not isinstance(self._limits, Program):
            return self._limits
        if engine.traced:
            return Limits(*map(engine.xp.asarray, self._limits(*data)))
        return Limits(*self._limits.on_host(*data))

    def model(self, engine: Engine, options: Options, data: tuple[Array, ...]) -> Model:
        request = Request.of(options, engine.traced)
        storage, limits = self._storage(request), self.limits(engine, data)
        x = engine.xp.minimum(engine.xp.maximum(self.x0, limits.lower), limits.upper)
        if engine.traced:
            functions = traced_functions(
                self._program, self._anatomy, storage.scheme, storage.arrays, x, data
            )
        else:
            functions = self._evaluator(request).functions(x, data)
        # Without a Hessian, the caller puts an estimate in place of the curvature.
        curvature = ExactCurvature(functions.hessian)  # type: ignore[arg-type]
        layout, solver = storage.linear_algebra(engine, options)
        return Model(functions, curvature, limits, self.traits, layout, solver)

    def tune(self, options: Options, given: frozenset[str]) -> Options:
        if self._modes.second or options.hessian_approximation != "exact":
            return options
        if "hessian_approximation" in given:
            raise ValueError(
                "JAX cannot take the problem's second derivatives; "
                "use hessian_approximation='limited-memory'"
            )
        return replace(options, hessian_approximation="limited-memory")

    def derivatives(self, options: Options) -> str:
        flaw = self._flaw or next(filter(None, (e.flaw for e in self._evaluators.values())), None)
        origin = f"plain JAX, because of {flaw}" if flaw else "JAX"
        exact = options.hessian_approximation == "exact"
        return origin if exact else f"{origin}, limited-memory Hessian"

    @cached_property
    def obstacle(self) -> str | None:
        """Why native code cannot be trusted with this model."""
        with jax.core.eval_context():
            parts = self._parts(self.data)
            return self._flaw or native_flaw(parts, self._sample)

    def key(self, *more: Any) -> Any:
        """Names the model and its limits in the cache on disk, or is None if nothing can."""
        limits = self._limits
        known = limits.key_by_identity() if isinstance(limits, Program) else digest(limits)
        given = [pattern and digest(pattern[:2]) for pattern in self._given]
        return known and self._program.key_by_identity(
            known, given, digest([self.x0]), self.traits, *more
        )

    def patterns(self, options: Options) -> tuple[Pattern, Pattern]:
        return self._storage(Request.of(options, traced=False)).patterns()

    def find_fault(self, options: Options, x: np.ndarray, data: tuple[Any, ...]) -> Fault | None:
        limits, exact = self.limits(EAGER, data), options.hessian_approximation == "exact"
        finder, free = FaultFinder(self._parts(data), self._modes, x), limits.lower != limits.upper
        fault = finder.find(free, exact)
        # A fixed variable's infinite slope can still spoil the entries of its neighbours.
        return fault if fault or free.all() else finder.find(np.ones_like(free), exact)

    def _shortened(self, program: Program) -> Program:
        with jax.core.eval_context():
            return grouped(program)

    def _parts(self, data: tuple[Array, ...]) -> Parts:
        _ = self._sample
        return Parts(self._anatomy, self._program.arrays, data)

    @cached_property
    def _sample(self) -> Sample:
        """Taking it checks the rewrites, so it comes before any use of them."""
        with self._lock, jax.core.eval_context():
            sample = Sample(self._written, point_near(self.x0, self._own_limits), self.data)
            if not self._flaw and (flaw := rewriting_flaw(self._program, sample)):
                self._use_plain_jax(flaw)
        return sample

    def _use_plain_jax(self, flaw: str) -> None:
        self._flaw, self._program = flaw, self._written.plain()
        self._anatomy = Anatomy(self._program.jaxpr, plain=True)
        self.traits = self.traits._replace(quadratic=False)

    @cached_property
    def _modes(self) -> Modes:
        with jax.core.eval_context():
            return find_modes(self._parts(self.data), self.x0)

    def _storage(self, request: Request) -> Storage:
        if request not in self._storages:
            # The caller may be tracing, but this work needs actual numbers.
            with self._lock, jax.core.eval_context():
                if request not in self._storages:
                    modes = self._modes
                    self._storages[request] = choose_storage(
                        self._anatomy, modes, request, self._find_patterns
                    )
        return self._storages[request]

    def _evaluator(self, request: Request) -> EagerEvaluator:
        if request not in self._evaluators:
            scheme, arrays, *_ = self._storage(request)
            self._evaluators[request] = EagerEvaluator(
                self._program, self._anatomy, scheme, arrays, self._sample
            )
        return self._evaluators[request]

    def _find_patterns(self, exact: bool, limit_bytes: int) -> tuple[Pattern, Pattern]:
        parts, (first, second) = self._parts(self.data), self._given
        point = point_near(self.x0, self._own_limits)
        if first is not None or second is not None:
            from nlpfilter.model import given_patterns as given  # SciPy's sparse is slow to import.
        if first is not None:
            given.check_jacobian(first, parts, self._modes, point, self.variables, self.rows)
        if second is not None and exact:
            given.check_hessian(second, parts, self._modes, point, self.variables)

        def detected(name: str) -> Pattern:
            def detect() -> Pattern:
                from nlpfilter.derivatives.sparsity import detection

                return getattr(detection, name)(parts, limit_bytes)

            program = self._program
            pattern = _PATTERNS.get((program.identity, name), detect, program.key_by_identity(name))
            require_room(len(pattern.rows), limit_bytes)
            return pattern

        if not exact:
            second = Pattern(np.zeros(0, np.int32), np.zeros(0, np.int32), (self.x0.size,) * 2)
        return (
            detected("jacobian_pattern") if first is None else first,
            detected("hessian_pattern") if second is None else second,
        )
