"""A compiled solver: one executable for plain calls, and the same program for JAX's transforms."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.compiled.program import Outcome, pack, run, unpack
from nlpfilter.compiled.sensitivity import Sensitivity
from nlpfilter.engine import Array
from nlpfilter.jaxpr.internals import get_opaque_trace_state
from nlpfilter.jaxpr.operation import as_operation
from nlpfilter.journal.console import replay
from nlpfilter.method.state import Answer
from nlpfilter.model.trees import is_traced
from nlpfilter.native.routine import Routine
from nlpfilter.options import Options
from nlpfilter.result import Origin, Result, make_result
from nlpfilter.status import Status
from nlpfilter.task import Task, lift_task, read_task


class Solver:
    """What `compile` returns. It never compiles again for the same shapes."""

    def __init__(self, problem: Any, options: Options, sibling: Any = None) -> None:
        if options.progress:
            raise ValueError("option progress needs solve(); a compiled solver has no live output")
        self._verbose = options.verbose
        options = replace(options, history=True) if options.verbose else options
        self._origin = Origin(problem, options, "compiled", sibling)
        source = self._origin.source
        with jax.core.eval_context():
            self._top_level = get_opaque_trace_state()
            traced = sibling or self._origin.working
            self._distrust = traced.obstacle
            solve = partial(run, self._origin)
            task = lift_task(self._origin, read_task(source))
            key = None
            if not callable(options.mu_strategy):
                key = traced.key("compiled", options, problem.maximize)
            self._routine = Routine(solve, task, natively=not self._distrust, key=key)

    @property
    def problem(self) -> Any:
        return self._origin.problem

    @property
    def options(self) -> Options:
        return self._origin.options

    @property
    def obstacle(self) -> str | None:
        """What kept the solver from native code, so that XLA compiled it; or None."""
        return self._distrust or self._routine.obstacle

    def __call__(
        self, x0: Any = None, *, params: Any = None, warm_start: Result | None = None
    ) -> Result:
        """Solve from `x0`, with `params`; each defaults to the problem's own."""
        task = read_task(self._origin.source, x0, params, warm_start)
        source, task = self._origin.working, lift_task(self._origin, task, warm_start)
        is_own = x0 is None and params is None and warm_start is None
        if get_opaque_trace_state() != self._top_level or (not is_own and is_traced(task)):
            # Without the copy, custom_jvp fails under a vmap over NumPy arrays inside jit.
            packed, tape, proofs = self._differentiable(jax.tree.map(jnp.copy, task))
            answer, counts = unpack(source, packed)
            return make_result(self._origin, answer, tuple(counts), task.data, tape, None, proofs)

        packed, tape, proofs = self._routine(task)
        answer, counts = unpack(source, np.require(packed, requirements="W"))
        status, nit, nfev = counts.tolist()
        counts = Status(status), nit, nfev
        result = make_result(self._origin, answer, counts, task.data, tape, None, proofs)
        if self._verbose:
            replay(result)
        return result

    @cached_property
    def _differentiable(self) -> Callable[[Task], Outcome]:
        sibling, working, options = self._origin.sibling, self._origin.working, self.options
        sensitivity = sibling.sensitivity(options) if sibling else Sensitivity(working, options)
        solve = jax.custom_jvp(lambda task: as_operation(self._routine, task))

        @solve.defjvp
        def derivative(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Any, Any]:
            outcome, data = solve(*primals), primals[0].data
            answer, counts = unpack(self._origin.working, outcome.packed)
            solved = counts[0] == Status.SOLVED
            x, f, c, y, z = sensitivity.tangent(answer, solved, data, tangents[0].data)
            change = pack(Answer(x, f, c, y, z, 0.0, 0.0, 0.0, None, None), (0, 0, 0))
            return outcome, Outcome(change, *jax.tree.map(_no_change, outcome[1:]))

        return solve

    def __repr__(self) -> str:
        by_xla = f", by XLA because of {self.obstacle}" if self.obstacle else ""
        return f"<compiled solver for {self.problem!r}{by_xla}>"


def _no_change(value: Array) -> np.ndarray:
    return np.zeros(value.shape, value.dtype if value.dtype.kind == "f" else jax.dtypes.float0)
