"""Random JAX programs, for comparing the native compiler with XLA."""

import math
import random

import jax.numpy as jnp
import numpy as np
from jax import lax

# Extents on both sides of those at which an axis becomes a loop, a vector and several vectors.
EXTENTS = (1, 1, 2, 3, 4, 4, 5, 7, 8, 9, 13, 16, 17, 35)


def random_shape(rng):
    while True:
        shape = tuple(rng.choice(EXTENTS) for _ in range(rng.choice((0, 1, 1, 2, 2, 2, 3, 3, 4))))
        if math.prod(shape) <= 1500:
            return shape


def numbers(rng, shape):
    return np.random.default_rng(rng.getrandbits(32)).uniform(-1, 1, shape)


def fitted(rng, pool, shape):
    """An array of this shape from the pool, by force if there is none."""
    alike = [a for a in pool if a.shape == shape]
    if alike and rng.random() < 0.8:
        return rng.choice(alike)
    return jnp.resize(rng.choice(pool), shape) if rng.random() < 0.6 else numbers(rng, shape)


def whole_number(rng, pool, limit):
    """Known only at run time, and at times out of range."""
    return jnp.floor(jnp.sin(rng.choice(pool).ravel()[0] + 0.3) * limit * 1.2 + 0.41).astype(int)


def elementwise(rng, pool, a):
    b = fitted(rng, pool, tuple(n if rng.random() < 0.8 else 1 for n in a.shape))
    return rng.choice(
        [
            lambda: a * b + 0.5,
            lambda: jnp.sin(a) - b,
            lambda: a / (2 + b**2),
            lambda: jnp.where(a > 0.1234, b, -a),
            lambda: jnp.maximum(a, b) + jnp.sqrt(1 + a * a),
            lambda: jnp.where(b.ravel()[0] > 0.0123, a, fitted(rng, pool, a.shape)),
            lambda: (a > 0.0123) * b + jnp.eye(math.prod(a.shape), 1).reshape(a.shape),
        ]
    )()


def reshape(rng, pool, a):
    rest, shape = a.size, []
    while rest > 1 and len(shape) < 3:
        shape.append(rng.choice([k for k in range(1, rest + 1) if rest % k == 0]))
        rest //= shape[-1]
    return a.reshape(*shape, rest)


def transpose(rng, pool, a):
    return a.transpose(rng.sample(range(a.ndim), a.ndim))


def cut(rng, pool, a):
    def part(n):
        start = rng.randrange(n)
        some = slice(start, rng.randint(start + 1, n), rng.choice((1, 1, 2, 3)))
        return rng.choice([slice(None), slice(None), slice(None, None, -1), some, some, start])

    return a[tuple(map(part, a.shape))]


def broadcast(rng, pool, a):
    at = rng.randint(0, a.ndim)
    shape = (*a.shape[:at], rng.choice(EXTENTS[:9]), *a.shape[at:])
    return jnp.broadcast_to(jnp.expand_dims(a, at), shape)


def join(rng, pool, a):
    if not a.ndim or rng.random() < 0.3:
        return jnp.stack([a, fitted(rng, pool, a.shape)], rng.randint(0, a.ndim))
    at = rng.randrange(a.ndim)
    other = fitted(rng, pool, (*a.shape[:at], rng.choice(EXTENTS), *a.shape[at + 1 :]))
    return jnp.concatenate(rng.choice([(a, other), (other, a, a)]), at)


def pad(rng, pool, a):
    ends = lambda n: rng.choice((0, 0, 1, 6, -1 if n > 2 else 0))
    return lax.pad(a, 0.25, [(ends(n), ends(n), rng.choice((0, 0, 0, 1))) for n in a.shape])


def reduce(rng, pool, a):
    axes = tuple(at for at in range(a.ndim) if rng.random() < 0.6)
    options = [
        lambda: a.mean(axes),
        lambda: a.max(axes),
        lambda: (1 + a / 99).prod(axes),
        lambda: (a > 0.7123).any(axes) * 1.0,
    ]
    if axes:
        options += [lambda: a.round(3).argmin(axes[0]) / 9.0, lambda: a.cumsum(axes[0]) / 9]
    return rng.choice(options)()


def product(rng, pool, a):
    summed = [at for at in range(a.ndim) if rng.random() < 0.5]
    batch = [at for at in range(a.ndim) if at not in summed and rng.random() < 0.3]
    extents = [a.shape[at] for at in summed + batch] + [rng.choice(EXTENTS)] * rng.randint(0, 1)
    order = rng.sample(range(len(extents)), len(extents))
    b = fitted(rng, pool, tuple(extents[at] for at in order))
    places = [order.index(at) for at in range(len(summed + batch))]
    axes = (summed, places[: len(summed)]), (batch, places[len(summed) :])
    return jnp.tanh(lax.dot_general(a, b, axes))


def window(rng, pool, a):
    sizes = tuple(rng.choice((1, n, rng.randint(1, n))) for n in a.shape)
    starts = [whole_number(rng, pool, n) for n in a.shape]
    part = lax.dynamic_slice(a, starts, sizes)
    if rng.random() < 0.4:
        return part
    return lax.dynamic_update_slice(a, part / 2 + fitted(rng, pool, sizes), starts[::-1])


def index(rng, pool, a):
    if not a.ndim:
        return a
    at = rng.randrange(a.ndim)
    picks = np.array(rng.sample(range(-1, a.shape[at] - 1), rng.randint(1, a.shape[at])))
    unique = rng.random() < 0.5
    picks = picks % a.shape[at] if unique else np.tile(picks, 2) + whole_number(rng, pool, 3)
    place = a.at[(slice(None),) * at + (picks,)]
    found = place.get(mode=rng.choice(("clip", "fill")), fill_value=0.5)
    how = rng.choice([None, place.add, place.max, place.set if unique else place.multiply])
    return how(found * 0.9, mode=rng.choice(("clip", "drop"))) if how else found


def branch(rng, pool, a, depth):
    b, seeds = rng.choice(pool), [rng.getrandbits(32) for _ in range(rng.randint(2, 3))]
    ways = [lambda a, b, seed=seed: changed(seed, pool, (a, b), depth) for seed in seeds]
    pool.extend(lax.switch(whole_number(rng, pool, 3), ways, a, b))
    return pool[-1]


def repeat(rng, pool, a, depth):
    seed, state = rng.getrandbits(32), (a, rng.choice(pool), rng.choice(pool))
    if rng.random() < 0.5:
        step = lambda k, state: changed(seed, [*pool, k / 3.0], state, depth)
        pool.extend(lax.fori_loop(0, whole_number(rng, pool, 3) + 1, step, state))
        return pool[-1]

    def step(state, row):
        state = changed(seed, [*pool, row], state, depth)
        return state, state[0]

    rows = fitted(rng, pool, (rng.choice((1, 3, 6)), *rng.choice(pool).shape))
    state, stack = lax.scan(step, state, rows, reverse=rng.random() < 0.5)
    pool.extend(state)
    return stack


STEPS = [elementwise] * 4 + [reshape, transpose, cut, cut, broadcast, join, pad, reduce, product]
STEPS += [window, window, index]


def grown(rng, pool, steps, depth):
    pool = list(pool)
    for _ in range(steps):
        a = rng.choice(pool[-4:] if rng.random() < 0.7 else pool)
        if depth and rng.random() < 0.15:
            made = rng.choice((branch, repeat))(rng, pool, a, depth - 1)
        else:
            made = rng.choice(STEPS)(rng, pool, a)
        if made.size <= 4000:
            pool.append(jnp.asarray(made))
    return pool


def changed(seed, pool, state, depth):
    rng = random.Random(seed)
    pool = grown(rng, [*pool, *state], 5, depth)
    options = lambda a: [a, window(rng, pool, a), fitted(rng, pool[-6:], a.shape)]
    choose = lambda a: rng.choice([b for b in options(a) if b.shape == a.shape])
    return tuple(jnp.asarray(choose(a)) for a in state)


def random_program(seed, steps=25):
    """A function, and arguments for it."""
    rng = random.Random(seed)
    arguments = [numbers(rng, random_shape(rng)) for _ in range(3)]

    def function(*arguments):
        rng = random.Random(seed)
        pool = grown(rng, arguments, steps, depth=2)
        return [a for a in pool[3:-3] if rng.random() < 0.3] + pool[-3:]

    return function, arguments
