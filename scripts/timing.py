"""Clocks and number formats shared by the scripts."""

import statistics
import time
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


def timed(action: Callable[[], Value]) -> tuple[float, Value]:
    start = time.perf_counter()
    value = action()
    return time.perf_counter() - start, value


def finished(result: Any) -> Any:
    """Wait for a compiled solve. One executable gives every output, so one stands for all."""
    if hasattr(result.fun, "block_until_ready"):
        result.fun.block_until_ready()
    return result


def median_seconds(action: Callable[[], object], repeats: int) -> float:
    return statistics.median(timed(action)[0] for _ in range(repeats))


def duration(seconds: float) -> str:
    """Format three digits in a fitting unit."""
    for unit, size in (("us", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{digits(seconds)} s"


def digits(value: float) -> str:
    """Format about three digits, without an exponent for a large value."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
