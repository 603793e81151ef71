"""Seeded KKT matrices, and every linear solver behind one calling convention."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.linalg.interface import Kkt, Pattern
from nlpfilter.linalg.sparse.solver import Analysis, sparse_solver

N, M = 14, 8


def pattern_of(mask):
    rows, columns = np.nonzero(mask)
    return Pattern(rows.astype(np.int32), columns.astype(np.int32), mask.shape)


def _masks():
    """One pattern for all cases, so that each solver compiles once."""
    rng = np.random.default_rng(0)
    jacobian = (rng.random((M, N)) < 0.2) | np.eye(M, N, dtype=bool)
    jacobian[0] = jacobian[:, -1] = True
    jacobian[2] |= jacobian[1]
    hessian = np.tril(rng.random((N, N)) < 0.15) | np.eye(N, dtype=bool)
    hessian[3, 3] = False
    return jacobian, hessian


JACOBIAN_MASK, HESSIAN_MASK = _masks()


def whole(matrix):
    hessian, diagonal, jacobian, row_diagonal = matrix
    return np.block([[hessian + np.diag(diagonal), jacobian.T], [jacobian, -np.diag(row_diagonal)]])


def convex(rng):
    jacobian = JACOBIAN_MASK * rng.normal(size=(M, N)) + 3 * np.eye(M, N)
    lower = HESSIAN_MASK * rng.normal(size=(N, N))
    hessian = lower + np.tril(lower, -1).T
    row_diagonal = np.where(np.arange(M) < 5, 0.0, rng.uniform(0.1, 2, M))
    return Kkt(hessian, abs(hessian).sum(axis=1) + 0.1, jacobian, row_diagonal)


def nonconvex(rng):
    return convex(rng)._replace(diagonal=np.full(N, rng.uniform(0, 3)))


def linear(rng):
    """No curvature in the variables that the equalities settle."""
    matrix = convex(rng)
    diagonal = np.where(np.arange(N) < 5, 0.0, matrix.diagonal)
    return matrix._replace(hessian=np.zeros((N, N)), diagonal=diagonal)


def near_solution(rng):
    """Active and inactive bounds and rows at the end of a solve, and one fixed variable."""
    hessian, diagonal, jacobian, _ = convex(rng)
    hessian = hessian + np.diag(diagonal * HESSIAN_MASK.diagonal())
    active = (np.arange(N) >= M) & (rng.random(N) < 0.6)
    diagonal = 10.0 ** (np.where(active, 1, -1) * rng.uniform(8, 20, N))
    hessian[10] = hessian[:, 10] = jacobian[:, 10] = 0.0
    diagonal[10] = 1.0
    row_diagonal = 10.0 ** (rng.choice([-1, 1], M) * rng.uniform(8, 20, M))
    return Kkt(hessian, diagonal, jacobian, np.where(np.arange(M) < 5, 0.0, row_diagonal))


def dependent_rows(rng):
    matrix = convex(rng)
    matrix.jacobian[2] = rng.normal() * matrix.jacobian[1]
    return matrix


def empty_row(rng):
    matrix = convex(rng)
    matrix.jacobian[4] = 0.0
    return matrix


def flat(rng):
    """More variables without curvature than the rows can settle."""
    return convex(rng)._replace(hessian=np.zeros((N, N)), diagonal=1.0 * (np.arange(N) > M))


def rescaled(matrix, units):
    """The same problem in other units, which has the same inertia."""
    x, y = units[:N], units[N:]
    hessian, diagonal, jacobian, row_diagonal = matrix
    return Kkt(
        hessian * np.outer(x, x), diagonal * x**2, jacobian * np.outer(y, x), row_diagonal * y**2
    )


def neighbour(matrix):
    """Four entries of the diagonal are larger, and the others differ too little to count."""
    sizes = abs(whole(matrix)).diagonal()
    changed = np.isin(np.arange(N + M), [1, 7, N + 2, N + 6])
    change = np.where(changed, sizes + 1.0, 1e-6 * sizes)
    return matrix._replace(
        diagonal=matrix.diagonal + change[:N], row_diagonal=matrix.row_diagonal + change[N:]
    )


class Outcome(NamedTuple):
    negative: int
    singular: bool
    path: int
    solution: np.ndarray
    second_solution: np.ndarray


class HeavyAnalysis(Analysis):
    """Sends a matrix of any size to the fronts."""

    has_heavy_fill = True

    def tries_fixed_order(self, traced):
        return False


def make_solver(engine, choice, jacobian_mask=JACOBIAN_MASK, hessian_mask=HESSIAN_MASK):
    """(dense Kkt, rhs, second rhs) -> Outcome, through a fresh solver on each call."""
    m, n = jacobian_mask.shape
    kind = HeavyAnalysis if choice.endswith(" by fronts") else Analysis
    analysis = kind(pattern_of(jacobian_mask), pattern_of(hessian_mask))
    choice = choice.removesuffix(" by fronts")

    def run(matrix, rhs, second_rhs):
        if choice == "dense":
            solver = DenseSolver(engine, n, m)
        elif choice == "product-form":
            solver = DenseSolver(engine, n, m, choice)
            solver.factor(neighbour(matrix), rhs)
        else:
            solver = sparse_solver(engine, analysis, choice)[1]
            hessian, jacobian = matrix.hessian[hessian_mask], matrix.jacobian[jacobian_mask]
            matrix = matrix._replace(hessian=hessian, jacobian=jacobian)
        factor, negative, singular, solution, path = solver.factor(matrix, rhs)
        return Outcome(negative, singular, path, solution, solver.solve(factor, second_rhs))

    return jax.jit(run) if engine.traced else run


@cache
def shared_solver(engine_name, choice):
    return make_solver({"eager": EAGER, "traced": TRACED}[engine_name], choice)
