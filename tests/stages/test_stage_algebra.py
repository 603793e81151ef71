"""Node-wise derivatives, products and factors, against the same problem as dense matrices."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.linalg.interface import Kkt, Path
from nlpfilter.options import Options
from nlpfilter.stages.entries import Entries

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def random_tree(rng, inner):
    return nf.Tree(np.repeat(np.arange(inner), rng.integers(1, 4, inner)))


def model_of(tree, states, inputs, rows=False, fixed=False, **settings):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(states, states)) / states**0.5, rng.normal(size=(states, inputs))
    ends = (lambda x, u, d: d * x[0] * x[-1]) if settings.get("leaf_inputs") else (
        lambda x, d: d * x[0] * x[-1]
    )  # fmt: skip
    if rows:
        settings["constraints"] = [
            nf.eq(lambda x, u, d: u[0] + d * jnp.sin(x[0])),
            nf.geq(lambda x, u, d: x * u[-1]),
        ]
        settings["terminal_constraints"] = [nf.eq(lambda x, *rest: jnp.exp(x[:1]))]
        settings["coupling"] = [
            nf.eq(nf.Expectation(lambda x, u, d: u @ u, ends)),
            nf.leq(lambda x, u, d: x[:2] ** 2, 1),
        ]
    if fixed:
        settings["lower"] = settings["upper"] = {"states": 0.0, "inputs": 0.0}
    return nf.StageProblem(
        lambda x, u, e: jnp.sin(e * (a @ x)) + b @ u,
        lambda x, u, d: d * (x @ x) + jnp.cos(x[0] * u.sum()),
        {"states": np.zeros(states), "inputs": np.zeros(inputs)},
        tree=tree,
        terminal_cost=ends,
        node_data=rng.uniform(1, 2, tree.nodes),
        edge_data=rng.uniform(1, 2, tree.nodes - 1),
        **{"initial_state": np.ones(states)} | settings,
    )


BUILDERS = {
    "chain": lambda rng: model_of(nf.Tree.chain(5), 2, 1),
    "tree with rows": lambda rng: model_of(random_tree(rng, 9), 2, 4, rows=True, fixed=True),
    "tree": lambda rng: model_of(random_tree(rng, 30), 2, 1, leaf_inputs=True),
    "free start": lambda rng: model_of(
        nf.Tree.chain(4), 3, 2, rows=True, fixed=True, initial_state=None, leaf_inputs=True
    ),
    "medium blocks": lambda rng: model_of(random_tree(rng, 3), 20, 9),
    "large blocks": lambda rng: model_of(nf.Tree.regular([[0.5, 0.5], [1]]), 70, 34, rows=True),
    "large chain": lambda rng: model_of(nf.Tree.chain(2), 40, 3),
    "no inputs": lambda rng: model_of(nf.Tree.chain(3), 2, 0, initial_state=None),
    "one state": lambda rng: model_of(nf.Tree.regular([[0.5, 0.5], [1]]), 1, 1),
    "convexified": lambda rng: model_of(random_tree(rng, 9), 2, 2, convexify="nodes"),
}
CASES = ["chain", "tree with rows", *map(slow, list(BUILDERS)[2:-1])]


@cache
def build(name):
    source = BUILDERS[name](np.random.default_rng(0))._source
    return source, source.model(EAGER, Options(), source.data)


def dense(source, hessian, jacobian):
    entries, matrices = Entries(source.layout), []
    for ((rows, columns, shape), places), values in (
        (entries.hessian, hessian),
        (entries.jacobian, jacobian),
    ):
        matrices.append(np.zeros(shape))
        matrices[-1][rows, columns] = np.ravel(values)[places]
    return matrices[0] + np.tril(matrices[0], -1).T, matrices[1]


def whole(source, matrix):
    hessian, jacobian = dense(source, matrix.hessian, matrix.jacobian)
    corner = -np.diag(matrix.row_diagonal)
    return np.block([[hessian + np.diag(matrix.diagonal), jacobian.T], [jacobian, corner]])


def random_matrix(rng, name, kind):
    source, model = build(name)
    layout, (*_, row_lower, row_upper) = model.layout, model.limits
    x, y = rng.normal(size=layout.n), rng.normal(size=layout.m)
    hessian = model.functions.hessian(x, 1.0, y)
    jacobian = layout.scale_rows(model.functions.gradients(x)[1], rng.uniform(0.05, 1, layout.m))
    diagonal = rng.uniform(0, 2, layout.n)
    if kind != "nonconvex":
        diagonal += layout.hessian_times(abs(hessian), np.ones(layout.n))
    give = np.where(row_lower == row_upper, 0.0, rng.uniform(0.1, 2, layout.m))
    if kind == "barrier":
        diagonal *= 10 ** (rng.uniform(0, 9, layout.n) * (rng.random(layout.n) < 0.2))
        give *= 10 ** rng.uniform(-4, 12, layout.m)
    if kind in ("restoration", "nonconvex restoration"):
        give = 10 ** rng.uniform(-6, 12, layout.m)
        jacobian = layout.scale_rows(jacobian, 1.0 * (rng.random(layout.m) < 0.7))
    if kind == "nonconvex restoration":
        diagonal = rng.uniform(0, 2, layout.n)
    if kind == "fixed" and model.traits.may_have_fixed:
        free = np.ones(layout.n, bool)
        free[[source.layout.inputs - 1, -1]] = False
        hessian, jacobian = (
            layout.keep_variables(hessian, free),
            layout.keep_columns(jacobian, free),
        )
        diagonal = np.where(free, diagonal, 1.0)
    return Kkt(hessian, diagonal, jacobian, give)


def negatives(matrix):
    scales = np.sqrt(np.maximum(abs(matrix.diagonal()), 1))
    return (np.linalg.eigvalsh(matrix / scales / scales[:, None]) < 0).sum()


def assert_solves(matrix, solution, rhs):
    assert (abs(matrix @ solution - rhs) <= 1e-9 * (abs(matrix) @ abs(solution) + abs(rhs))).all()


@pytest.mark.parametrize("name", CASES)
def test_derivatives_and_products_match_dense_ones(name):
    source, model = build(name)
    layout, rng = model.layout, np.random.default_rng(2)
    x, v = rng.normal(size=(2, layout.n))
    y, free = rng.normal(size=layout.m), rng.random(layout.n) < 0.7
    values = lambda x: source.values(x, source.data)
    lagrangian = lambda x: 0.7 * values(x)[0] + y @ values(x)[1]
    (f, c), (g, j), h = jax.jit(
        lambda x: (values(x), jax.jacfwd(values)(x), jax.hessian(lagrangian)(x))
    )(x)
    h, j = np.asarray(h), np.asarray(j)
    gradient, jacobian = model.functions.gradients(x)
    hessian = model.functions.hessian(x, 0.7, y)
    kept = layout.keep_variables(hessian, free), layout.keep_columns(jacobian, free)
    pairs = [
        *zip(model.functions.values(x), (f, c), strict=True),
        (gradient, g),
        *zip(dense(source, hessian, jacobian), (h, j), strict=True),
        *zip(dense(source, *kept), (h * free * free[:, None], j * free), strict=True),
        (layout.jacobian_times(jacobian, v), j @ v),
        (layout.transpose_times(jacobian, y), y @ j),
        (layout.hessian_times(hessian, v), h @ v),
        (layout.row_norms(layout.scale_rows(jacobian, y)), abs(j * y[:, None]).max(axis=1)),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize(
    "kind", ["convex", "nonconvex", "barrier", "restoration", "nonconvex restoration", "fixed"]
)
@pytest.mark.parametrize("name", CASES)
def test_inertia_and_solutions_match_dense_ones(name, kind):
    source, model = build(name)
    paths = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        matrix = random_matrix(rng, name, kind)
        reference = whole(source, matrix)
        first, second = rng.normal(size=(2, len(reference)))
        found = model.solver.factor(matrix, first)
        paths.append(found.path)
        assert not found.singular
        assert found.negative == negatives(reference)
        if found.negative == model.layout.m:
            assert_solves(reference, found.solution, first)
            assert_solves(reference, model.solver.solve(found.factor, second), second)
    assert paths.count(Path.STAGES) >= 3


def test_a_row_of_zeros_is_singular_until_it_is_regularized():
    source, model = build("tree with rows")
    rng = np.random.default_rng(0)
    matrix = random_matrix(rng, "tree with rows", "convex")
    rhs = rng.normal(size=model.layout.n + model.layout.m)
    for row in np.flatnonzero(matrix.row_diagonal == 0)[[0, 5, 35, -2, -1]]:
        weights = 1.0 * (np.arange(model.layout.m) != row)
        broken = matrix._replace(jacobian=model.layout.scale_rows(matrix.jacobian, weights))
        assert model.solver.factor(broken, rhs).singular
        mended = broken._replace(row_diagonal=broken.row_diagonal + 1e-8)
        found = model.solver.factor(mended, rhs)
        assert not found.singular
        assert_solves(whole(source, mended), found.solution, rhs)


def test_an_input_that_nothing_depends_on_is_singular():
    _, model = build("chain")
    matrix = random_matrix(np.random.default_rng(0), "chain", "convex")
    used = np.arange(model.layout.n) != 2
    hessian = model.layout.keep_variables(matrix.hessian, used)
    jacobian = model.layout.keep_columns(matrix.jacobian, used)
    broken = Kkt(hessian, matrix.diagonal * used, jacobian, matrix.row_diagonal)
    assert model.solver.factor(broken, np.ones(model.layout.n + model.layout.m)).singular


@pytest.mark.slow
def test_convexification_shifts_only_the_inputs_at_fault():
    source, model = build("convexified")
    rng, n = np.random.default_rng(0), model.layout.n
    matrix = random_matrix(rng, "convexified", "convex")
    rhs = rng.normal(size=n + model.layout.m)
    assert_solves(whole(source, matrix), model.solver.factor(matrix, rhs).solution, rhs)

    hessian = matrix.hessian.copy()
    hessian.flat[0] = -1e4
    matrix = matrix._replace(hessian=hessian)
    assert negatives(whole(source, matrix)) == model.layout.m + 1
    found = model.solver.factor(matrix, rhs)
    assert found.negative == model.layout.m
    shifts = (rhs - whole(source, matrix) @ found.solution) / found.solution
    assert shifts[0] == pytest.approx(shifts[1]) and shifts[0] > 1e4
    np.testing.assert_allclose(shifts[2:], 0, atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_traced_factorizations_matches_single_ones():
    source, eager = build("tree with rows")
    rng = np.random.default_rng(0)
    matrices = [random_matrix(rng, "tree with rows", kind) for kind in ("convex", "restoration")]
    rhs = rng.normal(size=eager.layout.n + eager.layout.m)
    solve = lambda matrix: source.model(TRACED, Options(), ()).solver.factor(matrix, rhs).solution
    solutions = jax.jit(jax.vmap(solve))(jax.tree.map(lambda *a: np.stack(a), *matrices))
    for matrix, solution in zip(matrices, solutions, strict=True):
        assert_solves(whole(source, matrix), np.asarray(solution), rhs)


@pytest.mark.slow
def test_kernels_compile_at_a_size_where_xla_uses_threads():
    source = model_of(nf.Tree.regular([[0.5, 0.5]] * 16), 2, 1)._source
    model = source.model(EAGER, Options(), ())
    layout = model.layout
    jacobian = model.functions.gradients(source.x0)[1]
    matrix = Kkt(layout.zero_hessian(), np.ones(layout.n), jacobian, np.zeros(layout.m))
    x = model.solver.factor(matrix, np.ones(layout.n + layout.m)).solution[: layout.n]
    np.testing.assert_allclose(layout.jacobian_times(jacobian, x), 1.0)


def test_a_tree_stores_only_the_entries_that_can_be_nonzero():
    problem = nf.StageProblem(
        lambda x, u: jnp.array([x[0] + u[0], x[1] * x[0]]),
        lambda x, u: u @ u,
        {"states": np.zeros(2), "inputs": np.zeros(2)},
        tree=nf.Tree.regular([[0.5, 0.5]]),
        initial_state=None,
        constraints=[nf.geq(lambda x, u: u[1] - x[1])],
    )
    forms = problem._source.layout.forms
    assert forms.links.places == [(0, 0), (0, 2), (1, 2), (1, 3)]
    assert forms.running.places == [(0, 1), (0, 3)]
    assert forms.hessian.places == [(0, 0), (1, 1), (2, 2), (2, 3), (3, 3)]
