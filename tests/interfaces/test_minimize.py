"""`minimize` on SciPy's own test problems, and on the forms that SciPy's users write."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

import nlpfilter as nf

theirs = pytest.importorskip(
    "scipy.optimize.tests.test_minimize_constrained", reason="this SciPy has no tests"
)
PROBLEMS = theirs.TestTrustRegionConstr.list_of_problems
CENTRE = np.array([1.0, 2.5])


def plain(x):
    return float(np.sum((np.asarray(x) - CENTRE) ** 2))


def traceable(x):
    return ((x - CENTRE) ** 2).sum()


def stripped(constraints, keep_jacobian):
    if not isinstance(constraints, NonlinearConstraint):
        return constraints
    jac = constraints.jac if keep_jacobian else "2-point"
    return NonlinearConstraint(constraints.fun, constraints.lb, constraints.ub, jac)


def solve_theirs(problem, mode, **options):
    fun, jac, hess, constraints = problem.fun, problem.grad, problem.hess, problem.constr
    if mode != "exact":
        hess, constraints = None, stripped(constraints, mode == "gradients")
    if mode == "none":
        fun, jac = (lambda x: problem.fun(x)[0]) if jac is True else fun, None
    return optimize.minimize(
        fun, problem.x0, method=nf.minimize, jac=jac, hess=hess, bounds=problem.bounds,
        constraints=constraints, options=options,
    )  # fmt: skip


def assert_optimal(problem, result):
    assert result.success, result.message
    if isinstance(problem, theirs.Elec):
        assert result.fun == pytest.approx(0.5, abs=1e-6)
    elif isinstance(problem, theirs.BoundedRosenbrock):
        assert result.fun == pytest.approx(1.0, abs=1e-6)
    else:
        np.testing.assert_array_almost_equal(result.x, problem.x_opt, decimal=5)


@pytest.mark.parametrize("mode", ["exact", "gradients", "none"])
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: type(problem).__name__)
def test_scipys_problems(problem, mode):
    if isinstance(problem, theirs.MaratosGradInFunc) and mode != "none":
        # Its constraint's Jacobian is twice the true one, which only JAX can make up for.
        problem = type(problem)(constr_jac=lambda x: 2 * x)
    result = solve_theirs(problem, mode, trace=False)
    assert_optimal(problem, result)
    assert "JAX" not in result.derivatives
    assert mode != "none" or "finite differences" in result.derivatives


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["exact", "gradients", "none"])
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: type(problem).__name__)
def test_scipys_problems_with_default_options(problem, mode):
    assert_optimal(problem, solve_theirs(problem, mode))


def test_the_signature_is_scipys():
    names = list(inspect.signature(optimize.minimize).parameters)
    assert list(inspect.signature(nf.minimize).parameters)[: len(names)] == names


@pytest.mark.parametrize("fun", [plain, traceable])
def test_the_result_matches_trust_constr(fun):
    call = {
        "constraints": [
            LinearConstraint(sparse.csr_array([[1.0, -2.0], [1, 1]]), [-2, -9], np.inf),
            {"type": "ineq", "fun": lambda x, top: top - x[0] ** 2, "args": (9,)},
        ],
        "bounds": Bounds([0, 0], [1.2, np.inf]),
    }
    result = nf.minimize(fun, [2, 0], **call)
    assert isinstance(result, optimize.OptimizeResult) and result.success and result.status == 0
    assert result.derivatives.startswith("JAX" if fun is traceable else "finite differences for")
    np.testing.assert_allclose(result.x, [1.2, 1.6], atol=1e-6)
    np.testing.assert_allclose(result.jac, 2 * (result.x - CENTRE), atol=1e-6)
    assert min(result.nit, result.nfev, result.njev) > 0 and result.maxcv < 1e-7
    call["constraints"][0] = LinearConstraint([[1.0, -2.0], [1, 1]], [-2, -9], np.inf)
    peer = optimize.minimize(
        fun, [1, 0], method="trust-constr", hess=lambda x: 2 * np.eye(2), **call
    )
    for key in ("v", "constr"):
        for ours, expected in zip(result[key], peer[key], strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-2)


@pytest.mark.parametrize(
    "given",
    [
        {"jac": lambda x, a: a * rosen_der(x), "hess": lambda x, a: a * optimize.rosen_hess(x)},
        {"jac": True, "hess": lambda x, a: aslinearoperator(a * optimize.rosen_hess(x))},
        {"jac": True, "hess": lambda x, a: sparse.csr_matrix(a * optimize.rosen_hess(x))},
        {"jac": True, "hessp": lambda x, p, a: a * optimize.rosen_hess_prod(x, p)},
        {"jac": True, "hess": "3-point"},
    ],
)
def test_each_form_of_hessian_gives_newtons_steps(given):
    both = given["jac"] is True
    fun = lambda x, a: (a * rosen(np.asarray(x)), a * rosen_der(x)) if both else a * rosen(x)
    result = nf.minimize(fun, [-1.2, 1], 2.0, **given)
    newton = nf.minimize(
        lambda x: 2 * rosen(x), [-1.2, 1], jac=lambda x: 2 * rosen_der(x),
        hess=lambda x: 2 * optimize.rosen_hess(x),
    )  # fmt: skip
    assert result.derivatives.startswith("given") and "BFGS" not in result.derivatives
    assert result.success and result.nit == newton.nit and result.nhev
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_jac_true_is_traced_through_scipy():
    fun = lambda x: (traceable(x), 2 * (x - CENTRE))
    result = optimize.minimize(fun, [0, 0], jac=True, method=nf.minimize)
    assert result.derivatives.startswith("JAX") and result.x == pytest.approx(CENTRE)


def test_a_function_that_needs_jax_arrays_mixes_with_a_plain_one():
    fun = lambda x: jnp.sum(x.at[0].add(-3) ** 2)
    result = nf.minimize(fun, [0, 0], constraints={"type": "eq", "fun": lambda x: float(x[1] - 1)})
    assert result.derivatives.startswith("JAX for the objective; finite differences for constr")
    np.testing.assert_allclose(result.x, [3, 1], atol=1e-6)


class Counting:
    calls = 0

    def objective(self, x):
        self.calls += 1
        return traceable(x)


def test_side_effects_happen_at_every_call_and_never_see_a_tracer(capsys):
    counter, path = Counting(), []
    result = nf.minimize(counter.objective, [0, 0])
    assert counter.calls == result.nfev > 5 and "side effects" in result.derivatives
    result = nf.minimize(lambda x: path.append(x) or traceable(x), [0, 0])
    assert len(path) == result.nfev and all(type(x) is np.ndarray for x in path)
    result = nf.minimize(lambda x: print(x) or traceable(x), [0, 0])
    assert "Tracer" not in capsys.readouterr().out and result.x == pytest.approx(CENTRE)
    assert nf.minimize(counter.objective, [0, 0], trace=True).derivatives.startswith("JAX")


def test_a_trace_that_takes_another_branch_is_not_used():
    result = nf.minimize(lambda x: traceable(x if isinstance(x, np.ndarray) else -x), [0.5, 0.5])
    assert "other values when traced" in result.derivatives and result.x == pytest.approx(CENTRE)


def test_a_sparse_jacobian_whose_pattern_grows():
    n = 120
    excess = lambda x: np.maximum(np.asarray(x) - 1, 0)
    row = NonlinearConstraint(
        lambda x: excess(x) ** 3,
        -np.inf,
        1,
        lambda x: sparse.csr_array(np.diag(3 * excess(x) ** 2)),
    )
    counts = []
    result = nf.minimize(
        lambda x: ((x - 3) ** 2).sum(), np.zeros(n), jac=lambda x: 2 * (x - 3), constraints=row,
        callback=lambda intermediate_result: counts.append(intermediate_result.nit), trace=False,
    )  # fmt: skip
    assert result.success and counts == list(range(1, result.nit + 1))
    np.testing.assert_allclose(result.x, 2, atol=1e-6)


def test_large_sparse_functions_of_every_origin_give_exact_steps():
    n = 300
    fun, x0 = (lambda x: ((x[1:] - x[:-1]) ** 2).sum() + (x**4).sum()), np.full(n, 2.0)
    budget = LinearConstraint(sparse.eye(5, n, 7), 1, 2)
    circle = NonlinearConstraint(
        lambda x: np.asarray(x)[-3:] ** 2, 4, 4,
        lambda x: sparse.eye(3, n, n - 3).multiply(2 * x),
        lambda x, v: sparse.diags_array(np.append(np.zeros(n - 3), 2 * v)),
    )  # fmt: skip
    mixed = nf.minimize(fun, x0, constraints=[budget, circle])
    whole = nf.solve(fun, x0, constraints=[budget, nf.eq(lambda x: x[-3:] ** 2, 4)])
    assert mixed.success and mixed.nit == whole.nit and "BFGS" not in mixed.derivatives
    assert mixed.result.problem.hessian_pattern[0].size == 2 * n - 1
    np.testing.assert_allclose(mixed.x, whole.x, atol=1e-7)


def test_a_sparsity_hint_cuts_the_differences():
    n, calls = 150, []
    fun = lambda x: calls.append(1) or x**2
    rows = NonlinearConstraint(fun, 1, 4, finite_diff_jac_sparsity=sparse.eye(n, dtype=bool))
    result = nf.minimize(np.sum, np.full(n, 1.5), jac=np.ones_like, constraints=rows, trace=False)
    assert result.success and len(calls) < n
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_each_style_of_callback():
    call = lambda callback: optimize.minimize(
        rosen, [-1.2, 1], method=nf.minimize, jac=rosen_der, hess=optimize.rosen_hess,
        callback=callback,
    )  # fmt: skip
    points, values = [], []
    result = call(points.append)
    call(lambda intermediate_result: values.append(intermediate_result.fun))
    assert len(points) == result.nit and values == pytest.approx([rosen(x) for x in points])

    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    for stopped in (call(stop), call(lambda x, state: state.nit == 3)):
        assert (stopped.nit, stopped.status, stopped.success) == (3, 99, False)


def test_options(capsys):
    call = lambda **given: nf.minimize(rosen, [-1.2, 1], jac=rosen_der, trace=False, **given)
    assert call(options={"maxiter": 2}).status == nf.Status.MAX_ITER
    assert call(tol=1e-1).nit < call().nit and capsys.readouterr().out == ""
    assert call(options={"disp": True}).success and "SOLVED" in capsys.readouterr().out
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        call(options={"ftol": 1e-9})
    with pytest.raises(TypeError, match="max_iter"):
        call(options={"maxitr": 3})


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fun": lambda x: x}, ValueError, "scalar"),
        ({"fun": lambda x: x.missing}, AttributeError, "missing"),
        ({"x0": [[1, 2]]}, ValueError, "flat"),
        ({"jac": True}, TypeError, "as a pair"),
        ({"jac": "central"}, ValueError, "jac must be a function"),
        ({"jac": lambda x: [1.0]}, ValueError, "jac of the objective"),
        ({"bounds": [(1, 0), (0, 1)]}, ValueError, r"lower bound of x\[0\]"),
        ({"constraints": LinearConstraint([1, 2, 3], 0, 1)}, ValueError, "3 columns"),
        ({"constraints": {"type": "le", "fun": np.sum}}, ValueError, "'eq' or 'ineq'"),
        ({"trace": True}, TypeError, "JAX cannot trace"),
    ],
)
def test_bad_calls_are_named(change, error, message):
    with pytest.raises(error, match=message):
        nf.minimize(**{"fun": plain, "x0": [0, 0]} | change)


def test_a_nan_derivative_from_jax_gives_way_to_differences():
    result = nf.minimize(lambda x: jnp.cbrt(x @ x) ** 3 - 2 * x @ CENTRE, [0, 0])
    assert result.success and result.x == pytest.approx(CENTRE)
