"""Fitting laws: the thesis's example, other plants, and what users may get wrong."""

# ruff: noqa: C408

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import assert_safe_and_stable, cubic, hinge_law, kernel_law, starts, thesis_mpc
from scipy.optimize import minimize

from nlpfilter import learn

A, B = [[1, 1], [0, 1]], [1, 0.5]


def test_the_optimal_input_is_that_of_an_independent_solver():
    mpc = thesis_mpc()
    assert np.allclose(mpc.P, [[1.8085, 0.231], [0.231, 2.6489]], atol=1e-4)

    def cost_and_room(inputs, x):
        cost, room = 0, []
        for stage in range(25):
            u = inputs[stage] if stage < 5 else (mpc.K @ x)[0]
            cost, x = cost + x @ x + u * u, mpc.A @ x + mpc.B[:, 0] * u
            room += [1 - u, 1 + u, *(5 - x), *(5 + x)]
        return cost, np.array(room)

    for x in starts(hinge_law(), 12)[::2]:
        rows = {"type": "ineq", "fun": lambda u, x=x: cost_and_room(u, x)[1]}
        cost = lambda u, x=x: cost_and_room(u, x)[0]
        peer = minimize(cost, np.zeros(5), constraints=rows, method="SLSQP", tol=1e-11)
        assert abs(mpc.optimal(x)[0] - peer.x[0]) < 1e-3
    assert np.isnan(mpc.optimal([[5, 5], [6, 0], [np.nan, 0]])).all()


@pytest.mark.parametrize(("make", "terms", "error"), [(hinge_law, 8, 0.1), (kernel_law, 42, 0.339)])
def test_the_thesis_example(make, terms, error):
    law, mpc = make(), thesis_mpc()
    grid = np.stack(np.meshgrid(*[np.linspace(-4.5, 4.5, 61)] * 2), -1).reshape(-1, 2)
    grid = grid[np.isfinite(mpc.optimal(grid / 0.9))[:, 0]]
    assert len(grid) > 1500 and np.all(law.covers(grid))
    assert law.weights.size <= terms and abs(law(grid) - mpc.optimal(grid)).max() <= error
    assert_safe_and_stable(law, 10_000, 40)


PLANTS = {
    "one state": dict(A=1.3, B=1, horizon=4, u_max=1),
    "unstable, with polytopes": dict(
        A=[[1.2, 0.5], [0, 1.1]], B=[[0, 0.3], [1, 0.2]], horizon=4, x_max=[10, None],
        x_rows=([1, 2], 3), u_max=[1, 0.5], u_min=[-0.4, -1], u_rows=([[1, 1]], [1.1]),
    ),
    "a limit out of the input's reach": dict(
        A=[[1, 0.2], [0, 1]], B=[0, 0.2], Q=[1, 0], R=0.1, horizon=8, x_max=[2, 1], u_max=1
    ),
    "other units": dict(
        A=[[1, 1e4], [0, 1]], B=[1e5, 5], Q=[1e-6, 1e2], R=1e4, horizon=5, x_max=[5e3, 0.5],
        u_max=0.01,
    ),
    "a mode that decays by itself": dict(
        A=[[1.1, 0.3], [0, 0.7]], B=[1, 0], horizon=5, x_max=5, u_max=1
    ),
    "no limit on the input": dict(A=A, B=[0.5, 1], horizon=5, x_max=[10, 1]),
    "limits that never bind": dict(A=np.eye(2) / 2, B=[1, 1], horizon=3, x_max=1, u_max=100),
    "three states": dict(
        A=[[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]], B=[0, 0.1, 0.5], horizon=6, x_max=[4, 2, 2],
        u_max=1,
    ),
    "four states": dict(
        A=0.98 * np.kron([[0.8, 0.6], [-0.6, 0.8]], [[1, 0.1], [0, 0.9]]), B=np.eye(4)[:, 2:],
        horizon=3, x_max=4, u_max=0.5,
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    "name", [n if n == "one state" else pytest.param(n, marks=pytest.mark.slow) for n in PLANTS]
)
def test_other_plants(name):
    law = learn.fit_law(mpc := learn.LinearMPC(**PLANTS[name]))
    assert_safe_and_stable(law)
    # The first starts are all vertices, where the law must steer inward and the MPC need not.
    best = mpc.optimal(x := starts(law, 5000)[-300:])
    assert abs(law(x) - best).mean() < 0.03 * abs(best).max()


def test_the_users_basis_may_be_a_list_of_functions():
    members = [lambda x: x, lambda x: jnp.tanh(x[0] + x[1]), lambda x: x**3, lambda x: 1]
    law = learn.fit_law(thesis_mpc(), basis=members, max_terms=5)
    assert len(law.weights) <= 5
    assert_safe_and_stable(law, 300, 40)


def test_a_basis_that_cannot_steer_is_refused():
    with pytest.raises(learn.NotCertified, match="at x = ") as refusal:
        learn.fit_law(thesis_mpc(), basis=lambda x: x**2, share=0.9, samples=100)
    copy = pickle.loads(pickle.dumps(refusal.value))
    assert str(copy) == str(refusal.value) and len(copy.cells.centres) and len(copy.states)


def test_a_law_is_a_jax_function():
    law = hinge_law()
    x, mpc = starts(law, 20), law.mpc
    assert np.allclose(jax.jit(jax.vmap(law))(x), law(x.tolist()))
    assert np.allclose(jax.jacobian(law)(jnp.array([0.1, 0.1])), mpc.K)
    step = lambda x, _: (mpc.A @ x + mpc.B @ law(x), law.covers(x))
    end, covered = jax.lax.scan(step, x[0], length=30)
    assert covered.all() and abs(end).max() < 1e-4
    assert np.allclose(law(x[0]), np.clip(law.basis(x[0]) @ law.weights, -1, 1))
    assert not np.any(law.covers([[5, 5], [np.nan, 0], [np.inf, 0]]))
    with pytest.raises(ValueError, match="2 entries"):
        law([1, 2, 3])


def test_nothing_that_a_proof_rests_on_can_be_changed():
    law = hinge_law()
    for array in law.weights, law.region, law.mpc.A, law.mpc.K, law.mpc.u_max:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    for owner, name in (law, "weights"), (law.mpc, "A"):
        with pytest.raises(AttributeError):
            setattr(owner, name, 0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": [[1, 1]]}, "square"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is NaN"),
        ({"B": [1, 2, 3]}, "a row for each of the 2 states"),
        ({"A": np.eye(2) * 1.1, "B": [1, 0]}, "cannot move A's mode with the eigenvalue 1.1"),
        ({"B": [0, 0]}, "cannot move"),
        ({"Q": [0, 1]}, "no cost on A's mode"),
        ({"Q": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"Q": [1, 2, 3]}, "Q has shape"),
        ({"R": 0}, "R must be positive definite"),
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 10**6}, "the most is 200"),
        ({"A": np.eye(30), "B": np.eye(30)}, "at most"),
        ({"u_min": 0}, "origin must lie strictly inside"),
        ({"x_max": (-5, 5)}, "x_max has the entry -5"),
        ({"x_rows": np.eye(2)}, r"pair \(H, h\)"),
        ({"x_rows": (np.eye(3), 1)}, "3 columns"),
        ({"x_max": None, "u_max": None}, "bounded region"),
        ({"A": [[1, 1], [0, 0]], "B": [0, 1], "x_max": None}, "bounded region"),
    ],
)
def test_a_bad_problem_is_named(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        learn.LinearMPC(**dict(A=A, B=B, horizon=5, x_max=5, u_max=1) | changes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"basis": jnp.sort}, "uses the operation `sort`"),
        ({"basis": np.tanh}, "use jax.numpy"),
        ({"basis": lambda x: x if x[0] > 0 else -x}, "jnp.where"),
        ({"basis": jnp.log}, "not finite at x"),
        ({"basis": lambda x: None}, "real numbers"),
        ({"basis": "rbf"}, "JAX function"),
        ({"basis": lambda x: jnp.tile(x, 5000)}, "2,000"),
        ({"kernel": lambda x, c: x - c}, "one number"),
        ({"kernel": cubic, "basis": jnp.sin}, "not both"),
        ({"max_terms": 2}, "3 terms already"),
        ({"share": 90}, "between 0 and 1"),
        ({"samples": 10**9}, "100,000"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        learn.fit_law(thesis_mpc(), **options)
