"""Where everything lies in the players' stacked conditions.

A player moves its own variables and the latent ones. Each such pair of a player and a variable is
a *seat*, and has one entry of that player's gradient of the Lagrangian. The derivatives are one
vector of *entries*: those of the seats' gradients by x, then those of the rows.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from nlpfilter.linalg.interface import Pattern


class Roles(NamedTuple):
    """Who owns what. The owner of a latent variable or of a shared row is `count`."""

    count: int  # type: ignore[assignment]
    owners: np.ndarray
    row_owners: np.ndarray
    stacked: np.ndarray
    """Each row's place in the stack."""
    is_latent: np.ndarray
    """Whether a row is its owner's copy of a latent one."""
    is_zero_sum: bool

    @property
    def latent(self) -> np.ndarray:
        return np.flatnonzero(self.owners == self.count)

    def moved_by(self, player: int) -> np.ndarray:
        return np.flatnonzero((self.owners == player) | (self.owners == self.count))

    def binding(self, player: int) -> np.ndarray:
        return np.flatnonzero((self.row_owners == player) | (self.row_owners == self.count))


class Block(NamedTuple):
    """A sparse matrix whose values are some of the entries."""

    pattern: Pattern
    places: np.ndarray

    @classmethod
    def of(cls, numbered: Any) -> "Block":
        """From a matrix that holds each entry's place, plus one."""
        matrix = sparse.csr_array(numbered).sorted_indices().tocoo()
        rows, columns = (index.astype(np.int32) for index in (matrix.row, matrix.col))
        height, width = map(int, matrix.shape)
        return cls(Pattern(rows, columns, (height, width)), matrix.data.astype(np.int64) - 1)


class Layout:
    def __init__(self, roles: Roles, hessian: Pattern, jacobian: Pattern) -> None:
        """`hessian` has a row for each seat, and `jacobian` for each of the stack's constraints."""
        self.roles, self.n, self.m = roles, len(roles.owners), len(roles.stacked)
        moved = [roles.moved_by(player) for player in range(roles.count)]
        self.seat_variables = np.concatenate(moved)
        self.seat_owners = np.repeat(np.arange(roles.count), [*map(len, moved)])
        self.is_own_seat = roles.owners[self.seat_variables] < roles.count
        # A latent variable stands for itself by its first seat, and a latent row by its first copy.
        self.first_seats = np.unique(self.seat_variables, return_index=True)[1]
        distinct = roles.stacked - roles.count
        self.first_rows = np.unique(distinct, return_index=True)[1]
        self.entry_columns = np.concatenate([hessian.columns, jacobian.columns])
        self.entry_rows = np.concatenate(
            [self.seat_variables[hessian.rows], self.n + self.first_rows[jacobian.rows]]
        )
        """The variable of each entry's seat, or n plus its row."""

        self._hessian = _numbered(hessian, 0)
        self._jacobian = _numbered(jacobian, len(hessian.rows))[distinct]
        self.hessian, self.jacobian = Block.of(self._hessian), Block.of(self._jacobian)

        curvatures, slopes, seen = [], [], []
        for player, variables in enumerate(moved):
            curvatures.append(self._hessian[self.seat_owners == player][:, variables])
            own = self._jacobian[rows := roles.binding(player)][:, variables]
            slopes.append(own[touched := np.diff(own.indptr) > 0])
            seen.append(rows[touched])
        self.own_hessians = Block.of(sparse.tril(sparse.block_diag(curvatures)))
        self.own_jacobians = Block.of(sparse.block_diag(slopes))
        """The players' own problems, side by side. A *view* is a row as one player sees it."""
        self.view_rows = np.concatenate(seen)
        self.view_owners = np.repeat(np.arange(roles.count), [*map(len, seen)])
        (views, seats, _), places = self.own_jacobians
        shape = len(self.seat_variables), self.m
        self._pulls = sparse.csr_array((places + 1, (seats, self.view_rows[views])), shape)
        self.pulls = Block.of(self._pulls)
        """The derivatives of the seats' gradients by the multipliers."""
        self.equations = self._paired_equations()
        """For each of x and then y, its equation: a seat, or the number of seats plus a row."""

    @cached_property
    def newton(self) -> Block:
        """The derivatives of the `equations` by x and y."""
        whole = sparse.block_array([[self._hessian, self._pulls], [self._jacobian, None]])
        return Block.of(whole.tocsr()[self.equations])

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether one Lagrangian serves both: a zero-sum game in which no row binds the other."""
        roles, (rows, columns, _) = self.roles, self.jacobian.pattern
        is_private = roles.row_owners[rows] == roles.owners[columns]
        is_shared = roles.row_owners == roles.count
        return (
            roles.is_zero_sum and (is_private | roles.is_latent[rows]).all() and not any(is_shared)
        )

    def symmetric_blocks(self) -> tuple[Block, Block]:
        """The Hessian's lower triangle, up to the players' signs, and the Jacobian."""
        triangle = sparse.tril(self._hessian[self.first_seats])
        return Block.of(triangle), Block.of(self._jacobian[self.first_rows])

    def overview(self) -> tuple[Pattern, Pattern]:
        """The rows' pattern, and a triangle that covers every player's second derivatives."""
        seats, columns, _ = self.hessian.pattern
        pairs = np.sort([self.seat_variables[seats], columns], axis=0)[::-1]
        union = sparse.csr_array((np.ones(len(seats)), tuple(pairs)), (self.n, self.n))
        return self.jacobian.pattern, Block.of(union).pattern

    def _paired_equations(self) -> np.ndarray:
        """A latent variable gets a row that determines it, and that row's multipliers its seats."""
        roles, seats, latent = self.roles, len(self.seat_variables), self.roles.latent
        equations = np.concatenate([self.first_seats, seats + np.arange(self.m)])
        if not len(latent):
            return equations
        copies = lambda player: np.flatnonzero(roles.is_latent & (roles.row_owners == player))
        block = self._jacobian[copies(0)][:, latent]
        partners = np.arange(len(latent))
        if not block.diagonal().all():
            partners = maximum_bipartite_matching(block, perm_type="column")
        if (partners < 0).any():
            raise Undetermined(latent[np.setdiff1d(np.arange(len(latent)), partners)[0]])
        equations[latent[partners]] = seats + copies(0)
        for player in range(roles.count):
            own = np.flatnonzero((self.seat_owners == player) & ~self.is_own_seat)
            equations[self.n + copies(player)] = own[partners]
        return equations


class Undetermined(Exception):
    """No latent row is left for the latent variable with this index."""


def _numbered(pattern: Pattern, first: int) -> Any:
    places = first + 1 + np.arange(len(pattern.rows))
    return sparse.csr_array((places, pattern[:2]), pattern.shape)
