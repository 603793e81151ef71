"""A program taken apart into its objective and its pieces of rows.

Each derivative then traces, compiles and runs only the parts that it needs, and a NaN in one part
cannot reach another.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.degree import HIGHER, degrees
from nlpfilter.jaxpr.equations import aval, joined_atoms, pruned, size_of
from nlpfilter.jaxpr.hoisting import evaluate
from nlpfilter.jaxpr.internals import Jaxpr, Var
from nlpfilter.jaxpr.invariants import given, invariants

Function = Callable[[Array], Array]


class Piece(NamedTuple):
    """Adjacent rows that the program computes as one array."""

    number: int
    start: int
    stop: int
    linear: bool


class Anatomy:
    """Where the parts lie in a jaxpr (x, *data) -> (f, c), and what is known of them."""

    def __init__(self, jaxpr: Jaxpr, plain: bool = False) -> None:
        """A `plain` jaxpr is neither analysed nor rewritten."""
        objective, rows = jaxpr.outvars
        makers = {} if plain else {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
        atoms = [atom for atom in joined_atoms(rows, makers) if atom.aval.size]
        self.jaxpr, self.plain, self._outputs = jaxpr, plain, [*atoms, objective]
        self.n, self.m = size_of(jaxpr.invars[0]), size_of(rows)
        unknown = [HIGHER] * len(self._outputs)
        *row_degrees, self.objective_degree = (
            unknown if plain else degrees(self._for(self._outputs))
        )
        self.degree = max([self.objective_degree, *row_degrees])
        ends = np.cumsum([0, *(atom.aval.size for atom in atoms)]).tolist()
        self.pieces = tuple(
            Piece(i, ends[i], ends[i + 1], degree <= 1) for i, degree in enumerate(row_degrees)
        )
        self.curved = tuple(piece for piece in self.pieces if not piece.linear)

    @cached_property
    def invariants(self) -> list[Var]:
        return [] if self.plain else invariants(self.jaxpr)

    def objective(self) -> Jaxpr:
        return self._for(self._outputs[-1:])

    def rows(self, pieces: Sequence[Piece]) -> Jaxpr:
        return self._for([self._outputs[piece.number] for piece in pieces])

    def _for(self, outputs: list[Any]) -> Jaxpr:
        return self.jaxpr.replace(outvars=outputs) if self.plain else pruned(self.jaxpr, outputs)


class Parts(NamedTuple):
    """The parts as functions of x alone."""

    anatomy: Anatomy
    constants: Sequence[Any]
    data: Sequence[Array]
    ready: Sequence[Array] = ()
    """The `invariants`, if they have been evaluated."""

    def invariants(self, x: Array) -> list[Array]:
        wanted: list[Any] = self.anatomy.invariants
        return self._run(pruned(self.anatomy.jaxpr, wanted), x) if wanted else []

    def values(self, x: Array) -> tuple[Scalar, Array]:
        f, c = self._run(self.anatomy.jaxpr, x)
        return f, c

    def objective(self, x: Array) -> Scalar:
        return self._run(self.anatomy.objective(), x)[0]

    def rows(self, pieces: Sequence[Piece]) -> Function:
        jaxpr = self.anatomy.rows(pieces)
        return lambda x: jnp.concatenate(self._run(jaxpr, x)) if pieces else jnp.zeros(0)

    def lagrangian(self, weight: Scalar | None, y: Array | None) -> Function:
        """weight * f + y . c, less its linear terms. None leaves out a term."""
        pieces = self.anatomy.curved

        def total(x: Array) -> Scalar:
            terms = []
            if weight is not None and self.anatomy.objective_degree > 1:
                terms.append(weight * self.objective(x))
            if y is not None and pieces:
                multipliers = jnp.concatenate([y[span] for span in _spans(pieces)])
                terms.append((multipliers * self.rows(pieces)(x)).sum())
            return sum(terms[1:], terms[0]) if terms else jnp.zeros(())

        return total

    def steps(self, jaxpr: Jaxpr, x: Array) -> list[Array]:
        """Every real array that a part computes, in order."""
        made = [var for equation in jaxpr.eqns for var in equation.outvars]
        real = [var for var in made if type(var) is Var and aval(var).dtype == np.float64]
        return self._run(jaxpr.replace(outvars=real), x)

    def _run(self, jaxpr: Jaxpr, x: Array) -> list[Array]:
        run = jax.core.eval_jaxpr if self.anatomy.plain else evaluate
        jaxpr = given(jaxpr, self.anatomy.invariants) if self.ready else jaxpr
        results = run(jaxpr, [*self.constants, *self.ready], x, *self.data)
        return [jnp.asarray(result) for result in results]


def _spans(pieces: Sequence[Piece]) -> list[slice]:
    """The rows of these pieces, in as few slices as will do."""
    spans: list[slice] = []
    for piece in pieces:
        start = spans.pop().start if spans and spans[-1].stop == piece.start else piece.start
        spans.append(slice(start, piece.stop))
    return spans
