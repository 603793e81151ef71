"""The compiler to native code, against JAX itself."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special
from random_programs import random_program

from nlpfilter.linalg.kernel import call_host
from nlpfilter.native import Unsupported
from nlpfilter.native import program as loading
from nlpfilter.native.build import build
from nlpfilter.native.front.translation import Translation
from nlpfilter.native.llvm.emission import Module
from nlpfilter.native.llvm.instructions import FROM_LIBRARY

RANDOM = np.random.default_rng(0)
EDGES = np.array([0.0, 1.0, -1.0, 0.5, -2.5, 3.5, 1e-300, 1e300, np.inf, -np.inf, np.nan, 0.3, 7.0])
MATRIX = RANDOM.normal(size=(70, 70))
PICKS = np.array([3, 3, 0, 69, 5])


def compiled(closed):
    image, callbacks = build(closed)
    return loading.Program(image, lambda: callbacks)


def native(function, *arguments):
    return compiled(jax.make_jaxpr(function)(*arguments))(arguments)


def assert_alike(found, expected, **tolerances):
    expected = jax.tree.leaves(expected)
    assert [(a.shape, a.dtype) for a in found] == [(a.shape, a.dtype) for a in expected]
    for ours, theirs in zip(found, expected, strict=True):
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, **{"rtol": 1e-9, "atol": 1e-11} | tolerances)
        else:
            np.testing.assert_array_equal(ours, theirs)


def assert_as_in_jax(function, *arguments, **tolerances):
    assert_alike(native(function, *arguments), jax.jit(function)(*arguments), **tolerances)


@pytest.mark.parametrize(
    "seed", [*range(12), 31, *(pytest.param(s, marks=pytest.mark.slow) for s in range(100, 250))]
)
def test_a_random_program_computes_what_jax_does(seed):
    function, arguments = random_program(seed)
    found = native(function, *arguments)
    try:
        assert_alike(found, jax.jit(function)(*arguments), rtol=1e-7, atol=1e-9)
    except AssertionError:
        # On a few programs, jit disagrees with JAX's own operations run one by one.
        assert_alike(found, function(*map(jnp.asarray, arguments)), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_of_reals_agree_at_the_edges_alone_and_in_vectors(dtype):
    elsewhere = {"atan2", "pow", "exp2", "lgamma"}
    unary = [getattr(lax, name) for name in sorted(FROM_LIBRARY - elsewhere)]
    unary += [lax.neg, lax.abs, lax.sign, lax.sqrt, lax.rsqrt, lax.floor, lax.ceil, lax.round]
    unary += [jnp.round, lax.logistic, lax.is_finite, lambda x: x**-3, lambda x: x.astype(np.int32)]
    unary += [
        lambda x: jnp.maximum(x, 0.0),
        lambda x: jnp.minimum(np.nan, x),
        lambda x: x.astype(bool),
    ]
    binary = [lax.max, lax.min, lax.pow, lax.atan2, lax.rem, lax.div, lax.le, lax.ne, jnp.fmax]

    def function(x):
        y = x[::-1]
        results = [f(x) for f in unary] + [f(x, y) for f in binary]
        return results, [result[2] for result in results]

    with np.errstate(over="ignore"):
        x = EDGES.astype(dtype)
    assert_as_in_jax(function, x, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.int64, np.int32, np.uint32, np.int8])
def test_integers_wrap_shift_and_divide_by_zero_as_in_xla(dtype):
    limits = np.iinfo(dtype)
    values = np.array([0, 1, 2, 7, 31, 64, limits.max, limits.min, limits.min + 1], dtype)
    values = np.append(values, ~values[:2])
    operations = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.lt, lax.bitwise_xor]
    operations += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    operations += [jnp.floor_divide, jnp.mod, lambda a, b: abs(a) + a // 3 + a.astype(float) / 2]
    pairs = [each.ravel() for each in np.meshgrid(values, values)]
    assert_as_in_jax(lambda a, b: [operation(a, b) for operation in operations], *pairs)


@pytest.mark.parametrize("name", ["log", "log1p", "exp", "expm1", "tanh"])
def test_a_series_is_right_to_the_last_places(name):
    sizes = np.concatenate([np.exp(RANDOM.uniform(-744, 709, 5000)), RANDOM.uniform(0, 3, 9000)])
    sizes = np.concatenate([sizes, RANDOM.uniform(0, 750, 5000), [0, 1, 5e-324, 709.7, np.inf]])
    x = np.concatenate([sizes, -sizes, 1 + 1e-9 * RANDOM.normal(size=99), [np.nan]])
    (found,) = native(getattr(jnp, name), x)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
        close = abs(found - expected) <= 4 * np.spacing(abs(expected))
    np.testing.assert_array_equal(found[~close], expected[~close])


@pytest.mark.parametrize("length", [3, 7, 8, 13, 50])
def test_a_nan_anywhere_reaches_every_reduction(length):
    reduce = lambda x: (x.max(), x.min(), x.sum(), x.argmax(), x.argmin(), jnp.isnan(x).any())
    program = compiled(jax.make_jaxpr(reduce)(np.zeros(length)))
    for at in range(length):
        x = np.where(np.arange(length) == at, np.nan, RANDOM.normal(size=length))
        np.testing.assert_array_equal(program([x]), [np.nan] * 3 + [at, at, 1])


def definite(x, size):
    return MATRIX[:size, :size] @ MATRIX[:size, :size].T + jnp.diag(1 + x[:size] ** 2)


MODELS = {
    "elementary": lambda x: jnp.tanh(x) * jnp.tan(x) + jnp.arctan(x) + special.erf(x) + x % 0.3,
    "powers": lambda x: (1 + x * x) ** x + jnp.logaddexp(x, 1.0) + jax.nn.softmax(x) + 2**x,
    "indexing": lambda x: x.at[PICKS].add(x[PICKS] ** 2).at[PICKS[1:]].set(1.0)[::-2],
    "products": lambda x: (MATRIX * x) @ MATRIX[:, :33] @ x[:33] + jnp.tile(x[:7], 10),
    "running": lambda x: x.cumsum() + (1 + x / 9).cumprod() + lax.cumlogsumexp(x, reverse=True),
    "sorting": lambda x: jnp.sort(jnp.sin(9 * x).reshape(7, 10), axis=0) + jnp.median(x**3 - x**2),
    "tables": lambda x: jnp.interp(x, np.linspace(-0.9, 0.9, 12), MATRIX[0, :12]),
    "stencils": lambda x: jnp.convolve(x, x[:5], "same") + jnp.roll(x, 3) + jnp.gradient(x),
    "images": lambda x: lax.conv(x.reshape(1, 2, 5, 7), x[:36].reshape(3, 2, 2, 3), (2, 1), "SAME"),
    "solve": lambda x: jnp.linalg.solve(MATRIX[:9, :9] * x[:9], x[10:19]),
    "many small solves": lambda x: jnp.linalg.inv(MATRIX[:3, :3] + x[:63].reshape(7, 3, 3) ** 2),
    "cholesky": lambda x: linalg.cho_solve(linalg.cho_factor(definite(x, 6)), x[:6]),
    "determinant": lambda x: jnp.linalg.slogdet(definite(x, 5))[1] + jnp.trace(definite(x, 3)),
    "branches": lambda x: lax.cond(x[0] > 0, lambda: (x[:0], x + 1), lambda: (x[:0], -x))[1],
    "checkpoint": lambda x: lax.scan(jax.checkpoint(lambda s, u: (jnp.sin(s + u), s)), 0.0, x)[1],
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_model_and_its_derivatives_agree(model):
    def function(x):
        slope = jax.grad(lambda x: (model(x) ** 2).sum())
        return model(x), jax.jvp(slope, (x,), (jnp.cos(x),))

    assert_as_in_jax(function, np.linspace(-1, 1, 70), rtol=1e-7, atol=1e-7)


def test_a_sort_is_stable_and_puts_nan_last():
    assert_as_in_jax(jnp.argsort, np.concatenate([EDGES, -EDGES]))


def test_an_indefinite_matrix_has_no_cholesky_factor():
    assert_as_in_jax(jnp.linalg.cholesky, np.diag([1.0, 2.0, -1.0, 3.0, 1.0]))


def test_a_long_chain_of_operations_needs_no_deep_recursion():
    def function(x):
        for _ in range(700):
            x = 0.5 * x[::-1] + 1
        return x

    np.testing.assert_allclose(native(function, np.zeros(20))[0], 2.0)


def test_an_update_in_place_leaves_other_owners_their_values():
    def function(x):
        def step(k, pair):
            now, _ = pair
            return now.at[k].add(1.0), now

        return x, *lax.fori_loop(0, 5, step, (x, x)), lax.fori_loop(0, 2, step, (MATRIX[0], x))[0]

    program, x = compiled(jax.make_jaxpr(function)(np.zeros(70))), np.zeros(70)
    steps = lambda count: 1.0 * (np.arange(70) < count)
    for _ in range(2):
        np.testing.assert_array_equal(program([x]), [x, steps(5), steps(4), MATRIX[0] + steps(2)])


def test_chains_of_arithmetic_share_one_loop():
    def function(x, y):
        z = jnp.sqrt(x * x + y) / (1 + y)
        return z, z.sum(), abs(z - x).max()

    translation = Translation(jax.make_jaxpr(function)(np.ones(100), np.ones(100)))
    text = Module(translation.main, translation.results).text
    assert text.count("call <8 x double> @llvm.sqrt") == text.count("fdiv") == 1


def test_threads_share_a_program():
    function = lambda x: lax.fori_loop(0, 200, lambda _, x: jnp.sin(MATRIX @ x / 9), x)
    program, starts = compiled(jax.make_jaxpr(function)(MATRIX[0])), MATRIX[:40]
    alone = [program([start])[0] for start in starts]
    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_array_equal(list(threads.map(lambda s: program([s])[0], starts)), alone)
    np.testing.assert_array_equal(program([starts], [True])[0], alone)


def test_an_exception_in_a_callback_passes_through_and_harms_no_later_call():
    def root(x):
        if x[0] < 0:
            raise ZeroDivisionError("no root")
        return np.sqrt(x)

    shape = jax.ShapeDtypeStruct((9,), np.float64)
    function = lambda x: lax.fori_loop(0, 2, lambda _, x: call_host(root, shape, x), x)
    program = compiled(jax.make_jaxpr(function)(shape))
    with pytest.raises(ZeroDivisionError, match="no root"):
        program([np.stack([np.ones(9), -np.ones(9), np.ones(9)])], [True])
    with pytest.raises(jax.errors.JaxRuntimeError, match="no root"):
        jax.block_until_ready(jax.jit(lambda x: program.in_xla([x]))(-np.ones(9)))
    np.testing.assert_array_equal(program([np.full(9, 16.0)]), 2.0)


def test_running_out_of_memory_is_an_error():
    def function(x):
        return lax.fori_loop(0, 2, lambda k, a: a.at[k].add(x), jnp.zeros(2**54))[0]

    with pytest.raises(MemoryError):
        native(function, 1.0)


def test_an_argument_of_another_shape_is_refused():
    with pytest.raises(TypeError, match=r"argument 0 must be float64\(9,\)"):
        compiled(jax.make_jaxpr(jnp.sin)(np.ones(9)))([np.ones(8)])


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: jnp.sort(jnp.tile(x, 99)), "sort"),
        (lambda x: jnp.fft.fft(x).real, "complex"),
        (lambda x: x + jax.random.normal(jax.random.key(0)), "key"),
        (
            lambda x: jax.pure_callback(np.cos, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
            "callback",
        ),
        (lambda x: jax.debug.print("{}", x) or x, "effects"),
        (lambda x: x.at[1].apply(jnp.sin), "scatter"),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x).astype(np.float32)), "single precision"),
    ],
)
def test_what_it_cannot_compile_is_named(function, cause):
    with pytest.raises(Unsupported, match=cause):
        native(function, np.ones(9))


def test_operations_that_only_newer_jax_has_by_name():
    function = lambda x: (jnp.polyval(MATRIX[0, :4], x), jnp.log2(x), jnp.ldexp(x, 3))
    assert_as_in_jax(function, np.linspace(0.5, 2, 9))


@pytest.mark.parametrize("width", [5, 7, 12])
def test_products_whose_rows_fill_no_vector(width):
    assert_as_in_jax(lambda a: (a @ a[:, :width], a[:, :width].sum(1)), MATRIX)


def test_a_large_constant_is_copied_only_if_it_gets_another_owner():
    read, carried = np.random.default_rng(1).normal(size=(2, 2**17))

    def function(x):
        bumped = lax.fori_loop(0, 9, lambda i, a: a.at[i].add(x), carried)
        return (x * jnp.asarray(read))[::2], bumped

    before, program = carried.copy(), compiled(jax.make_jaxpr(function)(2.0))
    assert_alike(program([2.0]), jax.jit(function)(2.0))
    np.testing.assert_array_equal(carried, before)
    assert not any(np.shares_memory(table, carried) for table in program._tables)
    assert sorted(build(jax.make_jaxpr(function)(2.0))[0].lent) == [False, True]


def test_large_buffers_serve_for_several_sizes():
    def turn(_, x):
        for cut in 1, 50_000, 7, 120_000:
            shorter = lax.optimization_barrier(jnp.sin(x[cut:]))
            x = lax.optimization_barrier(jnp.concatenate([shorter, x[:cut]]))
        return x

    assert_as_in_jax(lambda x: lax.fori_loop(0, 3, turn, x), np.linspace(0, 1, 300_000))
