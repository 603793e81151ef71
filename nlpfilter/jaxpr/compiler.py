"""XLA settings for evaluating models on a CPU. Only an outermost `jit` can take them."""

from typing import Any

THOROUGH: dict[str, Any] = {
    # The older emitters compile in half the time, to code that is as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    # The library's reductions are several times slower than fused loops over short axes.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
HASTY = THOROUGH | {"xla_backend_optimization_level": 0}
"""For code that runs once, or on arrays so short that a call's time is all overhead."""
