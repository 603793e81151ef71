"""What several modules of the collection share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array


def unpacked(formula: Callable[..., Any]) -> Callable[[Array], Any]:
    """Turn a formula in x1, x2, ... into a function of the vector x."""
    return lambda x: formula(*x)


def colville_tables() -> tuple[np.ndarray, ...]:
    """Return the book's a, b, c, d and e for HS86 and its dual, HS117."""
    a = [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
    b = [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1]
    c = [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
    d = [4, 8, 10, 6, 2]
    e = [-15, -27, -36, -18, -12]
    return tuple(np.array(table, float) for table in (a, b, c, d, e))
