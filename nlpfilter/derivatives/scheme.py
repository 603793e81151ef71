"""How a problem's derivatives are evaluated: what once for each solve, and what at each point."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from nlpfilter.derivatives.modes import Modes
from nlpfilter.derivatives.parts import Anatomy, Function, Parts, Piece
from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.jaxpr.equations import largest_array
from nlpfilter.linalg.interface import Layout, LinearSolver, Pattern
from nlpfilter.options import Options

_WORTH_KEEPING = 256
"""Fewer constant entries than this cost less to compute again than to keep and merge."""


class Differentiator(Protocol):
    """Gives one matrix, as its layout stores it. It is hashable; its index arrays lie apart."""

    def __hash__(self) -> int: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __call__(self, modes: Modes, arrays: Any, function: Function, x: Array, /) -> Array: ...


class Rows(NamedTuple):
    """Some pieces of c, and how their Jacobian is found."""

    pieces: tuple[Piece, ...]
    jacobian: Differentiator


class Arrays(NamedTuple):
    """The index arrays of a scheme's differentiators."""

    varying: Any
    linear: Any
    hessian: Any


class Scheme(NamedTuple):
    """Hashable, so that problems of one structure share their executables."""

    modes: Modes
    varying: Rows
    linear: Rows
    """The rows whose Jacobian is kept."""
    runs: tuple[tuple[bool, int, int], ...]
    """The Jacobian as slices: whether each is from the kept part, its start and its stop."""
    hessian: Differentiator | None
    keeps_hessian: bool
    """Whether the objective's Hessian is kept."""

    def constants(self, parts: Parts, arrays: Arrays, x: Array) -> tuple[Array, Array]:
        """The kept Jacobian, and the kept Hessian."""
        pieces, jacobian = self.linear
        hessian = jnp.zeros(0)
        if self.hessian is not None and self.keeps_hessian:
            hessian = self.hessian(self.modes, arrays.hessian, parts.objective, x)
        return jacobian(self.modes, arrays.linear, parts.rows(pieces), x), hessian

    def gradients(self, parts: Parts, arrays: Arrays, x: Array) -> tuple[Array, Array]:
        """The objective's gradient, and the Jacobian that is not kept."""
        pieces, jacobian = self.varying
        gradient = self.modes.gradient(parts.objective)(x)
        return gradient, jacobian(self.modes, arrays.varying, parts.rows(pieces), x)

    def curvature(self, parts: Parts, arrays: Arrays, x: Array, weight: Scalar, y: Array) -> Array:
        """The Lagrangian's Hessian, less what is kept."""
        assert self.hessian is not None
        lagrangian = parts.lagrangian(None if self.keeps_hessian else weight, y)
        return self.hessian(self.modes, arrays.hessian, lagrangian, x)

    def merge(self, xp: Any, varying: Array, kept: Array) -> Array:
        """The whole Jacobian."""
        if not (self.linear.pieces and self.varying.pieces):
            return kept if self.linear.pieces else varying
        return xp.concatenate([(kept if k else varying)[a:b] for k, a, b in self.runs])


class Storage(NamedTuple):
    """A way to evaluate and to store the matrices, with the linear algebra that suits it."""

    scheme: Scheme
    arrays: Arrays
    patterns: Callable[[], tuple[Pattern, Pattern]]
    linear_algebra: Callable[[Engine, Options], tuple[Layout, LinearSolver]]


def make_scheme(
    anatomy: Anatomy,
    modes: Modes,
    lengths: Sequence[int],
    entries: Sequence[int],
    plan_jacobian: Callable[[tuple[Piece, ...]], tuple[Differentiator, Any]],
    hessian: tuple[Differentiator | None, Any],
) -> tuple[Scheme, Arrays]:
    """Each piece has `entries` in the Jacobian, and `lengths` along its first stored axis."""
    linear = tuple(piece for piece in anatomy.pieces if piece.linear)
    if sum(entries[piece.number] for piece in linear) < _WORTH_KEEPING:
        linear = ()
    varying = anatomy.curved if linear else anatomy.pieces
    runs: list[tuple[bool, int, int]] = []
    ends = {False: 0, True: 0}
    for piece, length in zip(anatomy.pieces, lengths, strict=True):
        kept = bool(linear) and piece.linear
        start = runs.pop()[1] if runs and runs[-1][0] == kept else ends[kept]
        ends[kept] += length
        runs.append((kept, start, ends[kept]))
    jacobians, arrays = zip(plan_jacobian(varying), plan_jacobian(linear), hessian, strict=True)
    scheme = Scheme(
        modes, Rows(varying, jacobians[0]), Rows(linear, jacobians[1]), tuple(runs), hessian[0],
        hessian[0] is not None and _keeps_hessian(anatomy),
    )  # fmt: skip
    return scheme, Arrays(*arrays)


def _keeps_hessian(anatomy: Anatomy) -> bool:
    """Beside curved rows, keeping pays only for an objective that works on more than x itself."""
    if anatomy.objective_degree > 2 or not anatomy.curved:
        return anatomy.objective_degree <= 2
    n = anatomy.n
    return largest_array(anatomy.objective()) > max(2 * n, _WORTH_KEEPING)
