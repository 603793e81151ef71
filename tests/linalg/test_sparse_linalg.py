"""Sparse storage, the eliminations, and the choice between the paths."""

import re

import jax
import jax.numpy as jnp
import kkt_cases as cases
import numpy as np
import pytest
import scipy.sparse as sp
from kkt_cases import M, N, pattern_of

from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.choice import Request, prefers_dense
from nlpfilter.linalg.dense.solver import DenseLayout
from nlpfilter.linalg.interface import Kkt, Path, Pattern
from nlpfilter.linalg.kernel import kernel
from nlpfilter.linalg.sparse import analysis as analysis_module
from nlpfilter.linalg.sparse import loops, symbolic
from nlpfilter.linalg.sparse.fixed_order import FixedOrder
from nlpfilter.linalg.sparse.layout import SparseLayout
from nlpfilter.linalg.sparse.schedule import make_schedule
from nlpfilter.linalg.sparse.solver import Analysis, sparse_solver
from nlpfilter.linalg.sparse.symbolic import Structure, count_updates, updates_in_band
from nlpfilter.native.routine import Routine

ENGINES = pytest.mark.parametrize("engine", [EAGER, TRACED], ids=["eager", "traced"])


def chain(states, stages):
    """Linear dynamics with dense blocks and a unit Hessian: the analysis, and the matrix."""
    rng = np.random.default_rng(0)
    step = np.linalg.qr(rng.normal(size=(states + 1, states + 1)))[0][:states]
    following = sp.kron(sp.eye(stages, stages + 1, 1), np.eye(states, states + 1))
    jacobian = (sp.kron(sp.eye(stages, stages + 1), step) - following).toarray()
    m, n = jacobian.shape
    analysis = Analysis(pattern_of(jacobian), pattern_of(np.eye(n)))
    return analysis, Kkt(np.eye(n), np.zeros(n), jacobian, np.zeros(m))


def values_of(analysis, matrix):
    jacobian = matrix.jacobian[analysis.jacobian_pattern[:2]]
    return matrix._replace(hessian=matrix.hessian[analysis.hessian_pattern[:2]], jacobian=jacobian)


@ENGINES
@pytest.mark.parametrize(("n", "m", "density"), [(9, 6, 0.25), (4, 0, 0.5), (3, 2, 0.0)])
def test_layout_agrees_with_the_dense_one(engine, n, m, density):
    rng = np.random.default_rng(1)
    jacobian = rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    lower = np.tril(rng.normal(size=(n, n)) * (rng.random((n, n)) < density))
    x, y, free = rng.normal(size=n), rng.normal(size=m), np.arange(n) != 1

    def everything(layout, jacobian, hessian):
        return (
            layout.jacobian_times(layout.scale_rows(jacobian, y), x),
            layout.transpose_times(layout.keep_columns(jacobian, free), y),
            layout.hessian_times(layout.keep_variables(hessian, free), x),
            layout.hessian_times(layout.zero_hessian(), x),
            layout.row_norms(jacobian),
        )

    layout = SparseLayout(engine, pattern_of(jacobian), pattern_of(lower))
    run = lambda *values: everything(layout, *values)
    found = (jax.jit(run) if engine.traced else run)(jacobian[jacobian != 0], lower[lower != 0])
    expected = everything(DenseLayout(EAGER, n, m), jacobian, lower + np.tril(lower, -1).T)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-14)


def test_a_vector_of_the_wrong_length_is_refused():
    layout = SparseLayout(EAGER, pattern_of(np.eye(2, 3)), pattern_of(np.eye(3)))
    with pytest.raises(ValueError, match="vector of length 3"):
        layout.jacobian_times(np.ones(2), np.ones(2))


@pytest.mark.parametrize("tile_size", [1, loops.TILE])
def test_loops_factor_an_indefinite_matrix_without_copying_their_buffers(tile_size):
    analysis, matrix = chain(states=3, stages=9)
    assembly, rng = analysis.assembly, np.random.default_rng(2)
    matrix = matrix._replace(
        diagonal=rng.choice([-9.0, 9.0], assembly.n), row_diagonal=np.full(assembly.m, 7.0)
    )
    structure = Structure(assembly.whole, rng.permutation(assembly.size), tile_size)
    elimination = loops.LoopElimination(make_schedule(assembly, structure))

    def run(matrix, rhs):
        assembled = assembly.measure(TRACED, assembly.values(TRACED, matrix))
        factors, negative = elimination.factor(assembled.values, assembled.diagonal)
        return elimination.solve(factors, rhs), negative, assembled.scales

    arguments = values_of(analysis, matrix), rng.normal(size=assembly.size)
    compiled = jax.jit(run).lower(*arguments).compile()
    solution, negative, _ = compiled(*arguments)
    whole = cases.whole(matrix)
    np.testing.assert_allclose(solution, np.linalg.solve(whole, arguments[1]), atol=1e-13)
    assert negative == np.sum(np.linalg.eigvalsh(whole) < 0)

    # A copy in each turn of a loop would make the time grow with the square of the size.
    assert "xla_cpu_small_call" in compiled.as_text()
    bodies = re.findall(r"^%\S*region.*?^}", compiled.as_text(), re.MULTILINE | re.DOTALL)
    copied = re.findall(r"= f64\[(\d+)\S* copy\(", "".join(bodies))
    assert bodies
    assert all(int(length) <= loops.TILE for length in copied)


def _scattered(rng, size):
    return rng.random((size, size)) < rng.choice([0.01, 0.3], (size, 1), p=[0.9, 0.1])


def _stages(rng, size):
    return (
        sp.block_diag([np.ones((k, k)) for k in rng.choice([2, 7, 9], size)]).toarray()[
            :size, :size
        ]
        > 0
    )


JACOBIANS = {
    "empty": lambda rng, size: np.zeros((size, size), bool),
    "scattered": _scattered,
    "stages": _stages,
    "stages and a few more": lambda rng, size: (
        _stages(rng, size) | (rng.random((size, size)) < 0.004)
    ),
    "band and column": lambda rng, size: (
        (abs(np.subtract(*np.indices((size, size)))) < 2) | (np.arange(size) == 7)
    ),
}


@pytest.mark.parametrize("kind", JACOBIANS)
def test_native_products_and_factors_agree_with_dense_algebra(kind):
    rng, size = np.random.default_rng(3), 90
    jacobian = JACOBIANS[kind](rng, size) * rng.uniform(-1, 1, (size, size))
    hessian = np.diag(rng.choice([-9.0, 9.0], size))
    if kind == "stages":
        hessian += 0.1 * (jacobian + jacobian.T)
    analysis = Analysis(pattern_of(jacobian), pattern_of(np.tril(hessian)))
    matrix, assembly = Kkt(hessian, np.zeros(size), jacobian, np.full(size, 7.0)), analysis.assembly
    structures = [Structure(assembly.whole, np.arange(2 * size), tile) for tile in (1, loops.TILE)]
    eliminations = [loops.LoopElimination(make_schedule(assembly, each)) for each in structures]

    def run(values, vector):
        found = assembly.measure(TRACED, values)
        solutions = [e.solve(e.factor(values, found.diagonal)[0], vector) for e in eliminations]
        return (
            found.scales,
            *assembly.system(TRACED, found, None).times_with_terms(vector),
            *solutions,
        )

    values, vector = assembly.values(EAGER, values_of(analysis, matrix)), rng.normal(size=2 * size)
    routine, whole = Routine(run, values, vector), cases.whole(matrix)
    expected = [assembly.measure(EAGER, values).scales, whole @ vector, abs(whole) @ abs(vector)]
    expected += [np.linalg.solve(whole, vector)] * 2
    np.testing.assert_allclose(routine(values, vector), expected, atol=1e-11)
    assert routine.obstacle is None


def test_a_chain_is_eliminated_from_both_ends_with_no_more_fill(monkeypatch):
    assembly = chain(states=2, stages=60)[0].assembly
    both = Structure(assembly.whole, np.arange(assembly.size), 1)
    monkeypatch.setattr(symbolic, "_ROWS_IN_FLIGHT", 0)
    one = Structure(assembly.whole, np.arange(assembly.size), 1)
    assert both.lengths.sum() == one.lengths.sum()
    assert both.levels.max() < 0.6 * one.levels.max()


def test_a_long_chain_is_known_to_be_light_without_a_fill_reducing_order(monkeypatch):
    monkeypatch.setattr(analysis_module, "_HUGE", 0)
    monkeypatch.setattr(analysis_module, "_HEAVY", 1e3)
    thin, thick = chain(states=1, stages=80)[0], chain(states=16, stages=5)[0]
    assert thick.has_heavy_fill and not thin.has_heavy_fill
    assert thin.schedule.sources.ndim == 1 and "_ordering" not in vars(thin)


def test_thin_chains_get_scalars_and_thick_ones_tiles():
    tile_size = lambda states: chain(states, stages=12)[0].schedule.sources.shape[1:]
    assert (tile_size(1), tile_size(16)) == ((), (loops.TILE, loops.TILE))


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(
    ("choice", "path"), [("fixed-order", Path.FIXED_ORDER), ("auto", Path.PIVOTING)]
)
def test_heavy_fill_is_factored_with_and_without_native_code(monkeypatch, choice, path, native):
    monkeypatch.setattr(analysis_module, "_HEAVY", 1e3)
    monkeypatch.setattr(analysis_module.procedures, "AVAILABLE", native)
    analysis, matrix = chain(states=16, stages=5)
    rhs = np.ones(analysis.assembly.size)
    found = sparse_solver(EAGER, analysis, choice)[1].factor(values_of(analysis, matrix), rhs)
    assert (found.path, found.singular, found.negative) == (path, False, analysis.assembly.m)
    assert isinstance(found.solution, np.ndarray)
    np.testing.assert_allclose(cases.whole(matrix) @ found.solution, rhs, atol=1e-8)


def test_a_large_traced_solver_refines_roughly():
    size = 4200
    index = np.arange(size, dtype=np.int32)
    diagonal = Pattern(index, index, (size, size))
    analysis, rng = Analysis(diagonal, diagonal), np.random.default_rng(4)
    hessian, jacobian, top, bottom = rng.uniform(0.5, 2, (4, size))
    solver = sparse_solver(TRACED, analysis, "auto")[1]
    matrix = Kkt(hessian, np.zeros(size), jacobian, np.zeros(size))
    found = jax.jit(solver.factor)(matrix, np.append(top, bottom))
    assert (found.path, found.singular, found.negative) == (Path.FIXED_ORDER, False, size)
    x = bottom / jacobian
    expected = np.append(x, (top - hessian * x) / jacobian)
    np.testing.assert_allclose(found.solution, expected, rtol=1e-4, atol=1e-4)


def test_a_dense_row_and_a_dense_column_cause_no_fill():
    n = 1500
    jacobian = np.eye(n - 1, n, dtype=bool) | np.eye(n - 1, n, 1, dtype=bool)
    jacobian[0] = jacobian[:, n // 2] = True
    analysis = Analysis(pattern_of(jacobian), pattern_of(np.eye(n)))
    assert analysis.schedule.sources.size < 20 * analysis.assembly.size
    assert len(analysis.rows.column_rows) < 5 * analysis.assembly.size


def test_a_failing_fixed_order_is_rested_and_later_tried_again(monkeypatch):
    tries, factor = [], FixedOrder.factor
    monkeypatch.setattr(FixedOrder, "factor", lambda *given: tries.append(1) or factor(*given))
    analysis = Analysis(pattern_of(cases.JACOBIAN_MASK), pattern_of(cases.HESSIAN_MASK))
    solver, rng = sparse_solver(EAGER, analysis, "auto")[1], np.random.default_rng(0)
    path = lambda kind: solver.factor(values_of(analysis, kind(rng)), np.ones(N + M)).path
    assert {path(cases.dependent_rows) for _ in range(60)} == {Path.PIVOTING}
    assert len(tries) < 10
    assert [path(cases.convex) for _ in range(40)][-1] == Path.FIXED_ORDER


@pytest.mark.parametrize("choice", ["fixed-order", "pivoting"])
def test_solvers_that_share_an_analysis_keep_their_own_factors(choice):
    analysis, matrix = chain(states=2, stages=4)
    rhs, other = np.ones(analysis.assembly.size), matrix._replace(diagonal=matrix.diagonal + 5)
    first, second = (sparse_solver(EAGER, analysis, choice)[1] for _ in range(2))
    found = first.factor(values_of(analysis, matrix), rhs)
    second.factor(values_of(analysis, other), rhs)
    np.testing.assert_array_equal(first.solve(found.factor, rhs), found.solution)


@pytest.mark.parametrize("choice", ["dense", "auto"])
def test_each_member_of_a_batch_gets_its_own_answer(choice):
    rng = np.random.default_rng(3)
    matrices = [kind(rng) for kind in (cases.convex, cases.dependent_rows, cases.linear)]
    stacked, rhs = jax.tree.map(lambda *parts: np.stack(parts), *matrices), np.ones(N + M)
    found = jax.jit(jax.vmap(cases.shared_solver("traced", choice), (0, None, None)))(
        stacked, rhs, rhs
    )
    assert found.singular.tolist() == [False, True, False]
    for member in (0, 2):
        expected = np.linalg.solve(cases.whole(matrices[member]), rhs)
        np.testing.assert_allclose(found.second_solution[member], expected, atol=1e-8)


@ENGINES
@pytest.mark.parametrize("choice", ["dense", "auto"])
@pytest.mark.parametrize("n", [1, 70])
def test_a_matrix_without_rows_or_a_hessian(engine, choice, n):
    solver = cases.make_solver(engine, choice, np.zeros((0, n), bool), np.zeros((n, n), bool))
    diagonal, rhs = np.logspace(-20, 20, n), np.ones(n)
    found = solver(Kkt(np.zeros((n, n)), diagonal, np.zeros((0, n)), np.zeros(0)), rhs, 2 * rhs)
    assert (found.negative, found.singular) == (0, False)
    np.testing.assert_allclose(
        [found.solution, found.second_solution], [1 / diagonal, 2 / diagonal]
    )


def test_a_kernel_takes_arguments_that_are_constant_empty_or_unused():
    add = kernel(lambda x, constant, empty, unused: x + constant + empty.sum())
    run = jax.jit(lambda x, empty: add(x, np.arange(3.0), empty, 2 * x), keep_unused=True)
    np.testing.assert_array_equal(run(jnp.ones(3), jnp.ones(0)), [1, 2, 3])


def test_small_or_full_matrices_are_dense_and_large_thin_ones_are_not():
    for traced in (False, True):
        assert prefers_dense(request := Request("auto", 2**31, True, traced), 15, 20)
        assert prefers_dense(request, 1200, 900 * 300 + 900 * 450)
        assert not prefers_dense(request, 1200, 2900)


def test_an_unknown_choice_is_named():
    with pytest.raises(ValueError, match="'cholesky'"):
        sparse_solver(EAGER, chain(1, 1)[0], "cholesky")


@pytest.mark.parametrize("seed", range(5))
def test_the_band_counts_the_updates_of_a_shuffled_banded_matrix(seed):
    random, n, width = np.random.default_rng(seed), 200, seed + 1
    order = random.permutation(n)
    band = np.tril(abs(order[:, None] - order) <= width)
    whole = Analysis(pattern_of(np.zeros((0, n))), pattern_of(band)).assembly.whole
    exact = count_updates(np.minimum(width, np.arange(n)))
    assert exact <= updates_in_band(whole) <= 4 * exact
