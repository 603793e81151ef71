"""A JAX function of one state, compiled once for any number of states."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_BATCH = 128


def in_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """It then takes a row for each state. Further arguments are shared."""
    mapped = jax.jit(lambda states, *rest: jax.vmap(lambda x: function(x, *rest))(states))

    def for_all(states: np.ndarray, *rest: Any) -> Any:
        padding = -len(states) % _BATCH if len(states) else _BATCH
        batches = np.pad(states, [(0, padding), (0, 0)]).reshape(-1, _BATCH, states.shape[1])
        found = [jax.device_get(mapped(batch, *rest)) for batch in batches]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(states)], *found)

    return for_all
