"""What exported C has in place of pivoting by a library: our dense factorization, or nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.jaxpr.lazy import jax, jnp
from nlpfilter.linalg.dense.solver import factor_whole_traced
from nlpfilter.linalg.sparse.assembly import Assembly

_LARGEST_BACKUP = 100
"""A second resort with more rows than this would take most of the memory and the worst time."""


class StandIn:
    """It has the signatures of `HostPivoting`'s callbacks, and so factors anew for each solve.

    As the backup of other factors for a large matrix, it only reports a singular one. The method
    then shifts the rows and the Hessian until the matrix is quasi-definite, and needs no pivoting.
    """

    def __init__(
        self, assembly: Callable[[], Assembly], values: Callable[[Any], Array], is_backup: bool
    ) -> None:
        self._assembly, self._values, self._is_backup = assembly, values, is_backup
        self._shared = jax.jit(self._factor)

    def factor(self, matrix: Any, rhs: Array) -> tuple[Scalar, Scalar, Flag, Array]:
        negative, singular, solution = self._shared(matrix, rhs)
        return np.int32(0), negative, singular, solution

    def solve(self, matrix: Any, _effort: Scalar, rhs: Array) -> Array:
        return self._shared(matrix, rhs)[-1]

    def _factor(self, matrix: Any, rhs: Array) -> tuple[Scalar, Flag, Array]:
        assembly = self._assembly()
        if self._is_backup and assembly.size > _LARGEST_BACKUP:
            return np.int32(assembly.m), np.True_, jnp.zeros_like(rhs)
        rows, columns, shape = assembly.whole
        whole = jnp.zeros(shape).at[rows, columns].set(self._values(matrix)[assembly.places])
        found = factor_whole_traced(whole, assembly.m, rhs)
        return found.negative.astype(np.int32), found.singular, found.solution
