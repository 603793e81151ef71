"""A compiled solver: one executable for plain calls, and the same program for JAX's transforms."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from nlpfilter import calls
from nlpfilter.compiled.batching import one_by_one
from nlpfilter.compiled.compiler import OPTIONS
from nlpfilter.compiled.program import Outcome, Request, trace
from nlpfilter.compiled.sensitivity import Sensitivity
from nlpfilter.engine import Array
from nlpfilter.journal.console import replay
from nlpfilter.model.trees import is_traced
from nlpfilter.options import Options
from nlpfilter.result import Origin, Result, make_result
from nlpfilter.status import Status


class Solver:
    """What `compile` returns. It never compiles again for the same shapes."""

    def __init__(self, problem: Any, options: Options) -> None:
        if options.progress:
            raise ValueError("option progress needs solve(); a compiled solver has no live output")
        self._verbose = options.verbose
        options = replace(options, history=True) if options.verbose else options
        self._origin, self._source = Origin(problem, options), problem._source
        source = self._source
        with jax.core.eval_context():
            self._top_level = get_opaque_trace_state()
            self._usual = Request(source.x0, calls.cold_guess(source, source.x0), source.data)
            self._run, self._constants = trace(source, options, self._usual)
            self._on_device = jax.device_put(self._usual)
            lowered = jax.jit(self._leaves).lower(self._constants, self._on_device)
            self._executable = lowered.compile(OPTIONS)

    @property
    def problem(self) -> Any:
        return self._origin.problem

    @property
    def options(self) -> Options:
        return self._origin.options

    def __call__(
        self, x0: Any = None, *, params: Any = None, warm_start: Result | None = None
    ) -> Result:
        """Solve from `x0`, with `params`; each defaults to the problem's own."""
        source = self._source
        start, guess, data = self._on_device
        if x0 is not None:
            start = calls.read_start(source, x0)
        if params is not None:
            data = calls.read_params(source, params)
        if warm_start is not None:
            guess = calls.warm_guess(source, warm_start)
        request = Request(start, guess, data)
        if get_opaque_trace_state() != self._top_level or is_traced(request):
            answer, counts, tape = self._transformable(request)
            return make_result(self._origin, answer, tuple(counts), data, tape)

        fields, counts = self._executable(self._constants, request)
        status, nit, nfev = np.asarray(counts).tolist()
        if source.parameters is not None:
            fields["params"] = source.parameters.structure.unflatten(data)
        result = Result(**fields, status=Status(status), nit=nit, nfev=nfev, _origin=self._origin)
        if self._verbose:
            replay(result)
        return result

    def _leaves(self, constants: Any, request: Request) -> tuple[dict[str, Any], Array]:
        """The result's arrays, already in the user's shapes."""
        answer, counts, tape = self._run(constants, request)
        fields = dict(vars(make_result(self._origin, answer, (0, 0, 0), request.data, tape)))
        for name in ("status", "nit", "nfev", "_origin"):
            del fields[name]
        return fields | {"params": None}, counts

    @cached_property
    def _transformable(self) -> Callable[[Request], Outcome]:
        run, constants = one_by_one(self._run), self._constants
        sensitivity = Sensitivity(self._source, self.options)
        solve = jax.custom_jvp(lambda request: run(constants, request))

        @solve.defjvp
        def derivative(primals: tuple[Request], tangents: tuple[Request]) -> tuple[Any, Any]:
            outcome, data = solve(*primals), primals[0].data
            solved = outcome.counts[0] == Status.SOLVED
            x, f, c, y, z = sensitivity.tangent(outcome.answer, solved, data, tangents[0].data)
            still = jax.tree.map(_no_change, outcome)
            return outcome, still._replace(answer=still.answer._replace(x=x, f=f, c=c, y=y, z=z))

        # Without jit, custom_jvp fails under a vmap over NumPy arrays inside another trace.
        return jax.jit(solve)

    def __repr__(self) -> str:
        return f"<compiled solver for {self.problem!r}>"


def _no_change(value: Array) -> np.ndarray:
    return np.zeros(value.shape, value.dtype if value.dtype.kind == "f" else jax.dtypes.float0)
