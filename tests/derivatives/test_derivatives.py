"""The models that JAX problems give, against derivatives of the user's functions taken whole."""

import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from scipy import sparse

import nlpfilter as nf
from nlpfilter.derivatives import modes
from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.jaxpr.compiler import run_once
from nlpfilter.jaxpr.equations import largest_array, nested_equations
from nlpfilter.options import Options

SPARSE = Options(linear_solver="sparse")
STORAGES = pytest.mark.parametrize("storage", ["dense", "sparse"])
ENGINES = pytest.mark.parametrize("engine", [EAGER, TRACED], ids=["eager", "traced"])


def evaluate(problem, x, weight, y, options, engine=EAGER, data=None):
    """f, c, the gradient, and the Jacobian and the Hessian's lower triangle as full matrices."""
    source = problem._source

    def run(x, data):
        functions = source.model(engine, options, data).functions
        return *functions.values(x), *functions.gradients(x), functions.hessian(x, weight, y)

    run = partial(run_once, run) if engine.traced else run
    *vectors, jacobian, hessian = map(np.asarray, run(x, data or source.data))
    if jacobian.ndim == 1:
        jacobian, hessian = (
            sparse.coo_array((entries, pattern[:2]), pattern.shape).toarray()
            for entries, pattern in zip((jacobian, hessian), source.patterns(options), strict=True)
        )
    return *vectors, jacobian, np.tril(hessian)


def assert_derivatives(problem, options, engine=EAGER, weight=0.7, params=None, twin=None):
    """`twin` is the same problem in operations that every mode can differentiate."""
    reference = twin or problem
    start, unravel = ravel_pytree(problem.x0)
    random = np.random.default_rng(0)
    x, y = random.uniform(0.5, 1.5, start.size), random.normal(size=problem._source.rows.size)
    params = problem.params if params is None else params
    given = () if params is None else (params,)
    f = lambda x: reference.objective(unravel(x), *given)
    blocks = lambda x: [jnp.ravel(b.fun(unravel(x), *given)) for b in reference.constraints]
    c = lambda x: jnp.concatenate([jnp.zeros(0), *blocks(x)])
    hessian = lambda x: jnp.tril(jax.hessian(lambda x: weight * f(x) + y @ c(x))(x))
    whole = lambda x: (f(x), c(x), jax.grad(f)(x), jax.jacfwd(c)(x), hessian(x))
    found = evaluate(problem, x, weight, y, options, engine, tuple(jax.tree.leaves(params)))
    for actual, expected in zip(found, run_once(whole, x), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)


def mixed_problem():
    """Linear blocks on both sides of a curved one, and a quadratic objective over much data."""
    random = np.random.default_rng(1)
    return nf.Problem(
        lambda x, p: ((p["inputs"] @ x["u"].ravel() - x["t"]) ** 2).sum(),
        {"u": np.zeros((4, 5)), "t": 1.0},
        constraints=[
            nf.leq(lambda x, p: p["inputs"][:14] @ x["u"].ravel()),
            nf.eq(lambda x, p: x["u"][1:] - x["t"] * jnp.sin(p["rate"] * x["u"][:-1])),
            nf.eq(lambda x, p: jnp.zeros(0)),
            nf.geq(lambda x, p: p["rate"] * x["u"].sum()),
        ],
        params={"inputs": random.normal(size=(30, 20)), "rate": 0.0},
    )


def chain(n, **keywords):
    """A free final time and a budget: a dense column, and a dense row."""
    return nf.Problem(
        lambda x: x[0] * (x[1:] ** 2).sum(),
        np.ones(n),
        constraints=[
            nf.eq(lambda x: x[2:] - x[0] * jnp.sin(x[1:-1]), name="steps"),
            nf.leq(lambda x: x[0] * x[1:].sum(), n),
        ],
        **keywords,
    )


@STORAGES
@ENGINES
def test_kept_and_varying_parts_merge_for_new_parameters(storage, engine):
    problem = mixed_problem()
    params = {"inputs": problem.params["inputs"][::-1].copy(), "rate": np.array(2.0)}
    assert_derivatives(problem, Options(linear_solver=storage), engine, params=params)


@STORAGES
def test_weight_zero_removes_a_kept_hessian(storage):
    problem = nf.Problem(lambda x: x @ x + x[0] * x[1], np.zeros(3), constraints=nf.eq(jnp.sum))
    assert problem._source.traits.quadratic
    assert_derivatives(problem, Options(linear_solver=storage), weight=0.0)
    assert not chain(5)._source.traits.quadratic


@STORAGES
def test_constant_work_stays_out_of_each_evaluation(storage):
    problem = nf.Problem(
        lambda x, p: ((jnp.tanh(p) @ x) ** 2).sum(),
        np.zeros(20),
        constraints=[nf.eq(lambda x, p: jnp.cosh(p) @ x), nf.eq(lambda x, p: jnp.exp(x).sum())],
        params=np.ones((20, 20)),
    )
    source, seen = problem._source, set()

    def record(x, data):
        functions = source.model(TRACED, Options(linear_solver=storage), data).functions
        for function in (functions.gradients, lambda x: functions.hessian(x, 1.0, jnp.ones(21))):
            equations = nested_equations(jax.make_jaxpr(function)(x).eqns)
            seen.add(frozenset(e.primitive.name for e in equations) & {"tanh", "cosh", "exp"})

    jax.make_jaxpr(record)(source.x0, source.data)
    assert seen == {frozenset({"tanh", "exp"}), frozenset({"exp"})}


@STORAGES
def test_directions_go_in_batches_when_arrays_are_large(storage, monkeypatch):
    monkeypatch.setattr(modes, "BATCH_BYTES", 2 * 8 * 11)
    assert_derivatives(chain(11), Options(linear_solver=storage))


@STORAGES
def test_edited_closures_share_executables_but_not_answers(storage):
    options, compiled = Options(linear_solver=storage), []
    shift, weights = 1.0, np.array([1.0, 1.0, 2.0])
    objective = lambda x: ((x - shift) ** 4).sum()
    # The zeros of this factor are not those of any constant.
    block = nf.eq(lambda x: (jnp.asarray(weights) - shift) * x**2)
    build = lambda: nf.Problem(objective, np.zeros(3), constraints=block)
    before = build()
    assert_derivatives(before, options)
    shift = 3.0
    assert_derivatives(build(), options)
    shift, weights[0] = 5.0, 4.0

    def listen(event, duration, **_):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        f, c, *_ = evaluate(build(), np.ones(3), 1.0, np.ones(3), options)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert (f, *c, compiled) == (3 * 4**4, -1, -4, -3, [])
    assert evaluate(before, np.ones(3), 1.0, np.ones(3), options)[0] == 0


def test_threads_share_a_problem_and_its_executables():
    def build(scale):
        return nf.Problem(lambda x, p: scale * (p * x**3).sum(), np.zeros(120), params=0.0)

    shared = build(1.0)

    def hessians(k):
        point = np.ones(120), 1.0, np.zeros(0), Options(), EAGER, (np.array(k + 1.0),)
        return [evaluate(problem, *point)[-1][7, 7] for problem in (shared, build(k + 2.0))]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(hessians, range(8)))
    assert found == [[6 * (k + 1), 6 * (k + 1) * (k + 2)] for k in range(8)]


def test_values_and_limits_are_differentiable_in_the_parameters():
    source = nf.Problem(lambda x, p: p @ x, [1, 2], params=[3, 4], lower=lambda p: -(p**2))._source
    np.testing.assert_array_equal(source.limits(EAGER, (np.array([1.0, 2]),)).lower, [-1, -4])
    total = lambda p: source.values(source.x0, (p,))[0] + source.limits(TRACED, (p,)).lower.sum()
    np.testing.assert_array_equal(jax.grad(total)(source.data[0]), [1 - 6, 2 - 8])


def cube_by_loop(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1]


cube_in_reverse = jax.custom_vjp(lambda x: x**3)
cube_in_reverse.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


def cubic(cube, n=4, **keywords):
    rows = nf.eq(lambda x: cube(x[1:] + x[:-1]))
    return nf.Problem(lambda x: cube(x).sum(), np.ones(n), constraints=rows, **keywords)


@pytest.mark.parametrize(
    ("cube", "name"),
    [pytest.param(cube_by_loop, "while", marks=pytest.mark.slow), (cube_in_reverse, "vjp")],
)
def test_a_model_with_one_mode_only(cube, name):
    twin = cubic(lambda x: x**3)
    assert_derivatives(cubic(cube), Options(), twin=twin)
    with pytest.warns(UserWarning, match=f"{name}.*dense"):
        assert_derivatives(cubic(cube), SPARSE, twin=twin)
    bands = np.eye(3, 4) + np.eye(3, 4, 1), np.eye(4) + np.eye(4, k=1)
    assert_derivatives(cubic(cube, sparsity=bands), SPARSE, twin=twin)


def test_a_while_loop_is_differentiated_forwards():
    problem = nf.Problem(lambda x: cube_by_loop(x).sum(), [1.0, 2.0])
    _, _, gradient, _, hessian = evaluate(problem, problem.x0, 1.0, np.zeros(0), Options())
    assert (*gradient, *hessian.ravel()) == (3, 12, 6, 0, 0, 12)


def test_callbacks_with_a_first_derivative_get_an_estimated_hessian():
    outside = lambda function, x: jax.pure_callback(function, x, x, vmap_method="sequential")
    sine = jax.custom_jvp(lambda x: outside(np.sin, x))
    sine.defjvp(lambda x, t: (sine(*x), outside(np.cos, *x) * t[0]))
    source = nf.Problem(lambda x: sine(x).sum(), [0.0])._source
    options = source.tune(Options(), frozenset())
    functions = source.model(EAGER, options, ()).functions
    assert (functions.hessian, functions.gradients(source.x0)[0]) == (None, 1)
    with pytest.raises(ValueError, match="limited-memory"):
        source.tune(Options(), frozenset({"hessian_approximation"}))
    with pytest.raises(TypeError, match="custom_jvp"):
        nf.Problem(lambda x: outside(np.sin, x).sum(), [0.0])._source.tune(Options(), frozenset())


def test_given_patterns_are_used_and_checked():
    first, second = (
        sparse.coo_array((np.ones(len(p.rows)), p[:2]), p.shape).toarray()
        for p in chain(9)._source.patterns(SPARSE)
    )
    first[0, 8] = 1
    problem = chain(9, sparsity=(sparse.csr_array(first), second.T))
    assert len(problem._source.patterns(SPARSE)[0].rows) == first.sum()
    assert_derivatives(problem, SPARSE)
    first[3, 4] = second[6, 0] = 0
    with pytest.raises(ValueError, match=r"Jacobian leaves out .*steps\[3\] depends on x\[4\]"):
        chain(9, sparsity=(first, None))._source.patterns(SPARSE)
    with pytest.raises(ValueError, match=r"Hessian leaves out .*x\[[06]\] and x\[[06]\]"):
        chain(9, sparsity=(None, second))._source.patterns(SPARSE)


@pytest.mark.parametrize(
    ("sparsity", "error", "message"),
    [
        (np.eye(4), TypeError, "pair"),
        ((np.eye(4), None), ValueError, r"Jacobian has shape \(4, 4\), but must have \(3, 4\)"),
        ((None, "banded"), TypeError, "Hessian must be a real array"),
    ],
)
def test_malformed_patterns_are_refused(sparsity, error, message):
    with pytest.raises(error, match=message):
        chain(4, sparsity=sparsity)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (chain, Options(linear_solver="dense"), r"'dense'.* 199,999 x 199,999 .* 298 GiB.* 'auto'"),
        (lambda n: cubic(cube_in_reverse, n), Options(), r"custom_vjp.* 298 GiB.*sparsity="),
        (lambda n: nf.Problem(lambda x: x.sum() ** 2, np.ones(n)), Options(), r"GiB.*limited-mem"),
    ],
)
def test_dense_matrices_beyond_the_limit_are_refused_before_they_exist(build, options, message):
    source = build(100_000)._source
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            source.model(EAGER, options, ())
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()


def test_limited_memory_needs_no_hessian_pattern():
    source = nf.Problem(lambda x: x.sum() ** 2, np.ones(50_000))._source
    options = Options(hessian_approximation="limited-memory")
    assert source.model(EAGER, options, ()).functions.hessian is None
    assert len(source.patterns(options)[1].rows) == 0


def test_the_sparse_path_makes_no_array_that_grows_faster_than_the_entries():
    n = 20_000
    source = chain(n)._source

    def run(x):
        functions = source.model(TRACED, Options(), ()).functions
        return functions.gradients(x), functions.hessian(x, 1.0, x[1:])

    tracemalloc.start()
    try:
        assert largest_array(jax.make_jaxpr(run)(source.x0).jaxpr) < 50 * n
        assert tracemalloc.get_traced_memory()[1] < 5000 * n
    finally:
        tracemalloc.stop()


def by_index(x):
    """The last step reads past the end, which JAX moves back inside."""
    return lax.map(lambda k: x[k + 1] - x[0] * jnp.sin(x[k]), jnp.arange(x.size))


def by_counter(x):
    def step(carry, stage):
        k, previous = carry
        return (k + 2, stage * x[k]), (previous * x[0], 1.0, x[1] ** 2, k * stage)

    (k, last), rows = lax.scan(step, (1, x[2]), x[: x.size // 2], reverse=True)
    return jnp.hstack([k * last, *rows])


def overwritten(x):
    """Writes that overlap, that fall outside, and that leave some places alone."""

    def step(k, rows):
        rows = lax.dynamic_update_slice(rows, x[k] * jnp.sin(lax.dynamic_slice(x, [k], [2])), [k])
        return rows.at[3 * k].set(x[k] ** 2)

    return lax.fori_loop(0, x.size // 2, step, x**3)


def delayed(x):
    return lax.scan(lambda last, v: (v, last * jnp.sin(v)), x[0] ** 2, x[1:], reverse=True)[1]


def guarded(x):
    return lax.map(lambda v: lax.cond(v > 1, lambda: jnp.sqrt(v - 1), lambda: v**3), x)


def accumulated(x):
    inner = lambda i, total: lax.fori_loop(0, 2, lambda j, t: t + x[i] ** 2 * x[i + j], total)
    return jax.jit(lambda: lax.fori_loop(0, x.size - 1, inner, 0.0))()


@pytest.mark.parametrize(
    "rows",
    [
        by_index,
        overwritten,
        *(
            pytest.param(rows, marks=pytest.mark.slow)
            for rows in (by_counter, delayed, guarded, accumulated)
        ),
    ],
)
def test_work_hoisted_from_loops_keeps_its_meaning(rows):
    assert_derivatives(nf.Problem(jnp.sum, np.ones(12), constraints=nf.eq(rows)), SPARSE)


@pytest.mark.parametrize("rows", [by_index, by_counter, overwritten])
def test_indexing_in_a_long_loop_is_not_analysed_step_by_step(rows, monkeypatch):
    monkeypatch.delattr("nlpfilter.derivatives.sparsity.interpreter._scan_stepwise")
    source = nf.Problem(jnp.sum, np.ones(20_000), constraints=nf.eq(rows))._source
    assert all(len(pattern.rows) < 4 * 20_000 for pattern in source.patterns(Options()))


def test_a_full_pattern_is_stored_densely():
    source = nf.Problem(lambda x: jnp.sin(x.sum()), np.ones(150))._source
    hessian = source.model(EAGER, Options(), ()).functions.hessian(source.x0, 1.0, np.zeros(0))
    np.testing.assert_allclose(hessian, np.full((150, 150), -np.sin(150)))


@pytest.mark.slow
def test_small_problems_import_no_sparse_code():
    script = (
        "import sys, nlpfilter as nf; nf.solve(lambda x: x @ x, [1.0, 2.0]);"
        "print([m for m in ('feral', 'qdldl', "
        "'nlpfilter.derivatives.sparsity.facts') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_an_infinite_slope_spares_other_variables_and_functions():
    rows = [nf.eq(lambda x: jnp.sqrt(x[0]) + x[1] ** 2)]
    problem = nf.Problem(lambda x: x @ x, [0.0, 3.0], constraints=rows)
    _, _, gradient, jacobian, hessian = evaluate(problem, problem.x0, 1.0, np.ones(1), Options())
    assert (*gradient, *jacobian[0], hessian[1, 1]) == (0, 6, np.inf, 6, 4)


@pytest.mark.parametrize(
    ("objective", "rows", "expected"),
    [
        (jnp.sum, jnp.exp, None),
        (lambda x: jnp.log(x - 0.5).sum(), jnp.exp, ("value", None, (1,))),
        (jnp.sum, lambda x: x[0] * x[2] / x, ("value", 2, (0, 1, 2))),
        (lambda x: jnp.sqrt(x).sum(), jnp.exp, ("first derivative", None, (1,))),
        (jnp.sum, lambda x: x[1] + jnp.sqrt(x[0] * 2 - x), ("first derivative", 3, (0, 2))),
        (jnp.sum, lambda x: jnp.where(x > 0, jnp.log(x), 0), ("first derivative", 2, (1,))),
        (jnp.sum, lambda x: x**1.5, ("second derivative", 2, (1,))),
    ],
)
def test_faults_are_placed(objective, rows, expected):
    problem = nf.Problem(objective, [1.0, 0.0, 2.0], constraints=[nf.eq(jnp.sum), nf.eq(rows)])
    assert problem._source.find_fault(Options(), problem.x0, ()) == expected


@pytest.mark.parametrize("finish", [jnp.asarray, lambda u: jnp.fft.ifft(jnp.fft.fft(u)).real])
def test_a_model_written_as_a_python_loop_is_solved(finish):
    def cost(u):
        u, position, total = finish(u), 0.0, 0.0
        for k in range(len(u)):
            position = position + u[k]
            total = total + (position - k**2) ** 2
        return total

    result = nf.solve(cost, np.zeros(20))
    np.testing.assert_allclose(result.x, np.diff(np.arange(20) ** 2, prepend=0), atol=1e-7)


def test_a_large_matrix_of_data_does_not_narrow_the_batches():
    matrix = np.ones((2000, 300))
    product = nf.Problem(lambda x: ((matrix @ x) ** 2).sum(), np.ones(300))
    spread = nf.Problem(lambda x: jnp.sin(matrix * x).sum(), np.ones(300))
    assert product._source._modes.width >= 300 > spread._source._modes.width
