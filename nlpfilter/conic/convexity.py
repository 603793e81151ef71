"""Whether a sparse symmetric matrix is positive semidefinite, and its root if so."""

import numpy as np
from scipy import sparse

from nlpfilter.conic.layout import analysis_of
from nlpfilter.linalg.interface import Pattern

SLACK = 1e-9
"""An eigenvalue may be this far below zero, with the diagonal scaled to 1."""
_SHIFT, _NEGLIGIBLE = 1e-13, 1e-11


def is_semidefinite(matrix: sparse.csr_array) -> bool:
    if not matrix.nnz:
        return True
    diagonal, sums = matrix.diagonal(), abs(matrix) @ np.ones(matrix.shape[0])
    if (sums <= 2 * diagonal).all():
        return True
    # Round-off leaves a product such as F'F with noise where its diagonal is as good as zero.
    diagonal = diagonal + _SHIFT * abs(diagonal).max()
    if (diagonal <= 0).any():
        return False
    lower, scales = sparse.tril(matrix, -1, format="csr").tocoo(), diagonal**-0.5
    elimination = analysis_of(Pattern(lower.row, lower.col, lower.shape)).elimination()
    pivots = np.full(len(scales), 1 + SLACK)
    values = np.concatenate([lower.data * scales[lower.row] * scales[lower.col], pivots, [0.0]])
    factors, negative = elimination.factor(values, pivots)
    return factors is not None and not negative


def root(matrix: sparse.csr_array) -> sparse.csr_array:
    """An F with F'F = the semidefinite matrix, and about as many rows as its rank."""
    import qdldl

    diagonal = matrix.diagonal()
    used = np.flatnonzero(diagonal > _SHIFT * diagonal.max(initial=0.0))
    scales = np.sqrt(diagonal[used])
    back = sparse.csr_array((scales, used, np.arange(len(used) + 1)), (len(used), len(diagonal)))
    if matrix.nnz <= len(used) or not len(used):
        return back
    ones, inverse = sparse.eye_array(len(used)), sparse.diags_array(1 / scales)
    unit = inverse @ matrix[used][:, used] @ inverse
    for shift in _SHIFT, 100 * _SHIFT, 2 * SLACK:
        lower, pivots, order = qdldl.Solver(sparse.csc_matrix(unit + shift * ones)).factors()
        if (pivots > 0).all():
            break
    factor = sparse.csr_array(sparse.diags_array(np.sqrt(np.maximum(pivots, 0))) @ (lower + ones).T)
    kept = abs(factor).max(axis=1).toarray().ravel() ** 2 > max(_NEGLIGIBLE, 10 * shift)
    return factor[np.flatnonzero(kept)] @ back[order]
