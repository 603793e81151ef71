"""What any kind of derivatives gives the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

from nlpfilter.engine import Array, Scalar


class Functions(NamedTuple):
    """A model's evaluations. Matrices are stored as its `Layout` says."""

    values: Callable[[Array], tuple[Scalar, Array]]
    """x -> (f, c)"""
    gradients: Callable[[Array], tuple[Array, Array]]
    """x -> (gradient of f, Jacobian of c)"""
    hessian: Callable[[Array, Scalar, Array], Any] | None
    """(x, weight, multipliers) -> Hessian of weight * f + multipliers . c"""


class Fault(NamedTuple):
    """Where an evaluation gave NaN or infinity."""

    what: str
    """'value', 'first derivative' or 'second derivative'"""
    row: int | None
    """None for the objective."""
    variables: tuple[int, ...]
