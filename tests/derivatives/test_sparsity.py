"""Detected patterns and compressed derivatives, against JAX's dense derivatives."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from nlpfilter.derivatives.modes import Modes
from nlpfilter.derivatives.parts import Anatomy, Parts
from nlpfilter.derivatives.sparsity import colouring, compressed, detection, interpreter
from nlpfilter.derivatives.sparsity.errors import TooDense, Undetectable
from nlpfilter.jaxpr.compiler import HASTY, compile_with
from nlpfilter.linalg.interface import Pattern

N = 12
BAND = np.eye(3) + np.eye(3, k=1)
BANDED = BCOO.fromdense(np.kron(np.eye(4), BAND))
BY_ROWS = BCSR.from_bcoo(BANDED)
PICKS = np.array([3, 3, 0, 11, 7, 2, 5, 5, 9, 1, 0, 6])
MODES = Modes(forward=True, reverse=True, second=True, width=64)


@jax.custom_jvp
def rounded_with_shifted_slope(x):
    return jnp.round(x)


rounded_with_shifted_slope.defjvp(lambda x, t: (rounded_with_shifted_slope(*x), jnp.roll(t[0], 1)))


@jax.jit
def scaled(x, weights):
    return x * weights


def indexed_loop(x, p):
    return lax.fori_loop(0, N - 1, lambda i, c: c.at[i].set(x[i] * x[i + 1]), jnp.zeros(N))


def stages(x, p, reverse=False):
    def step(carry, stage):
        previous, clock, total = carry
        return (stage, clock + x[0], total + stage**2), jnp.sin(previous) * clock - stage

    (_, _, total), rows = lax.scan(step, (p[0], 0.0, 0.0), x[1:], reverse=reverse)
    return jnp.append(rows, total)


def blocks(x):
    return x.reshape(4, 3)


# Each maps N variables and N parameters to N rows, so that they compose. Here the pattern is exact.
EXACT = {
    "stencil": lambda x, p: jnp.roll(x, 1) * x - jnp.sin(x[::-1]) * p,
    "vmap": lambda x, p: jax.vmap(lambda s: jnp.stack([s[0] * s[1], s[2], s[1] ** 3]))(blocks(x)),
    "matrix in vmap": lambda x, p: jax.vmap(lambda s: jnp.sin(BAND @ s))(blocks(x)),
    "batched matrix": lambda x, p: jnp.einsum(
        "bij,bj->bi", np.stack([BAND, BAND.T] * 2), blocks(x)
    ),
    "built matrix": lambda x, p: (jnp.diag(p) + 2 * jnp.eye(N, k=2)) @ x**2,
    "gather": lambda x, p: x[PICKS] * x[(jnp.arange(N) * 5 + 1) // 7 % N],
    "gather with fill": lambda x, p: x.at[PICKS + 3].get(mode="fill", fill_value=1.0) * x,
    "scatter add": lambda x, p: jnp.zeros(N).at[PICKS + 2].add(x**2) * x,
    "scatter set": lambda x, p: (x**3).at[np.array([4, 1])].set(x[7:9] * x[0]),
    "constant mask": lambda x, p: jnp.where(np.arange(N) % 3 == 0, x**2, x[::-1]),
    "masked outer product": lambda x, p: (jnp.outer(x, x) * np.eye(N, k=1)).sum(1),
    "padding": lambda x, p: lax.pad(x[:7] ** 2, x[9], [(-2, 1, 1)]),
    "cumsum": lambda x, p: lax.cumsum(blocks(x), 1, reverse=True) ** 2,
    "scan": stages,
    "reversed scan": lambda x, p: stages(x, p, reverse=True),
    "indexed loop": indexed_loop,
    "shared jit": lambda x, p: scaled(x[::-1], np.zeros(N)) + scaled(x, p),
    "sparse matrix": lambda x, p: BANDED @ x**2 + BY_ROWS @ x[::-1],
    "moving sum": lambda x, p: (
        lax.reduce_window(x, 0.0, lax.add, [2], [2], [(2, 1)], [2], [2]) ** 2
    ),
    "grouped convolution": lambda x, p: lax.conv_general_dilated(
        x.reshape(1, 6, 2) ** 2,
        np.array([[[1.0, 2]], [[0, 3]], [[4, 0]]]),
        [2],
        [(3, 2)],
        [2],
        [2],
        ("NWC", "WIO", "NWC"),
        feature_group_count=2,
    ),
    "learned filter": lambda x, p: jnp.convolve(x[:10], x[9:]) ** 2,
    "shorthands": lambda x, p: jnp.polyval(p[:3], x) * jnp.log2(2 + jnp.tanh(x[::-1])),
    "parameter zero": lambda x, p: p * x * jnp.roll(x, 2),
}
COVERING = {
    "where": lambda x, p: jnp.where(x > p, x * x[::-1], jnp.roll(x, 1)),
    "cond": lambda x, p: lax.cond(p[0] > x[0], lambda: x**2, lambda: jnp.roll(x, 1) * x),
    "custom slope": lambda x, p: rounded_with_shifted_slope(x) + jax.nn.relu(x[::-1]),
    "parameter index": lambda x, p: x[jnp.argsort(p)] * x[jnp.argmax(p)],
    "solve": lambda x, p: jax.vmap(lambda s: jnp.linalg.solve(jnp.diag(4 + s**2) + BAND, s))(
        blocks(x)
    ),
}
RARE = {
    "variable index": lambda x, p: x.at[jnp.argmax(x)].add(x[0] ** 2),
    "moving window": lambda x, p: lax.dynamic_update_slice(
        blocks(x), lax.dynamic_slice(blocks(x), (jnp.argmax(p), 1), (2, 2)) ** 2, (1, jnp.argmin(p))
    ),
    "repeated set": lambda x, p: x.at[PICKS].set(x**2),
    "scatter max": lambda x, p: x.at[PICKS].max(x[::-1] ** 2),
    "scatter apply": lambda x, p: x.at[np.array([1, 4])].multiply(x[5:7], unique_indices=True),
    "sort": lambda x, p: jnp.sort(blocks(x), 1) * blocks(x),
    "reductions": lambda x, p: blocks(x).prod(0) * blocks(x).max(1)[:, None],
    "softmax": lambda x, p: jax.nn.softmax(blocks(x)) + jax.nn.softplus(blocks(x)),
    "convolution": lambda x, p: jnp.convolve(x, np.array([1.0, -2, 3]), "same") ** 2,
    "top k": lambda x, p: jnp.tile(lax.top_k(blocks(x), 1)[0], (1, 3)) ** 2,
    "fft": lambda x, p: jnp.fft.ifft(jnp.fft.fft(blocks(x)) ** 2).real,
    "cholesky": lambda x, p: jax.vmap(
        lambda s: jnp.linalg.cholesky(jnp.outer(s, s) + jnp.eye(3))[2]
    )(blocks(x)),
    "interpolation": lambda x, p: jnp.interp(x, np.linspace(-3, 3, N), p) * x[::-1],
    "switch in vmap": lambda x, p: jax.vmap(
        lambda s, i: lax.switch(i, [jnp.sin, jnp.flip, jnp.cumprod], s)
    )(blocks(x), np.array([0, 2, 1, 0])),
    "nested scan": lambda x, p: lax.map(
        lambda s: lax.fori_loop(0, 5, lambda i, v: jnp.sin(v) * s[i % 2], s), x.reshape(6, 2)
    ),
    "loop that reads its buffer": lambda x, p: lax.fori_loop(
        1, N, lambda i, c: c.at[i].add(jnp.sin(c[i - 1]) * x[i]), x
    ),
    "short scan": lambda x, p: lax.scan(lambda c, s: (s, c * s), jnp.ones(3), blocks(x))[1],
    "checkpoint": lambda x, p: jax.checkpoint(lambda v: v * jnp.roll(v, 3))(x),
    "noise": lambda x, p: jax.random.normal(jax.random.key(0), (N,)) * x**2,
    "centred": lambda x, p: (x - x.mean()) * jnp.clip(x, -1, p),
    "split": lambda x, p: jnp.concatenate(jnp.split(x, [5])[::-1]) / (2 + x**2),
    "loop on parameters": lambda x, p: (
        x**2 * lax.while_loop(lambda v: v < 3, lambda v: v + 1 + p[0] ** 2, 0.0)
    ),
}
MODELS = EXACT | COVERING | RARE


def model_of(*functions):
    def values(x, data):
        rows = x
        for function in functions:
            rows = function(rows, data[0]).ravel()
        return x[0] * x[1] + x[2], rows

    return values


def marked(pattern):
    mask = np.zeros(pattern.shape, bool)
    mask[pattern.rows, pattern.columns] = True
    return mask


def pattern_of(mask):
    return Pattern(*(index.astype(np.int32) for index in np.nonzero(mask)), mask.shape)


def parts_of(values, n, data):
    program = jax.make_jaxpr(lambda x, *data: values(x, data))(np.zeros(n), *data)
    return Parts(Anatomy(program.jaxpr), program.consts, data)


def detect(values, n, data, limit_bytes=2**30):
    parts = parts_of(values, n, data)
    return (
        detection.jacobian_pattern(parts, limit_bytes),
        detection.hessian_pattern(parts, limit_bytes),
    )


def compare(values, n=N, compress=True, modes=MODES):
    """Check against dense derivatives. Returns how many entries were never seen to be nonzero."""
    jacobian, hessian = detect(values, n, (np.zeros(N),))
    first, first_arrays = compressed.plan_jacobian(jacobian, modes)
    second, second_arrays = compressed.plan_hessian(hessian, modes)

    def derivatives(x, p, y):
        rows = lambda x: values(x, (p,))[1]
        lagrangian = lambda x: 0.7 * values(x, (p,))[0] + y @ rows(x)
        dense = jax.jacfwd(rows)(x), jnp.tril(jax.hessian(lagrangian)(x))
        if not compress:
            return dense, None
        return dense, (
            first(modes, first_arrays, rows, x),
            second(modes, second_arrays, lagrangian, x),
        )

    examples = map(np.zeros, (n, N, jacobian.shape[0]))
    evaluate = compile_with(jax.jit(derivatives).lower(*examples), HASTY)
    random = np.random.default_rng(0)
    unseen = [marked(jacobian), marked(hessian)]
    for _ in range(6):
        point = [random.normal(size=size) for size in (n, N, jacobian.shape[0])]
        dense, sparse = jax.device_get(evaluate(*point))
        for index, pattern in enumerate([jacobian, hessian]):
            matrix = dense[index]
            assert not matrix[~marked(pattern)].any()
            unseen[index] &= matrix == 0
            if compress:
                expected = matrix[marked(pattern)]
                np.testing.assert_allclose(sparse[index], expected, rtol=1e-9, atol=1e-9)
    return sum(mask.sum() for mask in unseen)


@pytest.mark.parametrize("name", EXACT)
def test_pattern_is_exact(name):
    assert compare(model_of(EXACT[name]), compress=False) == 0


@pytest.mark.parametrize(
    "name", [*COVERING, *(pytest.param(name, marks=pytest.mark.slow) for name in RARE)]
)
def test_pattern_covers_every_branch_and_parameter(name):
    compare(model_of(MODELS[name]), compress=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_random_compositions(seed):
    names = np.random.default_rng(seed).choice(list(MODELS), 2)
    compare(model_of(*(MODELS[name] for name in names)))


def test_scan_too_large_to_batch_goes_step_by_step(monkeypatch):
    expected = detect(model_of(stages), N, (np.zeros(N),))
    monkeypatch.setattr(interpreter, "_all_steps_at_once", lambda eqn: None)
    found = detect(model_of(stages), N, (np.zeros(N),))
    np.testing.assert_equal(found, expected)


def free_time_with_budget(x, data):
    time, u = x[0], x[1:]
    return time * (u**2).sum(), jnp.append(u[1:] - time * jnp.sin(u[:-1]), time * u.sum())


@pytest.mark.parametrize("width", [64, pytest.param(1, marks=pytest.mark.slow)])
def test_dense_row_and_column_are_recovered(width):
    assert compare(free_time_with_budget, 40, modes=MODES._replace(width=width)) == 0


def test_dense_row_and_column_take_few_colours():
    jacobian, hessian = detect(free_time_with_budget, 20_000, ())
    sides = *colouring.colour_jacobian(jacobian, True, True), colouring.colour_hessian(hessian)
    assert [side.seeds for side in sides] == [3, 1, 2]


def test_many_long_rows_that_share_a_column_take_few_colours():
    mask = np.hstack([np.ones((30, 1)), np.kron(np.eye(30), np.ones(30))])
    assert [side.seeds for side in colouring.colour_jacobian(pattern_of(mask), True, True)] == [
        1,
        1,
    ]


@pytest.mark.parametrize("seed", range(20))
def test_colourings_recover_random_matrices(seed):
    random = np.random.default_rng(seed)
    mask = random.random((40, 40)) < 0.1 * random.random()
    mask[random.choice(40, seed % 4)] = mask[:, random.choice(40, seed % 3)] = True
    matrix = mask * random.normal(size=mask.shape)

    def read(into, matrix, side):
        products = matrix @ (side.colours[:, None] == np.arange(side.seeds))
        into[side.entries] = products[side.entry_places, side.entry_colours]
        return into

    forward, reverse = colouring.colour_jacobian(pattern_of(mask), seed % 5 != 1, seed % 5 != 2)
    entries = read(read(np.zeros(mask.sum()), matrix, forward), matrix.T, reverse)
    np.testing.assert_allclose(entries, matrix[mask])
    lower = np.tril(mask | mask.T)
    entries = read(
        np.zeros(lower.sum()), matrix + matrix.T, colouring.colour_hessian(pattern_of(lower))
    )
    np.testing.assert_allclose(entries, (matrix + matrix.T)[lower])


def test_no_rows_and_no_curvature():
    assert compare(lambda x, data: (x.sum(), jnp.zeros(0))) == 0


def test_long_recurrence_is_triangular():
    def values(x, data):
        return x[0], lax.scan(lambda s, u: (jnp.sin(s) + u, s + u), 0.0, x)[1]

    jacobian, _ = detect(values, 300, ())
    np.testing.assert_array_equal(marked(jacobian), np.tri(300, dtype=bool))


@pytest.mark.parametrize(
    ("rows", "entries_per_variable"),
    [
        (lambda x: (x - x.mean()).sum()[None], 1),
        (lambda x: jnp.cumsum(x**2)[-1:], 1),
        (lambda x: stages(x, np.ones(1)), 4),
    ],
    ids=["centred sum", "running sum", "scan"],
)
def test_long_sums_take_linear_memory(rows, entries_per_variable):
    n = 20_000
    tracemalloc.start()
    jacobian, hessian = detect(lambda x, data: ((x + x.sum()).sum(), rows(x)), n, ())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(jacobian.rows) == pytest.approx(entries_per_variable * n, abs=10)
    assert len(hessian.rows) <= 2 * n
    assert peak < 4000 * n


@pytest.mark.parametrize(
    "values",
    [
        lambda x, data: (x.sum() ** 2, x),
        lambda x, data: (x[0], x - x.mean()),
        lambda x, data: (x[0], jnp.cumsum(x)),
    ],
)
def test_dense_derivatives_are_refused(values):
    with pytest.raises(TooDense, match=r"max_dense_bytes \(16 MiB\)"):
        detect(values, 20_000, (), limit_bytes=2**24)


@pytest.mark.slow
def test_undetectable_operations_are_named():
    reverse_only = jax.custom_vjp(lambda x: x)
    reverse_only.defvjp(lambda x: (x, None), lambda _, g: (g,))
    cases = {
        "custom_vjp": reverse_only,
        "while": lambda x: lax.while_loop(lambda v: v[0] < 1, lambda v: v + 1, x),
        "reduce_window_max": lambda x: lax.reduce_window(x, -np.inf, lax.max, (2,), (1,), "SAME"),
    }
    for name, rows in cases.items():
        with pytest.raises(Undetectable, match=name):
            detect(lambda x, data, rows=rows: (x[0], rows(x)), N, ())


def test_detection_inside_a_trace_takes_tracers_as_unknown():
    @jax.jit
    def entries(p):
        values = lambda x, data: (x[0], p * indexed_loop(x, None) + jnp.tanh(0.0) * x[::-1])
        return len(detect(values, N, ())[0].rows)

    assert entries(np.zeros(N)) == 2 * (N - 1)


def test_infinite_slope_stays_in_its_row():
    jacobian, arrays = compressed.plan_jacobian(pattern_of(np.eye(3)), MODES)
    entries = jax.jit(lambda x: jacobian(MODES, arrays, jnp.sqrt, x))(np.array([0.0, 1.0, 4.0]))
    np.testing.assert_array_equal(entries, [np.inf, 0.5, 0.25])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, p: jnp.sin(p) * x[PICKS] / p + jnp.where(p > 0, x, 1), (True, True)),
        (lambda x, p: lax.scan(lambda s, u: (p[0] * s + u, s), 0.0, x)[1], (True, True)),
        (lambda x, p: x.at[0].set(x[1]), (True, True)),
        (lambda x, p: x**2 + x**2.0 + x @ x, (False, True)),
        (lambda x, p: lax.cond(p[0] > 0, lambda: x, lambda: x * x), (False, True)),
        (lambda x, p: lax.scan(lambda s, u: (s * u, s), 1.0, x)[1], (False, False)),
        (lambda x, p: jnp.where(x > 0, x, 0), (False, False)),
        (lambda x, p: x[x.astype(int)], (False, False)),
        (lambda x, p: x * lax.stop_gradient(x), (False, False)),
        (lambda x, p: jax.nn.relu(x), (False, False)),
        (lambda x, p: p / x, (False, False)),
        (lambda x, p: x**3, (False, False)),
    ],
)
def test_degree(function, expected):
    values = lambda x, data: (function(x, *data).sum(), function(x, *data))
    anatomy = parts_of(values, N, (np.zeros(N),)).anatomy
    assert (not anatomy.curved, anatomy.objective_degree <= 2) == expected
