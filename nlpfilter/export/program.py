"""One call of an exported solver, as a function of the flat arrays that C passes."""

import copy
from enum import IntEnum
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.compiled.program import trace_method
from nlpfilter.engine import Array, Flag
from nlpfilter.engine.traced import TRACED
from nlpfilter.method.state import RUNNING
from nlpfilter.model.source import objective_sign
from nlpfilter.model.standard import Guess
from nlpfilter.model.trees import flat, join
from nlpfilter.native.c.emission import Module
from nlpfilter.native.front.translation import Translation
from nlpfilter.result import Origin
from nlpfilter.status import Status
from nlpfilter.task import Task

SETTINGS = "max_iter", "tol", "start"
"""Zero stands for the default of each, so `max_iter` is kept as one more."""


class Start(IntEnum):
    COLD = 0
    WARM = 1
    SHIFTED = 2


class Printed(NamedTuple):
    """Its `run` takes x, the params, the settings and the last record. It gives x and a record."""

    module: Module
    record: dict[str, int]
    """Where each part of a record starts. "end" is its length."""


def default_params(source: Any) -> np.ndarray:
    return join([np.asarray(leaf, float) for leaf in source.data])


def print_solver(origin: Origin) -> Printed:
    """It raises `Unsupported` for a model that C cannot hold."""
    working, places = origin.working, dict[str, int]()
    n, m = working.x0.size, working.rows.size
    kept = {"mu": 1, "weight": 1, "x": n, "bound_multipliers": n, "multipliers": m}

    def solve(x: Array, params: Array, settings: Array, last: Array) -> tuple[Array, Array]:
        parts = jnp.split(last, [*accumulate(kept.values())][:-1])
        x, found = _solve(origin, x, params, settings, dict(zip(kept, parts, strict=True)))
        found = dict.fromkeys(kept) | found
        pieces = [jnp.ravel(part).astype(float) for part in found.values()]
        places.update(zip([*found, "end"], accumulate(map(len, pieces), initial=0), strict=True))
        return x, jnp.concatenate(pieces)

    params = max(default_params(origin.source).size, 1)
    sizes = origin.source.x0.size, params, len(SETTINGS), sum(kept.values())
    closed = jax.make_jaxpr(solve)(*(jax.ShapeDtypeStruct((size,), np.float64) for size in sizes))
    translation = Translation(closed, alone=True)
    return Printed(Module(translation.main, translation.results), places)


def _solve(
    origin: Origin, x: Array, params: Array, settings: Array, last: dict[str, Array]
) -> tuple[Array, dict[str, Any]]:
    (limit, tol, start), options = settings, origin.options
    data, valid = _leaves(origin.source, params)
    valid &= jnp.isfinite(x).all()
    max_iter = jnp.where(limit > 0, limit - 1, options.max_iter).astype(np.int64)
    running = copy.copy(origin)
    running.options = copy.copy(options)
    vars(running.options).update(
        max_iter=jnp.where(valid, max_iter, 0), tol=jnp.where(tol > 0, tol, options.tol)
    )
    x0, guess = _guess(origin.source, x, start, last)
    observe = lambda log, *_: (log, RUNNING)
    ending, _ = trace_method(running, Task(x0, guess, data), observe, ())
    best = ending.best
    found = {
        "mu": jnp.where(valid, best.mu, 0.0),
        "weight": best.objective_weight,
        "x": best.x,
        "bound_multipliers": best.z,
        "multipliers": best.y,
        "constraint_values": best.c,
        "objective": jnp.where(valid, objective_sign(origin.problem) * best.f, np.nan),
        "violation": best.violation,
        "status": jnp.where(valid, ending.status, Status.EVALUATION_ERROR),
        "iterations": jnp.maximum(ending.iterations, 0),
        "evaluations": ending.evaluations,
    }
    if ending.proofs is not None:
        found |= {name: flat(proof) for name, proof in ending.proofs._asdict().items()}
    # A loop feeds x back, so one bad measurement must not spoil it for all later solves.
    own = best.x[: len(x)]
    return jnp.where(valid & jnp.isfinite(own).all(), own, x), found


def _leaves(source: Any, params: Array) -> tuple[tuple[Array, ...], Flag]:
    """Also whether Python would accept them: no NaN, and whole numbers where those belong."""
    valid, leaves = jnp.array(True), []
    for own, part in zip(source.data, source.parameters.slices if source.data else (), strict=True):
        leaves.append(params[part].reshape(own.shape).astype(own.dtype))
        valid &= (leaves[-1].ravel() == params[part]).all()
    return tuple(leaves), valid


def _guess(source: Any, x: Array, start: Array, last: dict[str, Array]) -> tuple[Array, Guess]:
    """The caller's x with the last multipliers. What replaces kinks comes after the user's own."""
    n, m, mu, weight = len(x), source.rows.size, last["mu"][0], last["weight"][0]
    warm = (start != Start.COLD) & (mu > 0)
    own = x, last["multipliers"][:m], last["bound_multipliers"][:n]
    extras = last["x"][n:], last["multipliers"][m:], last["bound_multipliers"][n:]
    if hasattr(source, "shift"):
        own = TRACED.cond(warm & (start == Start.SHIFTED), lambda: source.shift(*own), lambda: own)
    x, y, z = map(jnp.concatenate, zip(own, extras, strict=True))
    return own[0], Guess(x, y, z, mu, weight, warm)
