"""Interchangeable rules for a free choice of mu."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Scalar


class Centrality(NamedTuple):
    """What a rule for mu may go by. A product is a bound's multiplier times its distance.

    A rule is a function from this to mu. For a compiled solver, it must use `xp` and no `if`.
    """

    xp: Any
    """NumPy or `jax.numpy`."""
    mu: Scalar
    """The last iteration's."""
    mean: Scalar
    least: Scalar
    """The mean product, and the smallest."""
    predicted: Scalar
    """The mean product after the longest step that aims them all at zero."""
    error: Scalar
    """The optimality error."""
    best_of: Callable[[Array], Scalar]
    """Of several values of mu, the one whose step promises the least error."""


def mehrotra(now: Centrality) -> Scalar:
    """Mehrotra's rule: the further the affine step gets, the less centring is needed."""
    return now.mean * now.xp.minimum(now.predicted / now.mean, 1.0) ** 2


def loqo(now: Centrality) -> Scalar:
    """Vanderbei and Shanno's rule: the more uneven the products, the more centring is needed."""
    evenness = now.least / now.mean
    return now.mean * 0.1 * now.xp.minimum(0.05 * (1 - evenness) / evenness, 2.0) ** 3


_SHARES = np.array([1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0, 3.0, 10.0])


def adaptive(now: Centrality) -> Scalar:
    """Nocedal, Wächter and Waltz's quality function, minimized over a grid."""
    return now.best_of(now.mean * _SHARES)


RULES: dict[str, Callable[[Centrality], Scalar]] = {
    "mehrotra": mehrotra,
    "loqo": loqo,
    "adaptive": adaptive,
}
