"""Games with known answers, on each engine; failures; and random games."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_games
from c_builds import needs_compiler, shared_library
from numpy.testing import assert_allclose

import nlpfilter as nf
from nlpfilter import Game, Player, Status
from nlpfilter.export import load
from nlpfilter.linalg.interface import Path
from nlpfilter.model.trees import flat

ENGINES = "eager", "compiled"


@cache
def solver_for(build, engine, *arguments):
    game = build(*arguments)
    if engine == "compiled":
        return nf.compile(game)
    return lambda **given: nf.solve(game, engine=engine, **given)


def assert_tree(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert_allclose(flat(found), flat(expected), atol=1e-6)


@pytest.mark.parametrize("engine", [*ENGINES, "core"])
def test_cournot(engine):
    solver = solver_for(small_games.cournot, engine)
    free, capped = solver(), solver(params={"capacity": 2.0, "price": 10.0})
    assert free.success and capped.success
    assert_tree((free.x, free.fun), ({"u": 10 / 3, "d": 7 / 3}, {"u": -100 / 9, "d": -49 / 9}))
    assert_tree((capped.x, capped.fun), ({"u": 2, "d": 3}, {"u": -8, "d": -9}))
    assert_tree(capped.bound_multipliers, {"u": 2, "d": 0})


@pytest.mark.parametrize("engine", ENGINES)
def test_a_saddle(engine):
    solver = solver_for(small_games.saddle, engine)
    free, held = solver(), solver(params=0.5)
    assert free.success and held.success
    assert_tree((free.x, free.fun), ({"u": 1, "d": 1}, {"u": 2, "d": -2}))
    assert_tree((held.x, held.bound_multipliers), ({"u": 1.5, "d": 0.5}, {"u": 0, "d": 2}))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shared", [True, False])
def test_a_common_budget(engine, shared):
    result = solver_for(small_games.budget, engine, shared)()
    own, common = ((), (0.5,)) if shared else ((0.5,), ())
    assert result.success
    assert_tree(result.x, {"u": 0.75, "d": 0.25})
    assert_tree(result.multipliers, {"u": own, "d": own, "shared": common})


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("zero_sum", [True, False])
def test_a_latent_state(engine, zero_sum):
    solver = solver_for(small_games.estimation, engine, zero_sum)
    free, held = solver(), solver(params=0.25)
    assert free.success and held.success
    assert free.problem._source.derived.layout.is_symmetric == zero_sum
    assert_tree(free.x, {"u": -2 / 3, "w": {"y0": 7 / 6, "d": 1 / 6}, "y1": 2 / 3})
    assert_tree(free.multipliers, {"u": (-4 / 3,), "w": (4 / 3,), "shared": ()})
    assert_tree(held.x, {"u": -1 / 4, "w": {"y0": 11 / 8, "d": 3 / 8}, "y1": 3 / 2})
    assert_tree(held.fun, {"u": 19 / 16, "w": -19 / 16})


@pytest.mark.parametrize("engine", ENGINES)
def test_no_equilibrium_is_no_success(engine):
    solver = solver_for(small_games.pursuit, engine)
    for u, d in [(0.3, -0.2), (0, 0), (1, 1), (1, -1)][: 1 if engine == "eager" else None]:
        result = solver(x0={"u": u, "d": d})
        assert result.status == Status.STALLED
        assert "player 'd' would rather move" in result.message


@pytest.mark.parametrize(
    ("cost", "start", "expected"),
    [
        # Newton's method alone diverges.
        (lambda u, d: jnp.sqrt(1 + u**2) - jnp.sqrt(1 + d**2), (30, -50), (0, 0)),
        # Gradient play alone circles.
        (lambda u, d: u * d - u, (3, -5), (0, 1)),
        # The origin attracts both, though d is at its worst there.
        (
            lambda u, d: 2 * u**2 + d**2 + 4 * u * d + 4 / 3 * d**3 - d**4 / 4,
            (0, 0),
            (-2 - 2**0.5, 2 + 2**0.5),
        ),
    ],
)
def test_saddle_points_that_simple_methods_miss(cost, start, expected):
    result = nf.solve(nf.minmax(lambda x: cost(x["u"], x["d"]), {"u": start[0]}, {"d": start[1]}))
    assert result.success
    assert_allclose([result.x["u"], result.x["d"]], expected, atol=1e-6)


def test_a_matrix_game():
    payoffs = np.array([[0, 1, -2], [-1, 0, 3], [2, -3, 0]])
    game = nf.minmax(
        lambda x: x["u"] @ payoffs @ x["d"],
        {"u": np.zeros(3)},
        {"d": np.zeros(3)},
        constraints={name: nf.eq(lambda x, name=name: x[name].sum(), 1) for name in "ud"},
        lower={"u": 0, "d": 0},
    )
    assert_tree(nf.solve(game).x, dict.fromkeys("ud", np.array([3, 2, 1]) / 6))


def test_the_scale_of_a_cost_decides_the_variational_equilibrium():
    players = {
        "u": Player(lambda x: 1e4 * (x["u"] - 1) ** 2, 0.0),
        "d": Player(lambda x: (x["d"] - 1) ** 2, 0.0),
    }
    result = nf.solve(Game(players, shared=nf.leq(lambda x: x["u"] + x["d"], 1)))
    assert_tree(result.x, {"u": 1e4 / (1e4 + 1), "d": 1 / (1e4 + 1)})


@pytest.mark.parametrize(
    ("player", "status", "words"),
    [
        (Player(lambda x: -x["d"], 0.0, lower=0), Status.UNBOUNDED, "player 'd' reached"),
        (
            Player(lambda x: x["d"], 0.0, constraints=nf.geq(lambda x: x["d"], 2), upper=1),
            Status.INFEASIBLE,
            "player 'd' violates d.constraints[0]",
        ),
        (Player(lambda x: jnp.log(x["d"] - 1), 0.0), Status.EVALUATION_ERROR, "objective of d"),
        (Player(lambda x: (x["d"] - x["u"] - 1) ** 2, 0.0), Status.STALLED, "could still gain"),
    ],
)
def test_a_failure_names_the_player(player, status, words):
    result = nf.solve(Game({"u": Player(lambda x: (x["u"] - x["d"]) ** 2, 1.0), "d": player}))
    assert result.status == status
    assert words in result.message
    assert pickle.loads(pickle.dumps(result)).message == result.message


def test_no_false_success_on_random_games():
    """The conditions are worked out again, with dense derivatives and an eigenvalue for each."""
    solver, size = nf.compile(small_games.random_game()), small_games.SIZE
    costs = lambda v, p: jnp.stack([small_games.random_cost(i, v, p) for i in range(3)])
    derivatives = jax.jit(lambda v, p: (jax.jacobian(costs)(v, p), jax.hessian(costs)(v, p)))
    solved = dict.fromkeys(("convex", "nonconvex", "wavy"), 0)
    for kind in solved:
        for seed in range(100):
            result = solver(params=small_games.random_params(seed, kind))
            if not result.success:
                continue
            solved[kind] += 1
            v, (shared,) = flat(result.x), result.multipliers["shared"]
            slopes, curvatures = map(np.asarray, derivatives(v, result.params))
            spare = result.params["budget"] - v.sum()
            assert spare > -1e-7 and shared >= 0 and abs(v).max() <= 2
            for i, name in enumerate(small_games.NAMES):
                own, x = slice(i * size, (i + 1) * size), result.x[name]
                (ball,), z = result.multipliers[name], result.bound_multipliers[name]
                near = 1e-5 * max(1.0, abs(slopes[i, own]).max())
                assert_allclose(slopes[i, own] + 2 * ball * x + shared + z, 0, atol=near)
                sizes, rooms = (
                    np.r_[ball, shared, abs(z)],
                    np.r_[6 - x @ x, spare, 2 - np.sign(z) * x],
                )
                assert ball >= 0 and rooms.min() > -1e-7 and (sizes * rooms).max() < near
                normals = np.vstack([x, np.ones(size), np.eye(size)])[rooms < 1e-4]
                basis = np.linalg.svd(np.vstack([normals, np.zeros(size)]))[2][len(normals) :]
                reduced = basis @ (curvatures[i, own, own] + 2 * ball * np.eye(size)) @ basis.T
                assert np.linalg.eigvalsh(reduced).min(initial=0.0) > -near
    assert solved["convex"] >= 98 and min(solved.values()) >= 95


def test_transforms_and_derivatives():
    solver = solver_for(small_games.cournot, "compiled")
    at = lambda p: solver(params={"capacity": p[0], "price": p[1]})
    batch = jax.jit(jax.vmap(at))(jnp.array([[2.0, 10.0], [5.0, 10.0], [-1.0, 10.0]]))
    assert batch.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    assert_allclose(batch.fun["u"][:2], [-8, -100 / 9], atol=1e-6)
    assert "2 SOLVED" in repr(batch) and batch.message[2].startswith("Infeasible")
    # With u at its capacity k, d = (price - 2 - k) / 2, and d's cost is -d^2.
    outputs = lambda p: (lambda result: (result.x["d"], result.fun["d"]))(at(p))
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(
            jacobian(outputs)(jnp.array([2.0, 10.0])), [[-0.5, 0.5], [3, -3]], atol=1e-6
        )


def test_derivatives_through_a_latent_state():
    solver = solver_for(small_games.estimation, "compiled", True)
    # With u at -limit, y1 = 2 (1 - limit).
    assert_allclose(jax.grad(lambda limit: solver(params=limit).x["y1"])(0.25), -2, atol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_warm_starts(engine):
    solver = solver_for(small_games.estimation, engine, True)
    cold = solver(params=0.25)
    warm = solver(params=0.26, warm_start=cold)
    assert warm.success and warm.nit < cold.nit
    assert_allclose(warm.x["y1"], 1.48, atol=1e-6)
    spoilt = jax.tree.map(lambda a: a * np.nan if a.dtype == float else a, cold)
    assert_tree(solver(params=0.25, warm_start=spoilt).x, cold.x)


@pytest.mark.parametrize("engine", ["eager", "core"])
def test_a_journalist_or_ctrl_c_can_stop_a_solve(engine):
    def interrupt(record):
        if record.iteration == 2:
            raise KeyboardInterrupt

    for journalist in (interrupt, lambda record: record.iteration == 2):
        result = solver_for(small_games.cournot, engine)(journalist=journalist)
        assert (result.status, result.nit) == (Status.STOPPED, 2)
        assert "could still gain" in result.message


def test_journals_and_plots(tmp_path, capsys):
    journal = nf.journal.CsvJournal(tmp_path / "journal")
    result = nf.solve(small_games.budget(), journalist=journal, verbose=True)
    assert "SOLVED after" in capsys.readouterr().out
    assert "d: 0.0625" in repr(result) and "shared[0] <= 1" in repr(result)
    saved = nf.journal.load(tmp_path / "journal")
    assert_allclose(saved.x[-1], flat(result.x))
    assert saved[-1].objective == pytest.approx(result.fun["u"])
    assert saved[-1].linear_solver == Path.DENSE
    assert len(nf.plot.save_figures(result, tmp_path)) == 7
    assert nf.solve(result.problem, max_iter=2, progress=True).status == Status.MAX_ITER


def test_the_checker():
    game = small_games.budget()
    assert nf.check_equilibrium(game, {"u": 0.6, "d": 0.4})
    assert not nf.check_equilibrium(game, {"u": 1.0, "d": 0.5})
    check = nf.check_equilibrium(game, {"u": 0.4, "d": 0.6})
    assert not check and "d gains 0.01, and would rather move" in repr(check)
    assert_tree((check.gains, check.responses["d"].x), ({"u": 0, "d": 0.01}, {"d": 0.5}))
    assert nf.check_equilibrium(solver_for(small_games.estimation, "eager", True)(params=0.25))


def test_the_checker_looks_beyond_a_local_equilibrium():
    wells = Player(lambda x: (x["u"] ** 2 - 1) ** 2 + 0.3 * x["u"], 1.0)
    result = nf.solve(Game({"u": wells, "d": Player(lambda x: (x["d"] - x["u"]) ** 2, 0.0)}))
    assert result.success and nf.check_equilibrium(result, starts=1)
    assert nf.check_equilibrium(result).gains["u"] == pytest.approx(0.6, abs=0.01)


_COST = lambda x: x["u"] ** 2
_ONE = {"u": Player(_COST, 0.0)}
_ROW = lambda x: x["w"][0] - x["u"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Game([_ONE["u"]]), "dict from names to players"),
        (lambda: Game({}), "players is empty"),
        (lambda: Game({"u": _COST}), "must be a Player"),
        (lambda: Game({1: _ONE["u"]}), "must be strings"),
        (lambda: Game({"shared": _ONE["u"]}), "no player can be called"),
        (lambda: Game(_ONE, latent={"u": 0.0}), "both a player and a latent"),
        (lambda: Game(_ONE, latent={"w": 0.0}), "one row to determine each"),
        (
            lambda: Game(_ONE, latent={"w": [0.0]}, latent_constraints=nf.geq(_ROW)),
            "not an equality",
        ),
        (
            lambda: nf.solve(
                Game(_ONE, latent={"w": [0, 0]}, latent_constraints=[nf.eq(_ROW)] * 2)
            ),
            r"leave w\[1\] undetermined",
        ),
        (lambda: Game({"u": Player(_COST, [0, 0])}), "objective of u must return one real"),
        (lambda: Game(_ONE, params=1.0), r"objective of u is called with \(x, params\)"),
        (lambda: Game({"u": Player(_COST, 0.0, lower=1, upper=0)}), "lower bound of u"),
        (lambda: Player(_COST, []), "x0 is empty"),
        (lambda: nf.minmax(_COST, {"u": 0, "v": 0}, {"d": 0}), "must have one name"),
        (lambda: nf.minmax(_COST, {"u": 0}, {"d": 0}, lower={"e": 0}), "the players are"),
        (lambda: nf.solve(Game(_ONE), hessian_approximation="limited-memory"), "exact second"),
        (lambda: nf.check_equilibrium(Game(_ONE)), "x is missing"),
    ],
)
def test_bad_calls(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@needs_compiler
def test_a_game_in_c(tmp_path):
    game = small_games.estimation(zero_sum=False)
    nf.export_c(game, tmp_path)
    result = load(shared_library(tmp_path / "solver.c"), game)(params=0.25)
    assert result.success
    assert_tree(result.x, {"u": -1 / 4, "w": {"y0": 11 / 8, "d": 3 / 8}, "y1": 3 / 2})
    assert_tree(result.fun, {"u": 19 / 16, "w": -19 / 16})
