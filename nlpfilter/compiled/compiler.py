"""XLA settings for a whole solve. Only an outermost `jit` can take them."""

from typing import Any

from nlpfilter.model.derivatives.compiler import THOROUGH

OPTIONS: dict[str, Any] = THOROUGH | {
    # These passes revisit every loop for each loop around it, and find nothing worth moving.
    "xla_disable_hlo_passes": (
        "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
    ),
    "xla_llvm_enable_alias_scope_metadata": False,
    "xla_llvm_enable_noalias_metadata": False,
    "xla_llvm_enable_invariant_load_metadata": False,
    "xla_backend_optimization_level": 1,
}
