"""Cone programs whose answers are known: in closed form, or because they were built around one."""

import numpy as np

import nlpfilter as nf


def distance_to_line():
    return nf.ConeProblem([1, 0, 0], -np.eye(3), np.zeros(3), cones=[3], A=[[0, 3, 4]], b=[10])


def apex():
    return nf.ConeProblem([1, 0.3, 0.4], -np.eye(3), np.zeros(3), cones=[3])


def beyond_the_disc():
    rows = [[-1, 0], [0, 0], [-1, 0], [0, -1]]
    return nf.ConeProblem([0, 0], rows, [-2, 1, 0, 0], linear=1, cones=[3])


def unbounded():
    return nf.ConeProblem([-1, 0], -np.eye(2), [0, 0], cones=[2], A=[[1, -2]], b=[0])


def opposite_pair(random, linear, cones):
    """An s and a z in the cones with s'z = 0, in each of the ways that this can happen."""
    s, z = [], []
    for size in [1] * linear + list(cones):
        tail, case = random.normal(size=size - 1), random.integers(3 if size > 1 else 2)
        edge = np.append(np.linalg.norm(tail), tail)
        inside, mirror = edge + np.eye(size)[0], edge * np.append(1, -np.ones(size - 1))
        pair = [(inside, 0 * edge), (0 * edge, inside), (edge, mirror)][case]
        s.extend(pair[0] * random.uniform(0.5, 2))
        z.extend(pair[1] * random.uniform(0.5, 2))
    return np.array(s), np.array(z)


def random_program(seed, outcome="SOLVED", decades=0):
    """With its least objective, if it has one. Rows and variables spread over so many decades."""
    random = np.random.default_rng(seed)
    n, p, linear = random.integers(3, 15), random.integers(3), int(random.integers(1, 12))
    cones = random.integers(1, 8, random.integers(4)).tolist()
    s, z = opposite_pair(random, linear, cones)
    thin = lambda height: random.normal(size=(height, n)) * (random.random((height, n)) < 0.6)
    a, g, factor = thin(p), thin(len(s)), thin(random.integers(n) * (seed % 2))
    x, y = random.normal(size=n), random.normal(size=p)
    heads = np.cumsum([0] + [1] * linear + cones)[:-1]
    if outcome == "INFEASIBLE":
        z[0] = 1.0
        g[0] -= a.T @ y + g.T @ z
        g[0][abs(g[0]) < 1e-12] = 0.0
        s[0] -= s @ z + 0.5
    if outcome == "UNBOUNDED":
        ray = random.normal(size=n)
        across = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
        a, factor, g = a @ across, factor @ across, g @ across - np.outer(s, ray)
        s[heads] += 1
    c, curvature = -(factor.T @ factor @ x + a.T @ y + g.T @ z), factor.T @ factor
    if outcome == "UNBOUNDED":
        c = across @ c - ray
    least = x @ (curvature @ x / 2 + c)
    spread = lambda size: 10.0 ** random.uniform(-decades / 2, decades / 2, size)
    units, of_a, of_g = spread(n), spread(p), np.repeat(spread(len(heads)), [1] * linear + cones)
    problem = nf.ConeProblem(
        c * units,
        of_g[:, None] * g * units,
        of_g * (g @ x + s),
        linear=linear,
        cones=cones,
        A=of_a[:, None] * a * units,
        b=of_a * (a @ x),
        P=units[:, None] * curvature * units,
    )
    return problem, least
