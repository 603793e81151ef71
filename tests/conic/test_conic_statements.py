"""The ways to a cone program without its matrices: expressions, and `method="conic"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import nlpfilter as nf
from nlpfilter import Status, conic
from nlpfilter.batch.verify import verify
from nlpfilter.conic.convexity import is_semidefinite, root

LENS = [0.5, np.sqrt(3) / 2]


def test_expressions_compute_as_arrays_do():
    random = np.random.default_rng(0)
    left, right, values = (
        random.normal(size=(4, 2)),
        random.normal(size=(3, 5)),
        random.normal(size=10),
    )
    symbols = conic.variables((2, 3), 3, ())
    for formula in [
        lambda m, v, t: left @ m @ right,
        lambda m, v, t: sparse.csr_array(left) @ m[:, 1] - t,
        lambda m, v, t: 2 - (m + v)[::-1, [0, 2]] / 4,
        lambda m, v, t: right[:, 0] @ v + v @ right[:, 1] + (right[:, 2] * m).sum(),
        lambda m, v, t: -m.ravel() * np.float64(3) + np.ones((2, 1)) * t,
    ]:
        expected = formula(values[:6].reshape(2, 3), values[6:9], values[9])
        np.testing.assert_allclose(formula(*symbols).value(values), expected)


def test_each_kind_of_row():
    x, t = conic.variables(2, ())
    weights, discs = np.array([[2.0, 1], [1, 2]]), [conic.quadratic(x - [k, 0], 1) for k in (0, 1)]
    result = nf.solve(conic.program(0, [*discs, t == 0], squares=[x - [0.5, 2]]))
    np.testing.assert_allclose([*x.value(result.x), result.fun], [*LENS, (2 - LENS[1]) ** 2], 1e-6)
    area = conic.program(t, [conic.rotated(t, x[0], x[1]), x @ [1, 2] <= 4], maximize=True)
    assert nf.solve(area).fun == pytest.approx(2)
    ellipse = conic.program(x.sum(), [conic.quadratic(x, t, weights), t <= 6e6])
    assert nf.solve(ellipse).fun == pytest.approx(-2e3)
    hill = conic.program(x.sum() + 1, t == 0, squares=[(x, weights)], maximize=True)
    assert nf.solve(hill).fun == pytest.approx(7 / 6)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda x: x * x, "not affine"),
        (lambda x: 0 <= x <= 1, "as two"),
        (lambda x: x + conic.variables(2)[0], "one call"),
        (lambda x: np.ones((2, 3)) @ x, "do not fit"),
        (lambda x: conic.norm(x, x), "one number"),
        (lambda x: conic.quadratic(x, 1, -np.eye(2)), "not positive semidefinite"),
        (lambda x: conic.program(x.sum(), [x]), r"constraints\[0\]"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake(*conic.variables(2))


@pytest.mark.parametrize("seed", range(20))
def test_roots_of_singular_matrices(seed):
    random = np.random.default_rng(seed)
    factor = (
        random.normal(size=(seed % 7 + 1, 8))
        * (random.random(8) < 0.8)
        * 10 ** random.uniform(-2, 2, 8)
    )
    matrix = sparse.csr_array(factor.T @ factor)
    found, sizes = root(matrix).toarray(), np.sqrt(matrix.diagonal())
    assert is_semidefinite(matrix) and not is_semidefinite(
        matrix - 1e-6 * sparse.diags_array(sizes**2 + (sizes == 0))
    )
    assert (abs(found.T @ found - matrix) <= 1e-9 * np.outer(sizes, sizes)).all()


def lens():
    first = nf.leq(lambda x, p: x["v"] @ x["v"], lambda p: p["size"], name="first")
    second = nf.geq(
        lambda x, p: -((x["v"] - jnp.array([p["centre"], 0])) ** 2).sum(), -1, name="second"
    )
    cost = lambda x, p: ((x["v"] - jnp.array([0.5, 2])) ** 2).sum()
    params = {"size": 1.0, "centre": 1.0}
    return nf.Problem(
        cost, {"v": np.zeros(2)}, constraints=[first, second], lower=0.1, params=params
    )


def test_a_qcqp_keeps_its_own_terms():
    problem, multiplier = lens(), 2 / np.sqrt(3) - 0.5
    result = nf.solve(problem, method="conic")
    assert result.success and "global" in result.message
    np.testing.assert_allclose(
        [*result.x["v"], *result.multipliers], [*LENS, multiplier, -multiplier], 1e-6
    )
    assert verify(problem, result.x, result.multipliers, result.bound_multipliers).verified
    assert nf.solve(problem, method="conic", warm_start=result).nit < 3
    apart = nf.solve(problem, params={"size": 1.0, "centre": 3.0}, method="conic")
    (first, second), _ = apart.certificate
    assert (
        apart.status == Status.INFEASIBLE
        and first > 0 > second
        and "first, second" in apart.message.replace(" and", ",")
    )


def test_a_compiled_qcqp_has_the_barrier_methods_derivatives():
    problem = lens()
    solver, params = nf.compile(problem, method="conic"), {"size": 1.2, "centre": 0.9}
    slopes = jax.jit(jax.jacfwd(lambda p: solver(params=p).x["v"]))(params)
    for key in params:
        ends = [
            nf.solve(problem, params=params | {key: params[key] + h}).x["v"] for h in (1e-4, -1e-4)
        ]
        np.testing.assert_allclose(slopes[key], (ends[0] - ends[1]) / 2e-4, atol=1e-4)


def test_linear_and_quadratic_programs_get_proofs():
    data = {"A": [[1, 1]], "b": [3], "D": [[1, -2]], "e": [-2], "lower": 0}
    problem = nf.quadratic_program(2 * np.eye(2), [-2, -5], **data)
    result, local = nf.solve(problem, method="conic"), nf.solve(problem)
    np.testing.assert_allclose(
        np.hstack([result.x, *result.multipliers]), np.hstack([local.x, *local.multipliers]), 1e-5
    )
    result = nf.solve(
        nf.quadratic_program(None, [1, 1], D=[[1, 1]], e=[3], upper=1), method="conic"
    )
    (y,), z = result.certificate
    np.testing.assert_allclose([*y, *z], [-1, 1, 1], 1e-6)
    assert "Dx[0], the upper bound of x[0] and the upper bound of x[1]" in result.message
    result = nf.solve(nf.quadratic_program(np.diag([1, 0]), [0, -2], lower=0), method="conic")
    np.testing.assert_allclose(result.certificate, [0, 0.5], atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_qcqps_of_callbacks_agree_with_the_barrier_method(seed):
    random, n, m = np.random.default_rng(seed), 6, 4
    factors = random.normal(size=(m + 1, 3, n)) * (random.random((m + 1, 1, n)) < 0.5)
    curvatures, slopes = factors.mT @ factors, random.normal(size=(m + 1, n))
    every = lambda x: (curvatures @ x / 2 + slopes) @ x
    problem = nf.CallbackProblem(
        lambda x: every(x)[0],
        np.zeros(n),
        lambda x: curvatures[0] @ x + slopes[0],
        lambda x: every(x)[1:],
        lambda x: (curvatures @ x + slopes)[1:],
        lambda x, y, weight: np.tensordot(np.append(weight, y), curvatures, 1),
        lower=[0.1, 0.05, -2, -2, -2, -2],
        upper=[0.1, 2, 2, 2, 2, 2],
        row_upper=1,
    )
    result = nf.solve(problem, method="conic")
    assert result.success and result.fun == pytest.approx(nf.solve(problem).fun, abs=1e-6)
    assert verify(problem, result.x, result.multipliers, result.bound_multipliers).verified


@pytest.mark.parametrize(
    ("objective", "constraints", "words"),
    [
        (lambda x: -x @ x, (), "objective's Hessian"),
        (lambda x: jnp.abs(x - 50).sum(), (), "linear or quadratic"),
        (jnp.sum, nf.geq(lambda x: x @ x, 1, name="ring"), "ring is not a convex"),
        (jnp.sum, nf.eq(lambda x: x @ x, 1, name="ring"), "ring is not a convex"),
    ],
)
def test_what_is_no_convex_qcqp_is_refused(objective, constraints, words):
    with pytest.raises(ValueError, match=words):
        nf.solve(objective, [1.0, 2.0], constraints=constraints, method="conic")
