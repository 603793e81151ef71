"""A function traced once and compiled once: to native code if it can be, and otherwise by XLA."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr

from nlpfilter.engine import Array
from nlpfilter.jaxpr.compiler import THOROUGH
from nlpfilter.native import Unsupported

_LARGEST_BUILT_IN = 256
"""XLA folds smaller constants into the code, and is slow to compile around larger ones."""
_FOR_LOOPS: dict[str, Any] = THOROUGH | {
    # These passes copy a whole nest of loops for each small change, and gain nothing here.
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
    ),
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_backend_optimization_level": 1,
}


class Executable(Protocol):
    """An argument that is `mapped` has a row for each member of a batch. The others are shared."""

    def __call__(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]: ...

    def in_xla(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]:
        """The same call, as part of a computation that JAX is tracing."""


class Routine:
    def __init__(self, function: Callable[[Any], Any], example: Any) -> None:
        from nlpfilter.native.program import Program

        # Inside a user's own `jit`, the mark stands in for the passes that `_FOR_LOOPS` disables.
        with set_xla_metadata(_xla_disable_loop_instr_hoisting="true"):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        self.results, self.structure = closed.out_avals, jax.tree.structure(shapes)
        self.obstacle: str | None = None
        """What keeps the function from native code."""
        try:
            self.executable: Executable = Program(closed)
        except Unsupported as error:
            self.obstacle = str(error)
        if self.obstacle:
            self.executable = _ByXla(closed)

    def execute(self, argument: Any) -> Any:
        return jax.tree.unflatten(self.structure, self.executable(jax.tree.leaves(argument)))


class _ByXla:
    def __init__(self, closed: ClosedJaxpr) -> None:
        built_in = [c if np.size(c) <= _LARGEST_BUILT_IN else None for c in closed.consts]
        large = [np.asarray(c) for c in closed.consts if np.size(c) > _LARGEST_BUILT_IN]

        def solve(constants: list[Array], *arguments: Array) -> list[Array]:
            given = iter(constants)
            constants = [next(given) if each is None else each for each in built_in]
            return jax.core.eval_jaxpr(closed.jaxpr, constants, *arguments)

        self._constants, self._inline = jax.device_put(large), jax.jit(solve)
        self._results = closed.out_avals
        self._compiled = self._inline.lower(self._constants, *closed.in_avals).compile(_FOR_LOOPS)

    def __call__(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]:
        if not any(mapped):
            return self._compiled(self._constants, *arguments)
        pairs = [(np.asarray(a), m) for a, m in zip(arguments, mapped, strict=True)]
        members = len(arguments[mapped.index(True)])
        results = [np.empty((members, *each.shape), each.dtype) for each in self._results]

        def solve(member: int) -> None:
            found = self([a[member] if m else a for a, m in pairs])
            for result, each in zip(results, found, strict=True):
                result[member] = each

        with ThreadPoolExecutor(os.cpu_count(), "nlpfilter-batch") as threads:
            list(threads.map(solve, range(members)))
        return results

    def in_xla(self, arguments: Sequence[Array], mapped: Sequence[bool] = ()) -> list[Array]:
        if not any(mapped):
            return self._inline(self._constants, *arguments)
        pairs = list(zip(arguments, mapped, strict=True))

        def member(rows: list[Array]) -> list[Array]:
            given = iter(rows)
            return self.in_xla([next(given) if m else a for a, m in pairs])

        return lax.map(member, [a for a, m in pairs if m])
