"""The functions k(x) that a law weighs: hinges, the user's own basis, or the user's kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.intervals import Enclosable, NoEnclosure
from nlpfilter.learn.laws.arguments import read_count

MOST_FUNCTIONS = 2000


@dataclass(frozen=True, eq=False)
class Basis:
    """`numbers` has a row for each term that is chosen.

    | kind | k(x) | a row |
    |---|---|---|
    | "hinges" | x, 1, and max(a'x + b, 0) | (a, b) |
    | "kernel" | `function(x, centre)` | a centre |
    | "basis" | some entries of `function(x)` | an entry's index |
    """

    kind: str
    numbers: np.ndarray
    function: Callable[..., Any] | None = None

    def __call__(self, x: Array) -> Array:
        function: Any = self.function
        if self.kind == "hinges":
            hinges = jnp.maximum(self.numbers[:, :-1] @ x + self.numbers[:, -1], 0)
            return jnp.concatenate([x, jnp.ones(1), hinges])
        if self.kind == "basis":
            return vector_of(function(x))[self.numbers]
        values = jax.vmap(lambda centre: vector_of(function(x, centre)))(self.numbers)
        if values.shape[1] != 1:
            raise ValueError(f"kernel(x, centre) must give one number, but gives {values.shape[1]}")
        return values[:, 0]

    def only(self, chosen: Any) -> "Basis":
        return replace(self, numbers=self.numbers[chosen])


def vector_of(values: Any) -> Array:
    """An array, or a list of numbers and arrays, end to end."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(values)]
    if not leaves or any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(f"a basis must give real numbers, but gives {values!r:.60}")
    return jnp.concatenate([leaf.astype(float) for leaf in leaves])


def snapshot(function: Callable[[Array], Array], n: int, kind: str) -> Enclosable:
    """With errors that speak of the user's `basis` or `kernel`."""
    try:
        return Enclosable(function, n)
    except NoEnclosure as cause:
        raise ValueError(
            f"the {kind} cannot be certified, since it uses {cause}; the manual's page on laws "
            "lists the operations that can be bounded on a cell"
        ) from None
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"JAX cannot trace the {kind}; use jax.numpy for numpy and math, and jnp.where for `if`"
        ) from error


def read_basis(basis: Any, kernel: Any, n: int) -> Basis | None:
    """With all of a basis, or a kernel at one centre. It fails now if no proof could use it."""
    if basis is not None and kernel is not None:
        raise TypeError("give a basis or a kernel, but not both")
    kind, function = ("basis", basis) if kernel is None else ("kernel", kernel)
    if function is None:
        return None
    if isinstance(function, list | tuple) and function and all(map(callable, function)):
        members = tuple(function)
        function = lambda *arguments: [member(*arguments) for member in members]
    if not callable(function):
        raise TypeError(f"{kind} must be a JAX function, but is {function!r:.60}")
    if kind == "kernel":
        snapshot(found := Basis(kind, np.ones((1, n)), function), n, kind)
        return found
    size = jax.eval_shape(snapshot(lambda x: vector_of(function(x)), n, kind), np.zeros(n)).size
    return Basis(kind, np.arange(read_count(size, "the basis's size", MOST_FUNCTIONS)), function)
