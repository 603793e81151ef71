"""Kinks and long sums: replaced exactly where that is safe, and named where it is not."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from solving import assert_solved, both_engines, eager, traced

import nlpfilter as nf
from nlpfilter.model.kinks import lifted_of
from nlpfilter.model.source import source_of

pytestmark = pytest.mark.filterwarnings("error:the problem is solved as it is written")

TARGET = np.array([2.0, 0.3, -1.0])
TABLE = np.arange(5), np.array([3, 1, 0.5, 2, 4])
CORNERS = np.array([[0.0, 0.0], [4.0, 0.1], [-3.0, 0.2]]) + 7
ZEROS = np.zeros(3)
norm = jnp.linalg.norm


def distance(x):
    return ((x - TARGET) ** 2).sum()


def soft_threshold(values, by):
    return np.sign(values) * np.maximum(abs(values) - by, 0)


def lasso():
    return nf.Problem(lambda x, weight: distance(x) + weight * abs(x).sum(), ZEROS, params=1.0)


def in_a_diamond():
    """The point nearest to params, with sum |x| <= 1."""
    return nf.Problem(
        lambda x, p: ((x - p) ** 2).sum(),
        ZEROS,
        constraints=nf.leq(lambda x, p: abs(x).sum(), 1),
        params=[2, 0.3, -0.1],
    )


def replaced(objective, x0=ZEROS, **keywords):
    lifted = lifted_of(source_of(nf.Problem(objective, x0, **keywords)), nf.Options())
    return (
        sorted(re.sub(r"( of \d+ entries)? \(.*", "", text) for text in lifted.replaced)
        if lifted
        else []
    )


def tracking(inputs):
    def step(carry, u):
        state = 0.5 * carry[0] + u
        return (state, carry[1] + abs(state - 1)), None

    return jax.lax.scan(step, (0.0, 0.0), inputs)[0][1]


SOLUTIONS = {
    "hinge": (lambda x: jnp.maximum(0, 1 - x) + x**2 / 10, 0.0, {}, 1, 0.1),
    "lasso": (lambda x: distance(x) + abs(x).sum(), ZEROS, {}, [1.5, 0, -0.5], 2.59),
    "table": (lambda x: jnp.interp(x, *TABLE), 0.3, {"lower": 0, "upper": 4}, 2, 0.5),
    "table with a level end": (
        lambda x: jnp.interp(x, np.array([0, 1, 3]), np.array([0, 1, 5])) + (x + 2) ** 2,
        2.0, {"upper": 3}, -2, 0,
    ),
    "median point at a corner": (
        lambda x: norm(CORNERS - x, axis=1).sum(), np.zeros(2), {},
        CORNERS[0], np.hypot(4, 0.1) + np.hypot(3, 0.2),
    ),
    "group that vanishes": (
        lambda x: distance(x) + 2 * jnp.hypot(x[0], x[1]) + 3 * abs(x[2]), ZEROS, {},
        [*(TARGET[:2] * (1 - 1 / np.hypot(2, 0.3))), 0], 2 * np.hypot(2, 0.3),
    ),
    "ball, from its centre": (
        lambda x: TARGET @ x, ZEROS, {"constraints": nf.leq(norm, 1)},
        -TARGET / np.sqrt(5.09), -np.sqrt(5.09),
    ),
    "squared norm, at zero": (lambda x: norm(x) ** 2 + distance(x), ZEROS, {}, TARGET / 2, 2.545),
    "worst case, maximized": (
        lambda x: jnp.log(jnp.min(x * np.array([1, 2, 4]))), np.ones(3),
        {"constraints": nf.eq(jnp.sum, 7), "lower": 0, "maximize": True}, [4, 2, 1], np.log(4),
    ),
    "smallest circle": (
        lambda x: norm(100 * CORNERS - x, axis=1).max(), np.zeros(2), {},
        [750, 715], 50 * np.hypot(7, 0.1),
    ),
    "sum of the two largest": (
        lambda x: distance(x) + 2 * jnp.sort(x)[-2:].sum(), ZEROS, {}, [1, -0.7, -1], 2.6,
    ),
    "mean of the two smallest, maximized": (
        lambda x: jnp.sort(x)[:2].mean() - distance(x), ZEROS, {"maximize": True},
        [2, 0.55, -0.75], -0.225,
    ),
    "two largest by top_k, tied": (
        lambda x: distance(x) + 4 * jax.lax.top_k(x, 2)[0].sum(), ZEROS, {},
        [0, -1.35, -1.35], 4 + 1.65**2 + 0.35**2 - 5.4,
    ),
    "drawdown": (
        lambda x: distance(x) + 2 * (jax.lax.cummax(x) - x).max(), ZEROS, {}, [1, 0.3, 0], 4,
    ),
    "running minimum from the end": (
        lambda x: distance(x) - jax.lax.cummin(x, reverse=True).sum() / 3, ZEROS, {},
        [2, 0.3, -0.5], 0.75,
    ),
    "costs in a scan": (tracking, ZEROS, {"upper": 0.8}, [0.8, 0.6, 0.5], 0.2),
    "Python loop": (
        lambda x: sum(abs(x[i] - TARGET[i]) for i in range(3)), ZEROS, {}, TARGET, 0,
    ),
}  # fmt: skip


COMPILED = "table", "ball, from its centre", "worst case, maximized", "costs in a scan"


@pytest.mark.parametrize(
    ("run", "name"),
    [(eager, name) for name in SOLUTIONS]
    + [pytest.param(traced, name, marks=pytest.mark.slow) for name in COMPILED],
)
def test_models_with_kinks_are_solved_as_written(run, name):
    objective, x0, keywords, x, f = SOLUTIONS[name]
    result = run(nf.Problem(objective, x0, **keywords))
    assert result.success and result.replaced, result.message
    assert result.x == pytest.approx(x, abs=1e-6) and result.fun == pytest.approx(f, abs=1e-6)


def linear_program(kind, A, b):
    """The least loss of r = A x - b, over the variables x and t."""
    m, n = A.shape
    slopes = {"absolute": (1, -1), "largest": (1, -1), "quantile": (0.8, -0.2), "hinge": (1, 0)}
    t = np.ones((m, 1)) if kind == "largest" else np.eye(m)
    rows = np.vstack([np.hstack([slope * A, -t]) for slope in slopes[kind]])
    limits = np.concatenate([slope * b for slope in slopes[kind]])
    bounds = [(-3, 3)] * n + [(None, None)] * t.shape[1]
    return linprog(np.r_[np.zeros(n), np.ones(t.shape[1])], rows, limits, bounds=bounds).fun


LOSSES = {
    "absolute": lambda r: norm(r, 1),
    "largest": lambda r: norm(r, np.inf),
    "quantile": lambda r: jnp.where(r < 0, -0.2 * r, 0.8 * r).sum(),
    "hinge": lambda r: jax.nn.relu(r).sum(),
}


@pytest.mark.parametrize("kind", LOSSES)
def test_random_fits_match_their_linear_programs(kind):
    random = np.random.default_rng(0)
    draw = lambda: (
        random.normal(size=(15, 4)),
        random.normal(size=15) * 10 ** random.uniform(-1, 2),
    )
    loss = lambda x, p: LOSSES[kind](p[0] @ x - p[1])
    problem = nf.Problem(
        loss, np.zeros(4), lower=-3, upper=3, params=(np.zeros((15, 4)), np.zeros(15))
    )
    for _ in range(8):
        result = nf.solve(problem, params=(data := draw()))
        assert result.success
        assert result.fun == pytest.approx(linear_program(kind, *data), rel=1e-7, abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "keywords", "names"),
    [
        (lambda x: -3 * jnp.minimum(x, 1).mean() + jnp.clip(x, 0).sum(), {}, ["clip", "minimum"]),
        (lambda x: jnp.maximum(abs(x) - 1, 0) @ np.arange(3), {}, ["abs", "maximum"]),
        (lambda x: abs(x).sum() ** 2 + jnp.exp(x.max()), {}, ["abs", "max"]),
        (lambda x: jnp.log1p(abs(x)).sum(), {}, ["abs"]),
        (lambda x: abs(x[0]) / x[1] + x[1], {"lower": [None, 0.1, None]}, ["abs"]),
        (lambda x: jnp.sqrt(jnp.mean((x - 1) ** 2)), {}, ["norm"]),
        (lambda x: jax.nn.leaky_relu(x).sum(), {}, ["leaky_relu"]),
        (jax.jit(lambda x: jax.vmap(abs)(x).sum()), {}, ["abs"]),
        (distance, {"constraints": nf.geq(lambda x: 1 - abs(x))}, ["abs"]),
        (distance, {"constraints": nf.geq(jnp.min, 0)}, ["min"]),
        (
            distance,
            {"constraints": nf.between(lambda x: jnp.array([x.max(), x[1]]), [None, 0], 1)},
            ["max"],
        ),
    ],
)
def test_what_can_only_rise_with_a_kink_is_replaced(objective, keywords, names):
    assert replaced(objective, **keywords) == names


@pytest.mark.parametrize(
    ("objective", "keywords"),
    [
        (lambda x: -abs(x).sum(), {}),
        (lambda x: abs(x).sum(), {"maximize": True}),
        (lambda x: abs(x) @ TARGET, {}),
        (lambda x: (abs(x).sum() - 1) ** 2, {}),
        (lambda x: jnp.sin(abs(x)).sum(), {}),
        (lambda x: jnp.minimum(abs(x), 1).sum(), {}),
        (lambda x: -jnp.exp(-abs(x)).sum(), {}),
        (lambda x: -(jnp.min(x) ** 2), {"lower": 0}),
        (lambda x: x[1] * abs(x[0]), {"lower": [None, 0, None]}),
        (lambda x: jnp.log(abs(x).sum() - 1), {}),
        (lambda x: jnp.clip(x, -1, 1).sum(), {}),
        (lambda x: jnp.interp(x, *TABLE).sum(), {}),
        (
            lambda x: jnp.interp(x, TABLE[0], np.array([0, 2, 1, 3, 0])).sum(),
            {"lower": 0, "upper": 4},
        ),
        (lambda x: jnp.where(x > 1, x, 0).sum(), {}),
        (lambda x: jnp.where(TARGET > 0, x, -np.inf).max(), {}),
        (lambda x: (jnp.maximum(2 * x, 0) + jnp.log1p(jnp.exp(-abs(2 * x)))).sum(), {}),
        (lambda x: (jnp.maximum(x, 0) ** 2 + abs(x) ** 3).sum(), {}),
        (lambda x: jnp.sqrt(1 + x**2).sum() + jax.nn.logsumexp(x), {}),
        (lambda x: abs(x).sum(), {"lower": 0}),
        (lambda x: abs(x).sum() - abs(x[0]), {}),
        (lambda x: (abs(x) + jnp.where(x > 0, x**2 - x, x)).sum(), {}),
        (lambda x: jnp.sort(x)[:2].sum(), {}),
        (lambda x: jnp.sort(x)[1:2].sum(), {}),
        (distance, {"constraints": nf.eq(lambda x: abs(x).sum(), 1)}),
        (distance, {"constraints": nf.geq(norm, 1)}),
        (distance, {"constraints": nf.between(jnp.max, -1, 1)}),
    ],
)
def test_any_other_kink_is_left_alone(objective, keywords):
    assert replaced(objective, **keywords) == []


def test_a_kink_that_only_other_params_reach_is_replaced():
    assert replaced(lambda x, p: abs(x - p).sum(), lower=0, params=0.0) == ["abs"]


def test_a_smooth_loss_does_not_stand_in_the_way():
    huber = lambda r: jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5)
    result = nf.solve(lambda x: huber(x - TARGET).sum() + 0.5 * abs(x).sum(), ZEROS)
    assert result.success and result.x == pytest.approx(soft_threshold(TARGET, 0.5), abs=1e-6)


@both_engines
def test_the_result_and_its_history_are_those_of_the_users_problem(run):
    problem = in_a_diamond()
    on_the_edge = run(problem, history=True)
    assert on_the_edge.x == pytest.approx([1, 0, 0], abs=1e-7)
    assert on_the_edge.fun == pytest.approx(1.1) and on_the_edge.multipliers[0] == pytest.approx(2)
    assert on_the_edge.bound_multipliers.shape == (3,)

    inside = run(replace(problem, x0=[3, 0, 0], params=[0.1, -0.2, 0.3]), history=True)
    assert inside.success and inside.constraint_values[0] == pytest.approx(0.6)
    history = inside.history
    assert history.violation == pytest.approx(np.maximum(abs(history.x).sum(axis=1) - 1, 0))
    assert history.objective == pytest.approx(((history.x - [0.1, -0.2, 0.3]) ** 2).sum(axis=1))
    assert history.multipliers.shape[1] == 1 and history.header.limits.lower.shape == (3,)


def test_the_result_says_what_was_replaced_and_where():
    result = nf.solve(lasso())
    line = int(re.fullmatch(r"abs of 3 entries \(test_kinks.py, line (\d+)\)", *result.replaced)[1])
    assert "weight * abs(x)" in Path(__file__).read_text().splitlines()[line - 1]
    assert result.replaced[0] in repr(result)
    assert pickle.loads(pickle.dumps(result)).replaced == result.replaced


def test_an_option_turns_it_off():
    result = nf.solve(lasso(), reformulate=False)
    assert not result.success and not result.replaced and "reformulate=False" in result.message


def test_warm_starts():
    problem = lasso()
    first = nf.solve(problem)
    assert nf.solve(problem, warm_start=pickle.loads(pickle.dumps(first))).nit <= 1
    nearby = nf.solve(problem, params=1.1, warm_start=first)
    assert nearby.nit <= 2 and nearby.x == pytest.approx(soft_threshold(TARGET, 0.55), abs=1e-7)
    foreign = nf.solve(problem, warm_start=nf.solve(distance, ZEROS))
    assert foreign.success and foreign.history.x[0] == pytest.approx(TARGET)


def test_params_that_turn_a_kink_round_get_no_replacement():
    result = nf.solve(lasso(), TARGET, params=-1.0)
    assert result.success and not result.replaced
    assert result.x == pytest.approx(TARGET + 0.5 * np.sign(TARGET))


def test_a_limit_that_params_bring_in_stops_the_replacement():
    problem = nf.Problem(
        lambda x, p: (x - 0.1) ** 2, 2.0, params=-np.inf,
        constraints=nf.between(lambda x, p: abs(x), lambda p: p, 3),
    )  # fmt: skip
    assert nf.solve(problem).replaced
    assert nf.solve(problem, params=1.0).x == pytest.approx(1)


def test_a_stored_solver_serves_only_its_own_reading_of_a_model(tmp_path, monkeypatch):
    monkeypatch.setenv("NLPFILTER_CACHE", str(tmp_path))
    keys = []
    monkeypatch.setattr("nlpfilter.compiled.solver.Routine", lambda *_, key, **__: keys.append(key))
    gain = lambda x, p: -distance(x) - p * abs(x).sum()
    for _ in range(2):
        nf.compile(nf.Problem(gain, ZEROS, params=1.0, maximize=True))
    nf.compile(nf.Problem(lambda x, p: -gain(x, p), ZEROS, params=1.0))
    nf.compile(nf.Problem(gain, ZEROS, params=1.0, maximize=True), reformulate=False)
    nf.compile(nf.Problem(gain, ZEROS, params=-1.0, maximize=True))
    assert all(keys) and repr(keys[0]) == repr(keys[1]) and len({*map(repr, keys)}) == 4


def fuel(cost, **keywords):
    return nf.StageProblem(
        lambda state, u: 0.9 * state + u, cost, {"states": [0], "inputs": [0]},
        steps=4, initial_state=[2], **keywords,
    )  # fmt: skip


def test_a_problem_in_stages_leaves_its_recursion_for_kinks_but_not_for_norms():
    problem = fuel(lambda state, u: abs(u).sum(), terminal_cost=lambda state: state @ state)
    result = nf.solve(problem)
    assert result.x["inputs"].ravel() == pytest.approx([0, 0, 0, 0.5 - 2 * 0.9**4], abs=1e-6)
    assert result.replaced and nf.solve(problem, warm_start=result.shift()).success
    rounded = fuel(lambda state, u: norm(jnp.append(state, u) - 1))
    assert "node by node" in nf.solve(rounded, max_iter=0).derivatives
    assert nf.solve(rounded, linear_solver="sparse").replaced


def test_a_compiled_solver_maps_differentiates_and_refuses():
    solver = nf.compile(lasso())
    weights = np.array([0.2, 1.0, 3.0])
    batch = jax.vmap(lambda weight: solver(params=weight))(weights)
    assert batch.x == pytest.approx(soft_threshold(TARGET, weights[:, None] / 2), abs=1e-6)
    assert solver(warm_start=solver()).nit <= 1
    slopes = jax.jacfwd(lambda weight: solver(params=weight).x)(1.0)
    assert slopes == pytest.approx([-0.5, 0, 0.5], abs=1e-7)
    refused = solver(params=-1.0)
    assert not refused.success and "reformulate=False" in refused.message


@pytest.mark.slow
def test_sensitivities_match_differences_in_rows_active_or_not():
    sizes = [lambda x: abs(x).sum(), norm, lambda x: abs(x).max(), lambda x: jax.nn.relu(x).sum()]
    sizes += [lambda x: jnp.sort(x)[1:].sum(), lambda x: (jax.lax.cummax(x) - x).max()]
    problem = nf.Problem(
        lambda x, p: ((x - p) ** 2).sum() + 0.5 * abs(x[:, 0] - x[:, 1]).sum(), np.zeros((6, 3)),
        constraints=[nf.leq(lambda x, p, i=i: sizes[i](x[i]), 1) for i in range(6)], params=ZEROS,
    )  # fmt: skip
    solver = nf.compile(problem)

    def outputs(p):
        result = solver(params=p)
        return jnp.hstack([result.x.ravel(), result.fun, *result.constraint_values])

    for p in np.array([[2, 1.1, -0.1], [0.1, -0.2, 0.3]]):
        slopes = [(outputs(p + step) - outputs(p - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
        assert np.asarray(jax.jacrev(outputs)(p)) == pytest.approx(np.transpose(slopes), abs=1e-3)


def test_minimize_replaces_kinks_too():
    diamond = {"type": "ineq", "fun": lambda x: 1 - np.sum(abs(x))}
    found = nf.minimize(lambda x: distance(x) + 0 * norm(x), ZEROS, constraints=diamond)
    assert found.success and found.x == pytest.approx([1, 0, 0], abs=1e-3)
    assert found.jac == pytest.approx(2 * (found.x - TARGET)) and found.result.replaced


def test_many_rows_do_not_add_up_to_a_violation():
    result = nf.solve(lambda x: -x.sum(), ZEROS, constraints=nf.leq(lambda x: 1e6 * x.max(), 1))
    assert result.success and 1e6 * result.x.max() <= 1 + 1e-6


def test_a_long_sum_gets_a_variable():
    n = 50_000
    problem = nf.Problem(lambda x: (x.sum() - 1) ** 2 + ((x - 1) ** 2).sum(), np.zeros(n))
    result = nf.solve(problem)
    assert result.success and result.replaced[0].startswith("long sum")
    assert result.x == pytest.approx(np.full(n, 2 / (n + 1)), rel=1e-6)


def test_a_long_sum_that_is_spread_over_rows_gets_one_too():
    target = np.random.default_rng(0).normal(size=3000)
    spread = nf.leq(lambda x: x - x.mean(), 1)
    problem = nf.Problem(lambda x: ((x - target) ** 2).sum(), 0 * target, constraints=spread)
    result = nf.solve(problem)
    assert result.replaced
    assert_solved(problem, result)


@pytest.mark.parametrize("objective", [lambda x: (x**2).sum(), lambda x: x[:50].sum() ** 2])
def test_sums_that_do_no_harm_get_none(objective):
    assert replaced(objective, np.zeros(5000)) == []


def largest_eigenvalue(x):
    return jnp.linalg.eigvalsh(jnp.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]]))[-1]


def test_a_kink_that_stays_ends_the_solve_early_and_is_named():
    result = nf.solve(largest_eigenvalue, [0.5, 0.3])
    assert result.status == nf.Status.STALLED and result.nit < 100
    assert abs(result.x).max() < 1e-6
    line = largest_eigenvalue.__code__.co_firstlineno + 1
    assert f"eigvalsh (test_kinks.py, line {line})" in result.message
    assert "logsumexp" in result.message


def test_no_step_on_trust_leaves_a_table_for_its_level_end():
    result = nf.solve(lambda x: jnp.interp(x, *TABLE), 0.3)
    assert result.x == pytest.approx(2, abs=1e-5) and "bounds" in result.message


def test_a_kink_in_a_recurrence_is_named():
    roll = lambda u: jax.lax.scan(lambda s, u: (abs(s + u - 1), None), 0.0, u)[0]
    result = nf.solve(lambda u: roll(u) + 0.1 * u @ u, np.full(2, 0.3))
    assert not result.success and "abs (test_kinks.py" in result.message


@pytest.mark.parametrize("log", [jnp.log, lambda u: jnp.log1p(u - 1)])
def test_bounds_that_reach_outside_the_domain_of_a_log_leave_its_sign_open(log):
    capped = lambda u: jnp.minimum(log(u), 1.0)
    result = nf.solve(lambda x: abs(capped(x)), 2.0, upper=5)
    assert result.success and abs(result.x - 1) < 1e-6

    # The factor is negative, so the abs must stay as it is.
    objective = lambda x: 100 * (x[0] - 0.5) ** 2 + capped(x[0]) * abs(x[1])
    result = nf.solve(objective, [0.6, 0.5], lower=-1, upper=[5, 1])
    assert result.success and abs(result.x[1] - 1) < 1e-6
    assert not any(text.startswith("abs") for text in result.replaced)
