"""The order by minimum degree, and the eliminations that are built on a given order."""

import jax
import numpy as np
import pytest
from scipy import sparse

from nlpfilter.linalg.interface import Pattern
from nlpfilter.linalg.sparse import by_rows, minimum_degree
from nlpfilter.linalg.sparse.analysis import Analysis, NativeAnalysis
from nlpfilter.linalg.sparse.leaves import LeavesFirst
from nlpfilter.linalg.sparse.loops import LoopElimination


def below_diagonal(seed):
    """Random graphs, some with twins, and some with a node that meets all."""
    random, size = np.random.default_rng(seed), 1 + 7 * seed
    graph = sparse.random_array((size, size), density=min(1, (1 + seed % 3) / size), rng=random)
    graph = sparse.lil_array(sparse.kron(graph, np.ones((1 + seed % 2,) * 2)))
    graph[-1, : -1 if seed % 5 == 0 else 0] = 1.0
    return sparse.tril(graph + graph.T, -1, format="csr").tocoo()


def analysis_of(below, kind=NativeAnalysis):
    rows, columns, none = (np.asarray(each, np.int32) for each in (*below[:2], ()))
    return kind(Pattern(none, none, (0, below.shape[0])), Pattern(rows, columns, below.shape))


def system(seed):
    lower = below_diagonal(seed)
    whole = (lower + lower.T).toarray()
    diagonal = (1 + whole.sum(axis=0)) * np.resize([1, -1], len(whole))
    values, rhs = np.r_[lower.data, diagonal, 0], np.arange(len(whole)) + 1.0
    solution = np.linalg.solve(whole + np.diag(diagonal), rhs)
    return Pattern(lower.row, lower.col, lower.shape), values, diagonal, rhs, solution


@pytest.mark.parametrize("seed", range(31))
def test_the_order_fills_as_little_as_a_librarys_and_its_rows_solve(seed):
    below, values, diagonal, rhs, expected = system(seed)
    rows, peer = analysis_of(below).rows, analysis_of(below, Analysis).rows
    assert sorted(rows.order) == [*range(len(rhs))]
    assert len(rows.column_rows) <= 1.2 * len(peer.column_rows)
    numbers, negative, solution = by_rows.Numbers.blank(rows), np.zeros(1, int), np.empty(len(rhs))
    by_rows.NATIVE[by_rows.factor](rows, numbers, values, diagonal, negative)
    by_rows.NATIVE[by_rows.solve](rows, numbers, rhs, solution)
    np.testing.assert_allclose(solution, expected)


def test_as_python_it_gives_the_same_order_and_keeps_within_its_arrays(monkeypatch):
    wholes = [analysis_of(system(seed)[0]).assembly.whole for seed in (0, 5, 8, 15)]
    orders = [minimum_degree.order_by_degree(whole).order for whole in wholes]
    plain = minimum_degree.eliminate, minimum_degree.line_up, minimum_degree.count_fill
    monkeypatch.setattr(minimum_degree, "NATIVE", {each: each for each in plain})
    for whole, order in zip(wholes, orders, strict=True):
        np.testing.assert_array_equal(minimum_degree.order_by_degree(whole).order, order)


@pytest.mark.parametrize("seed", [0, 6])
def test_leaves_come_first(seed):
    below, values, diagonal, rhs, expected = system(seed)
    elimination = LeavesFirst(below, lambda rest: LoopElimination(analysis_of(rest).schedule))

    def solve(values, diagonal, rhs):
        factors, negative = elimination.factor(values, diagonal)
        return elimination.solve(factors, rhs), negative

    solution, negative = jax.jit(solve)(values, diagonal, rhs)
    np.testing.assert_allclose(solution, expected)
    assert negative == len(rhs) // 2
