"""The clock of a compiled solver. Where native code reads it, Ctrl-C takes effect too."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Scalar
from nlpfilter.linalg.kernel import call_host
from nlpfilter.native import CHECKPOINT


def clock(is_needed: bool) -> Callable[[Scalar], Scalar]:
    """Seconds. Its argument keeps a compiler from reading it once for all iterations.

    XLA has to ask Python, so there the clock stands still unless it is needed.
    """

    def by_xla(after: Scalar) -> Scalar:
        if not is_needed:
            return jnp.zeros_like(after)
        read = lambda _: np.float64(time.monotonic())
        return call_host(read, jax.ShapeDtypeStruct((), np.float64), after)

    by_xla.__name__ = CHECKPOINT
    return jax.jit(by_xla)
