"""XLA's settings for a CPU. Only an outermost `jit` can take its flags."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Flags = dict[str, Any]

THOROUGH: Flags = {
    # The older emitters compile in half the time, to code that is as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    # The library's reductions are several times slower than fused loops over short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
HASTY = THOROUGH | {"xla_backend_optimization_level": 0}
"""For code that runs once, or on arrays so short that a call's time is all overhead."""
FOR_LOOPS = THOROUGH | {
    # These passes copy a whole nest of loops for each small change, and gain nothing here.
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
    ),
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_backend_optimization_level": 1,
}
"""For a whole solve."""

_unknown: set[str] = set()


def compile_with(lowered: Any, flags: Flags) -> Any:
    """Flags come and go with XLA's versions. None changes a result, so one may be left out."""
    while True:
        known = {name: value for name, value in flags.items() if name not in _unknown}
        try:
            return lowered.compile(known)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := [name for name in known if name in str(error)]):
                raise
            _unknown.update(refused)


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.core.eval_context():
        return compile_with(jax.jit(function).lower(*arguments), HASTY)(*arguments)


def tracing_for(flags: Flags) -> AbstractContextManager[Any]:
    """Inside a user's own `jit`, a mark stands in for the passes that `FOR_LOOPS` disables."""
    if flags is FOR_LOOPS:
        return set_xla_metadata(_xla_disable_loop_instr_hoisting="true")
    return nullcontext()


def as_one_kernel(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a call as XLA marks the small loops that it compiles as a whole."""
    return lambda *arguments: set_xla_metadata(
        jitted(*arguments), xla_cpu_small_call="true", inlineable="false"
    )
