"""Expansion of named sets into the variables they stand for.

Names are defined by variables and by other names, in chains as long as a scan. Expanding from the
variables costs too much for a running sum, and expanding from the outputs costs too much for one
variable carried through every step. So small sets go the first way and the rest the second.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from nlpfilter.derivatives.sparsity.errors import require_room

_PRODUCT_BLOCK = 2**24


def incidence(indptr: np.ndarray, indices: np.ndarray, width: int) -> sparse.csr_array:
    """The boolean matrix with these compressed rows."""
    if len(indices) < 2**31:
        indptr, indices = indptr.astype(np.int32, copy=False), indices.astype(np.int32, copy=False)
    entries = np.ones(len(indices), bool)
    return sparse.csr_array((entries, indices, indptr), shape=(len(indptr) - 1, width))


def expand(
    outputs: sparse.csr_array, definitions: sparse.csr_array, limit_bytes: int
) -> sparse.csr_array:
    """The variables behind each output. Columns are the variables, then one for each name."""
    n = outputs.shape[1] - definitions.shape[0]
    direct, named = outputs[:, :n], outputs[:, n:]
    if not named.nnz:
        return direct
    links = definitions[:, n:]
    used = _used_names(named, links)
    named, links, variables = named[:, used], links[used][:, used], definitions[used][:, :n]
    cap = 8
    while True:
        sets = _capped_sets(variables, links, cap)
        large = np.diff(sets.indptr) > cap
        budget = 4 * cap * (len(used) + named.shape[0])
        reached = _reached_names(named, _keep_rows(links, large), budget)
        if reached is not None:
            return direct + _guarded_product(reached, sets + variables, limit_bytes)
        cap *= 4
        require_room(cap * int(large.sum()) // 4, limit_bytes)


def _used_names(named: sparse.csr_array, links: sparse.csr_array) -> np.ndarray:
    if not links.nnz:
        return np.unique(named.indices)
    from scipy.sparse.csgraph import breadth_first_order

    root = links.shape[0]
    indices = np.concatenate([links.indices, np.unique(named.indices)])
    graph = incidence(np.append(links.indptr, len(indices)), indices, root + 1)
    return np.sort(breadth_first_order(graph, root, return_predecessors=False)[1:])


def _strides(links: sparse.csr_array) -> Iterator[sparse.csr_array]:
    """Powers of `links`, doubled while they stay sparse, to cross a chain in few steps."""
    budget = 64 * (links.nnz + links.shape[0])
    while True:
        yield links
        if np.diff(links.indptr)[links.indices].sum() <= budget:
            links = links @ links


def _capped_sets(
    variables: sparse.csr_array, links: sparse.csr_array, cap: int
) -> sparse.csr_array:
    """Each name's first cap + 1 variables, so a set of up to `cap` is complete."""
    sets = _first_entries(variables, cap + 1)
    for stride in _strides(links):
        grown = _first_entries(sets + stride @ sets, cap + 1)
        if np.array_equal(grown.indptr, sets.indptr) and (grown.indices == sets.indices).all():
            break
        sets = grown
    return sets


def _reached_names(
    named: sparse.csr_array, links: sparse.csr_array, budget: int
) -> sparse.csr_array | None:
    """Every name that each output leads to, or None if they outnumber `budget`."""
    budget += named.nnz
    for stride in _strides(links):
        if np.diff(stride.indptr)[named.indices].sum() > 16 * budget:
            return None
        grown = named + named @ stride
        if grown.nnz == named.nnz:
            break
        if grown.nnz > budget:
            return None
        named = grown
    return named


def _first_entries(matrix: sparse.csr_array, count: int) -> sparse.csr_array:
    matrix.sort_indices()
    sizes = np.diff(matrix.indptr)
    rank = np.arange(matrix.nnz, dtype=np.int32) - np.repeat(matrix.indptr[:-1], sizes)
    indptr = np.append(0, np.minimum(sizes, count).cumsum())
    return incidence(indptr, matrix.indices[rank < count], matrix.shape[1])


def _keep_rows(matrix: sparse.csr_array, keep: np.ndarray) -> sparse.csr_array:
    sizes = np.diff(matrix.indptr)
    indptr = np.append(0, (sizes * keep).cumsum())
    return incidence(indptr, matrix.indices[np.repeat(keep, sizes)], matrix.shape[1])


def _guarded_product(
    left: sparse.csr_array, right: sparse.csr_array, limit_bytes: int
) -> sparse.csr_array:
    """left @ right, refused as soon as it is known not to fit."""
    sizes = np.diff(right.indptr).astype(np.int64)[left.indices]
    weighted = sparse.csr_array((sizes, left.indices, left.indptr), shape=left.shape)
    at_most = weighted.sum(axis=1).cumsum()
    require_room(int(weighted.max(axis=1).sum()), limit_bytes)
    cuts = np.flatnonzero(np.diff(at_most // _PRODUCT_BLOCK)) + 1
    blocks, entries = [], 0
    for start, stop in zip([0, *cuts], [*cuts, left.shape[0]], strict=True):
        blocks.append(left[start:stop] @ right)
        entries += blocks[-1].nnz
        require_room(entries, limit_bytes)
    return sparse.vstack(blocks, format="csr")
