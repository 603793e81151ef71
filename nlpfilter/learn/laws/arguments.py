"""Users' counts and states, checked."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.model.trees import is_traced


def read_count(given: Any, name: str, most: float = np.inf) -> int:
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or given % 1 != 0:
        raise TypeError(f"{name} must be a whole number, but is {given!r}")
    if not 1 <= float(given) <= most:
        span = "at least 1" if most == np.inf else f"between 1 and {most:,}"
        raise ValueError(f"{name} must be {span}, but is {given}")
    return int(float(given))


def read_states(given: Any, n: int) -> Array:
    """Along the last axis. With one state, that axis may be left out. NaN passes."""
    states = (jnp if is_traced(given) else np).asarray(given)
    if states.dtype.kind not in "fiub":
        raise TypeError(f"x must hold real numbers, but has the type {states.dtype}")
    if n == 1 and states.shape[-1:] != (1,):
        states = states[..., None]
    if states.shape == (n, 1) and n > 1:
        states = states[:, 0]
    if states.shape[-1:] != (n,):
        raise ValueError(f"x must have {n} entries in its last axis, but has shape {states.shape}")
    return states.astype(float)
