"""Games with answers in closed form, and seeded random ones."""

import jax.numpy as jnp
import numpy as np

import nlpfilter as nf


def cournot():
    """The params are the first firm's capacity, and the highest price."""
    price = lambda x, p: p["price"] - x["u"] - x["d"]
    capacity = lambda p: p["capacity"]
    players = {
        "u": nf.Player(lambda x, p: x["u"] * (1 - price(x, p)), 0.0, lower=0, upper=capacity),
        "d": nf.Player(lambda x, p: x["d"] * (2 - price(x, p)), 0.0, lower=0),
    }
    return nf.Game(players, params={"capacity": np.inf, "price": 10.0})


def saddle():
    """The parameter is the limit on |d|."""
    cost = lambda x, p: (x["u"] - 2) ** 2 + 2 * x["u"] * x["d"] - x["d"] ** 2
    limits = {"lower": {"d": lambda p: -p}, "upper": {"d": lambda p: p}}
    return nf.minmax(cost, {"u": 0.0}, {"d": 0.0}, params=np.inf, **limits)


def budget(shared=True):
    row = nf.leq(lambda x: x["u"] + x["d"], 1)
    own = () if shared else row
    players = {
        "u": nf.Player(lambda x: (x["u"] - 1) ** 2, 0.0, constraints=own),
        "d": nf.Player(lambda x: (x["d"] - 0.5) ** 2, 0.0, constraints=own),
    }
    return nf.Game(players, shared=row if shared else ())


def estimation(zero_sum=True):
    """The smallest MPC-MHE. The parameter is the limit on |u|."""

    def cost(x, p):
        return x["y1"] ** 2 + x["u"] ** 2 - 4 * (x["w"]["y0"] - 1) ** 2 - 4 * x["w"]["d"] ** 2

    start, lower, upper = {"y0": 1.0, "d": 0.0}, {"y0": 0, "d": -1}, {"y0": 2, "d": 1}
    common = {
        "latent": {"y1": 0.0},
        "latent_constraints": nf.eq(lambda x, p: x["y1"] - x["w"]["y0"] - x["u"] - x["w"]["d"]),
        "params": 5.0,
    }
    if zero_sum:
        lower, upper = {"u": lambda p: -p, "w": lower}, {"u": lambda p: p, "w": upper}
        return nf.minmax(cost, {"u": 0.0}, {"w": start}, lower=lower, upper=upper, **common)
    players = {
        "u": nf.Player(cost, 0.0, lower=lambda p: -p, upper=lambda p: p),
        "w": nf.Player(lambda x, p: -cost(x, p), start, lower=lower, upper=upper),
    }
    return nf.Game(players, **common)


def pursuit():
    """It has no equilibrium."""
    lower, upper = dict.fromkeys("ud", -1), dict.fromkeys("ud", 1)
    cost = lambda x: (x["u"] - x["d"]) ** 2
    return nf.minmax(cost, {"u": 0.3}, {"d": -0.2}, lower=lower, upper=upper)


NAMES, SIZE = "abc", 3
_N = len(NAMES) * SIZE


def random_cost(player, v, p):
    own = slice(player * SIZE, (player + 1) * SIZE)
    rows = p["coupling"][own]
    linear = rows @ v - rows[:, own] @ v[own] + p["slope"][own]
    curved = 0.5 * v[own] @ rows[:, own] @ v[own] + p["quartic"] * (v[own] ** 4).sum()
    return p["scale"][player] * (v[own] @ linear + curved + p["wave"] * jnp.sin(2 * rows @ v).sum())


def random_params(seed, kind):
    """A game whose players are "convex", or "nonconvex", or "wavy" with many local minima."""
    random = np.random.default_rng(seed)
    coupling = random.normal(size=(_N, _N))
    for own in np.split(np.arange(_N), len(NAMES)):
        block = coupling[np.ix_(own, own)]
        coupling[np.ix_(own, own)] = block @ block.T if kind == "convex" else block + block.T
    return {
        "coupling": coupling,
        "slope": 3 * random.normal(size=_N),
        "quartic": random.choice([0.0, 0.2]),
        "wave": 0.3 * (kind == "wavy"),
        "scale": 10 ** random.uniform(-2, 3) * 10 ** random.uniform(-1, 1, len(NAMES)),
        "budget": random.uniform(-1, 3),
    }


def random_game():
    """Three players, each in a box and a ball, with a budget between them."""
    joined = lambda x: jnp.concatenate([x[name] for name in NAMES])

    def player(number, name):
        cost = lambda x, p: random_cost(number, joined(x), p)
        ball = nf.leq(lambda x, p: x[name] @ x[name], 6)
        return nf.Player(cost, np.zeros(SIZE), constraints=ball, lower=-2, upper=2)

    return nf.Game(
        {name: player(number, name) for number, name in enumerate(NAMES)},
        shared=nf.leq(lambda x, p: joined(x).sum() - p["budget"]),
        params=random_params(0, "convex"),
    )
