"""A function traced once and compiled once, with the settings that suit a nest of loops."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from nlpfilter.compiled.fusing import fused
from nlpfilter.engine import Array
from nlpfilter.model.derivatives.compiler import THOROUGH

_LARGEST_BUILT_IN = 256
"""XLA folds smaller constants into the code, and is slow to compile around larger ones."""
_LARGEST_FUSED = 10_000
"""On longer vectors, threads and libraries gain more than kernels do."""
_LARGEST_HASTY = 24
"""On such short vectors, optimizing doubles the time to compile, and saves a third of a call."""
_HASTY: dict[str, Any] = {"xla_backend_optimization_level": 0}

# These passes copy a whole nest of loops for each small change, and gain nothing here.
_LOOP_PASSES = (
    "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
)
# These hand work to threads and libraries, which a kernel cannot call.
_DELEGATING_PASSES = "cpu-parallel-task-assigner,tree_reduction_rewriter,dot-library-rewriter"

PLAIN: dict[str, Any] = THOROUGH | {
    "xla_disable_hlo_passes": _LOOP_PASSES,
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_backend_optimization_level": 1,
}
FUSED: dict[str, Any] = PLAIN | {
    "xla_disable_hlo_passes": f"{_LOOP_PASSES},{_DELEGATING_PASSES}",
    "xla_cpu_multi_thread_eigen": False,
}


class Routine:
    """Its flat arguments are its large `constants`, and then the leaves of the function's own."""

    def __init__(
        self, function: Callable[[Any], Any], example: Any, size: int, thorough: bool = False
    ) -> None:
        """`size` is the length of the vectors that the function works on."""
        # The mark does what `_LOOP_PASSES` does, as far as it can, inside a user's own `jit`.
        with set_xla_metadata(_xla_disable_loop_instr_hoisting="true"):
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        self._jaxpr, self.results = closed.jaxpr, closed.out_avals
        self.structure: Any = jax.tree.structure(shapes)
        self._built_in = [c if np.size(c) <= _LARGEST_BUILT_IN else None for c in closed.consts]
        large = [np.asarray(c) for c in closed.consts if np.size(c) > _LARGEST_BUILT_IN]
        self.constants: list[Array] = jax.device_put(large)
        self.inline = jax.jit(self._evaluator(self._jaxpr))
        """The same program, to become part of another."""

        fuse = size <= _LARGEST_FUSED and jax.default_backend() == "cpu"
        self.own = jax.jit(self._evaluator(fused(self._jaxpr))) if fuse else self.inline
        """The program for an executable of our own, which must be compiled with `options`."""
        self.options = FUSED if fuse else PLAIN
        lowered = self.own.lower(*self.constants, *jax.tree.leaves(example))
        hasty = size <= _LARGEST_HASTY and not thorough
        self.executable = lowered.compile(self.options | (_HASTY if hasty else {}))
        self.loops: dict[tuple[bool, ...], Callable[..., list[Array]]] = {}
        """Executables for many members at once, by the arguments that differ between them."""

    def execute(self, argument: Any) -> Any:
        results = self.executable(*self.constants, *jax.tree.leaves(argument))
        return self.structure.unflatten(results)

    def _evaluator(self, jaxpr: Any) -> Callable[..., list[Array]]:
        built_in = self._built_in

        def solve(*arguments: Array) -> list[Array]:
            given = iter(arguments)
            constants = [next(given) if each is None else each for each in built_in]
            return jax.core.eval_jaxpr(jaxpr, constants, *given)

        return solve
