"""The proof refuses whatever is unsafe, however small the flaw, and its cells cover the region."""

import jax.numpy as jnp
import numpy as np
import pytest
from plants import assert_safe_and_stable, hinge_law, kernel_law, starts

from nlpfilter import learn
from nlpfilter.jaxpr.intervals import Enclosable
from nlpfilter.learn.laws import polytopes
from nlpfilter.learn.laws.bases import Basis
from nlpfilter.learn.laws.certificate import _Proof, prove
from nlpfilter.learn.laws.claims import Claims


def holding(cells, x):
    """For each state, whether some cell holds it."""
    own = np.linalg.solve(cells.axes, x.T).T
    return (abs(own[:, None] - cells.middles) <= cells.halves + 1e-12).all(2).any(1)


def test_the_cells_cover_the_region_outside_the_terminal_set():
    law = kernel_law()
    x = starts(law, 1500)
    x = x[polytopes.gauge(law.mpc.terminal_set, x) > 1]
    assert len(x) > 500 and holding(law.cells, x).all()


@pytest.mark.parametrize(
    ("factor", "cause"), [(1.2, "input breaks"), (0.8, "leaves the region"), (-1, "at x = ")]
)
def test_a_spoiled_law_is_refused_with_its_cells(factor, cause):
    law = kernel_law()
    with pytest.raises(learn.NotCertified, match=cause) as caught:
        law.with_weights(factor * law.weights)
    refusal, x = caught.value, starts(law, 1000)
    assert holding(refusal.cells, refusal.states[::20]).all()
    x = x[polytopes.gauge(law.mpc.terminal_set, x) > 1]
    assert (holding(refusal.cells, x) | holding(refusal.proven, x)).all()


def test_rounded_weights_are_certified_again():
    law = hinge_law()
    assert_safe_and_stable(law.with_weights(law.weights.round(3).ravel().tolist()), 300, 40)


@pytest.mark.parametrize(
    "flaw",
    [
        lambda distance: 3 * jnp.exp(-((distance / 1e-7) ** 2)),
        lambda distance: jnp.where(distance == 0, 3, 0),
        lambda distance: 0 * jnp.log(distance),
    ],
)
def test_a_flaw_that_no_sample_would_find_is_refused(flaw):
    law, place = hinge_law(), np.array([1.2345, 1.9876])
    spoiled = lambda x: jnp.clip(law._formula(x) + flaw(jnp.linalg.norm(x - place)), -1, 1)
    verdict = prove(law._claims, Enclosable(spoiled, 2), 20_000)
    assert verdict.reason and holding(verdict.open, place[None]).all()
    assert abs(verdict.open.centres - place).max() < 1e-4


def scalar_law(gain, plant=1.0, region=(0.1, -0.1)):
    """u = -gain x for x+ = plant x + u, with W = Px^2. LQR takes over at |x| = 1.6 or so."""
    mpc = learn.LinearMPC(plant, 1, horizon=1, x_max=20, u_max=1)
    claims = Claims(mpc, np.array(region)[:, None], np.zeros((1, 2)), saturate=False)
    return learn.Law(claims, Basis("hinges", np.zeros((0, 2))), [-gain, 0], 5000)


def test_the_proof_is_sharp_where_the_answer_is_known():
    assert np.allclose(scalar_law(0.1 - 1e-9)(10), -1)
    with pytest.raises(learn.NotCertified):
        scalar_law(0.1 + 1e-15)
    assert np.allclose(scalar_law(0.05 + 1e-6, plant=1.05)(10), -0.5, atol=1e-4)
    with pytest.raises(learn.NotCertified):
        scalar_law(0.05, plant=1.05)


def test_a_law_that_is_safe_but_stops_short_is_refused():
    law = scalar_law(0.05)
    stalling = Enclosable(lambda x: -0.01 * x * (x - 5) ** 2 / (1 + (x - 5) ** 2), 1)
    verdict = prove(law._claims, stalling, 5000)
    assert verdict.reason and np.allclose(verdict.open.centres, 5, atol=1e-2)


def test_a_region_beyond_the_limits_is_refused():
    with pytest.raises(learn.NotCertified, match="state's limits"):
        scalar_law(0.01, region=(0.1, -1 / 20.000000001))


@pytest.mark.parametrize("growth", [1.001, 0.5])
def test_a_terminal_set_that_is_not_safe_is_refused(growth):
    """A larger one breaks the limits. One that is squeezed along an axis is not invariant."""
    law = hinge_law()
    mpc = learn.LinearMPC(law.mpc.A, law.mpc.B, horizon=5, x_max=5, u_max=1)
    squeezed = np.vstack([mpc.terminal_set, [[0, 20], [0, -20]]])
    vars(mpc)["terminal_set"] = mpc.terminal_set / growth if growth > 1 else squeezed
    assert "LQR" in prove(law._claims._replace(mpc=mpc), law._formula).reason


def test_an_inexact_solver_never_gives_too_low_a_bound(monkeypatch):
    rng, exact = np.random.default_rng(0), polytopes.linprog
    rows, directions = rng.normal(size=(20, 3)), rng.normal(size=(15, 3))
    truth = (directions @ polytopes.outline(rows)[1].T).max(1)
    assert np.allclose(polytopes.proven_support(rows)(directions), truth)

    def sloppy(*arguments, **options):
        answer = exact(*arguments, **options)
        if answer.success:
            answer.x = answer.x * rng.uniform(0.97, 1, len(answer.x))
        return answer

    monkeypatch.setattr(polytopes, "linprog", sloppy)
    found = polytopes.proven_support(rows)(directions)
    assert (truth <= found).all() and np.isfinite(found).all()
    assert np.isinf(polytopes.proven_support(abs(rows))(directions)).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_of_each_row_holds_at_every_state_of_a_cell(seed):
    rng, n, m = np.random.default_rng(seed), 2 + seed % 2, 1 + seed // 2
    A, B, mix = (rng.normal(size=shape) for shape in [(n, n), (n, m), (m, n)])
    mpc = learn.LinearMPC(A, B, horizon=1, x_max=9, u_max=1)
    region = np.vstack([rng.normal(size=(6, n)), np.eye(n), -np.eye(n)]) / 2
    claims = Claims(mpc, region, rng.normal(size=(7, n + 1)), saturate=False)
    formula = lambda x: jnp.sin(mix @ x) + abs(x[0])
    proof = _Proof(claims, Enclosable(formula, n))
    centres, edges = rng.normal(size=(60, n)), rng.normal(size=(n, n)) * 0.2
    count = len(proof.limits)
    excess, slopes = proof._excesses(centres, edges, np.full(60, count), np.tile(range(count), 60))
    with np.errstate(all="ignore"):
        bounds = excess + proof._bound_in_region(
            centres, edges, np.arange(60).repeat(count), slopes
        )
    for d in np.clip(rng.uniform(-2, 2, (100, n)), -1, 1):
        x = centres + edges @ d
        u = np.sin(x @ mix.T) + abs(x[:, :1])
        y = x @ A.T + u @ B.T
        above = lambda z: polytopes.with_ones(z) @ claims.planes.T + (z @ mpc.P * z).sum(1)[:, None]
        rises = above(y) - above(x).max(1, keepdims=True)
        values = np.hstack([u @ mpc.input_rows.T - 1, y @ region.T - 1, rises])
        inside = polytopes.gauge(region, x) <= 1
        assert (values <= bounds.reshape(60, -1))[inside].all()
