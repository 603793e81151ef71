"""The two matrices of a game: Newton's, and the players' own KKT matrices side by side."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.engine import Array, Engine, Flag
from nlpfilter.games.layout import Block, Layout
from nlpfilter.linalg.choice import Request, prefers_dense
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.linalg.interface import Factorization, Kkt, Pattern
from nlpfilter.linalg.lu import Lu, Solved
from nlpfilter.linalg.sparse.products import products, take
from nlpfilter.linalg.sparse.solver import Analysis, sparse_solver


class _Symmetric:
    """KKT matrices of one pattern, given by their sparse values, for the shared LDL' solvers."""

    def __init__(self, hessian: Block, jacobian: Block) -> None:
        self.hessian, self.jacobian = hessian, jacobian
        self._analysis = Analysis(jacobian.pattern, hessian.pattern)

    def solver(self, engine: Engine, request: Request) -> tuple[Callable[..., Factorization], Any]:
        """The `factor` and the `solve` of a `LinearSolver`."""
        hessian, jacobian = self.hessian.pattern, self.jacobian.pattern
        m, n = jacobian.shape
        if not prefers_dense(request, n + m, len(hessian.rows) + len(jacobian.rows)):
            solver = sparse_solver(engine, self._analysis, request.linear_solver)[1]
            return solver.factor, solver.solve
        dense, triangle, slopes = DenseSolver(engine, n, m), _places(hessian), _places(jacobian)
        whole = np.minimum(triangle, triangle.T)
        spread = lambda values, places: take(engine.xp.concatenate([values, np.zeros(1)]), places)

        def factor(matrix: Kkt, rhs: Array) -> Factorization:
            hessian, jacobian = spread(matrix.hessian, whole), spread(matrix.jacobian, slopes)
            return dense.factor(matrix._replace(hessian=hessian, jacobian=jacobian), rhs)

        return factor, dense.solve


def _places(pattern: Pattern) -> np.ndarray:
    """Of each element among the values; one past their end for a zero."""
    places = np.full(pattern.shape, len(pattern.rows), np.int32)
    places[pattern.rows, pattern.columns] = np.arange(len(pattern.rows))
    return places


class Matrices:
    """What follows from a game's patterns alone."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.own = _Symmetric(layout.own_hessians, layout.own_jacobians)
        self._signs = np.repeat([1.0, -1.0], [layout.n, layout.m])

    @cached_property
    def lu(self) -> Lu:
        return Lu(*self.layout.newton.pattern[:2], self._signs)

    @cached_property
    def transposed_lu(self) -> Lu:
        rows, columns, _ = self.layout.newton.pattern
        return Lu(columns, rows, self._signs)

    @cached_property
    def saddle(self) -> _Symmetric:
        return _Symmetric(*self.layout.symmetric_blocks())


class Algebra:
    """The linear algebra of one solve. A matrix is given by the entries and a diagonal."""

    def __init__(self, engine: Engine, matrices: Matrices, request: Request) -> None:
        self._engine, self._matrices, self._request = engine, matrices, request
        self.layout = layout = matrices.layout
        owners = layout.seat_owners.astype(np.int32)
        seats = np.arange(len(owners), dtype=np.int32)
        by_player = Pattern(owners, seats, (layout.roles.count, len(seats)))
        self.by_player = products(engine.traced, by_player).row_maxima
        """For each player, the largest of these numbers of its seats."""
        self._products = {
            id(block): products(engine.traced, block.pattern)
            for block in (layout.hessian, layout.jacobian, layout.pulls)
        }

    def times(self, block: Block, entries: Array, vector: Array) -> Array:
        return self._products[id(block)].times(take(entries, block.places), vector)

    def transpose_times(self, block: Block, entries: Array, vector: Array) -> Array:
        return self._products[id(block)].transpose_times(take(entries, block.places), vector)

    def row_norms(self, block: Block, entries: Array) -> Array:
        return self._products[id(block)].row_maxima(abs(take(entries, block.places)))

    def without(self, entries: Array, held: Array) -> Array:
        """With zeros for the variables and rows that are `held`, even in place of NaN."""
        dropped = take(held, self.layout.entry_rows) | take(held, self.layout.entry_columns)
        return self._engine.xp.where(dropped, 0.0, entries)

    def paired(self, of_seats: Array, of_rows: Array) -> Array:
        """In the order of Newton's equations."""
        return take(self._engine.xp.concatenate([of_seats, of_rows]), self.layout.equations)

    def newton(self, entries: Array, diagonal: Array, rhs: Array) -> Solved:
        solve = self._by_ldl if self.layout.is_symmetric else self.by_lu
        return solve(entries, diagonal, rhs)

    def by_lu(
        self, entries: Array, diagonal: Array, rhs: Array, transposed: bool = False
    ) -> Solved:
        lu = self._matrices.transposed_lu if transposed else self._matrices.lu
        values = take(entries, self.layout.newton.places)
        return lu.solve(self._engine, self._request, values, diagonal, rhs)

    def inertia(
        self, entries: Array, diagonal: Array, row_diagonal: Array, tested: Array
    ) -> tuple[Flag, Flag]:
        """Whether each `tested` player's problem is strictly convex, and whether that is in doubt.

        The diagonals have an element for each seat and for each view.
        """
        xp, layout, own = self._engine.xp, self.layout, self._matrices.own
        seats, views = take(tested, layout.seat_owners), take(tested, layout.view_owners)
        values = lambda block, kept: xp.where(
            take(kept, block.pattern.rows), take(entries, block.places), 0.0
        )
        matrix = Kkt(
            values(own.hessian, seats),
            xp.where(seats, diagonal, 1.0),
            values(own.jacobian, views),
            xp.where(views, row_diagonal, 1.0),
        )
        found = self._own_solver[0](matrix, xp.zeros(len(seats) + len(views)))
        in_doubt = found.singular | (found.negative < len(views))
        return (found.negative == len(views)) & ~found.singular, in_doubt

    def _by_ldl(self, entries: Array, diagonal: Array, rhs: Array) -> Solved:
        """The second player's equations and multipliers are negated, which makes them the first's.

        So are its latent multipliers, which therefore need no unknowns of their own.
        """
        layout, saddle, n = self.layout, self._matrices.saddle, self.layout.n
        roles, rows, (factor, solve) = layout.roles, layout.first_rows, self._saddle_solver
        signs = np.where(np.concatenate([roles.owners, roles.row_owners]) == 1, -1.0, 1.0)
        matrix = Kkt(
            take(entries, saddle.hessian.places) * signs[saddle.hessian.pattern.rows],
            (signs * diagonal)[:n],
            take(entries, saddle.jacobian.places),
            -take(signs * diagonal, n + rows),
        )
        equations = np.concatenate([layout.first_seats, len(layout.seat_variables) + rows])
        order = np.argsort(layout.equations)
        rhs = take(rhs, order[np.searchsorted(layout.equations[order], equations)])
        rhs = rhs * np.concatenate([signs[:n], np.ones(len(rows))])
        # `factor` solves only at a minimum's inertia.
        found = factor(matrix, self._engine.xp.zeros(len(rhs)))
        places = np.concatenate([np.arange(n), n + roles.stacked - roles.count])
        solution = take(solve(found.factor, rhs), places) * np.append(np.ones(n), signs[n:])
        return Solved(solution, found.singular, found.path)

    @cached_property
    def _own_solver(self) -> tuple[Callable[..., Factorization], Any]:
        return self._matrices.own.solver(self._engine, self._request)

    @cached_property
    def _saddle_solver(self) -> tuple[Callable[..., Factorization], Any]:
        return self._matrices.saddle.solver(self._engine, self._request)
