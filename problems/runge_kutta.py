"""The integrator of the continuous-time models."""

from collections.abc import Callable
from typing import Any


def rk4_step(rate: Callable[[Any], Any], state: Any, duration: float) -> Any:
    """Advance state' = rate(state) by one classical Runge-Kutta step."""
    k1 = rate(state)
    k2 = rate(state + duration / 2 * k1)
    k3 = rate(state + duration / 2 * k2)
    k4 = rate(state + duration * k3)
    return state + duration / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
