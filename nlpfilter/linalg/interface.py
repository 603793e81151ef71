"""The one interface between the method and its linear algebra."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar


class Pattern(NamedTuple):
    """The positions of a sparse matrix's values: int32, without repeats, sorted by row then column.

    A Hessian's pattern holds its lower triangle alone.
    """

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]


class Kkt(NamedTuple):
    """The symmetric matrix [[H + diag(diagonal), J'], [J, -diag(row_diagonal)]].

    Both diagonals are nonnegative and may span forty orders of magnitude.
    """

    hessian: Any
    diagonal: Array
    jacobian: Array
    row_diagonal: Array


class Layout(Protocol):
    """How a model stores its m x n Jacobian and its n x n Hessian.

    A Jacobian is one array that holds its entries, so `abs` and `isfinite` apply to it.
    """

    n: int
    m: int

    @property
    def jacobian_shape(self) -> tuple[int, ...]: ...

    def jacobian_times(self, jacobian: Array, vector: Array) -> Array: ...

    def transpose_times(self, jacobian: Array, vector: Array) -> Array: ...

    def hessian_times(self, hessian: Any, vector: Array) -> Array: ...

    def scale_rows(self, jacobian: Array, weights: Array) -> Array: ...

    def row_norms(self, jacobian: Array) -> Array:
        """The largest magnitude in each row."""

    def keep_columns(self, jacobian: Array, free: Array) -> Array:
        """Zero the columns where `free` is false, even if they hold NaN."""

    def keep_variables(self, hessian: Any, free: Array) -> Any:
        """Zero the rows and columns where `free` is false, even if they hold NaN."""

    def zero_hessian(self) -> Any: ...


class Path(IntEnum):
    """Which factorization gave a step."""

    NONE = 0
    DENSE = 1
    FIXED_ORDER = 2
    PIVOTING = 3
    STAGES = 4
    PRODUCT_FORM = 5


class Factorization(NamedTuple):
    """A factored KKT matrix, its inertia, and the solution for one right-hand side."""

    factor: Any
    """What `solve` needs. On the traced engine, a pytree of fixed shapes."""
    negative: Scalar
    """The number of negative eigenvalues (int64). A step needs exactly m."""
    singular: Flag
    """A pivot is zero or not finite, or the solve failed its residual test."""
    solution: Array
    """Refined; for a large matrix, maybe to only five digits. Unsolved if the inertia is wrong."""
    path: Scalar
    """A `Path`, as an int64."""


class LinearSolver(Protocol):
    """A solver serves one solve. Only its latest factor need stay valid."""

    def factor(self, matrix: Kkt, rhs: Array) -> Factorization:
        """Factor, and solve once: that solve's residual is the test of the factors."""

    def solve(self, factor: Any, rhs: Array) -> Array:
        """Solve again, with iterative refinement. Vectors hold n entries, then m."""
