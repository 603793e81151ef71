"""Linear MPC problems, and a closed loop that checks the limits as the user stated them."""

from functools import cache

import jax.numpy as jnp
import numpy as np

from nlpfilter import learn
from nlpfilter.learn.laws.polytopes import outline


def cubic(x, centre):
    return (1 - jnp.linalg.norm(x - centre) / 20) ** 3


@cache
def thesis_mpc():
    return learn.LinearMPC([[1, 1], [0, 1]], [1, 0.5], horizon=5, x_max=5, u_max=1)


@cache
def hinge_law():
    return learn.fit_law(thesis_mpc())


@cache
def kernel_law():
    return learn.fit_law(thesis_mpc(), kernel=cubic, saturate=False, max_terms=42)


def starts(law, count):
    """Mixes of the region's vertices, many of them at a vertex or on an edge."""
    vertices = outline(law.region)[1]
    mixes = np.random.default_rng(0).dirichlet(np.full(len(vertices), 1.5 / len(vertices)), count)
    return np.vstack([vertices, mixes @ vertices])[:count] * (1 - 1e-12)


def assert_safe_and_stable(law, count=2000, steps=150):
    mpc, x = law.mpc, starts(law, count)
    size = abs(x).max(0)
    for _ in range(steps):
        u = np.asarray(law(x))
        assert np.all(law.covers(x))
        for values, low, high, (H, h) in [
            (x, mpc.x_min, mpc.x_max, mpc.x_rows),
            (u, mpc.u_min, mpc.u_max, mpc.u_rows),
        ]:
            assert ((low <= values) & (values <= high)).all() and (values @ H.T <= h).all()
        x = x @ mpc.A.T + u @ mpc.B.T
    assert (abs(x) < 1e-3 * size).all()
