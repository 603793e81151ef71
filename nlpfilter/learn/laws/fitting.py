"""`fit_law`: fit, look for states where the law is unsafe, and fit again until it is proven."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.learn.laws.arguments import read_count
from nlpfilter.learn.laws.bases import Basis, read_basis
from nlpfilter.learn.laws.certificate import MOST_CELLS
from nlpfilter.learn.laws.claims import Claims
from nlpfilter.learn.laws.law import Law, NotCertified
from nlpfilter.learn.laws.mpc import SHARES, LinearMPC
from nlpfilter.learn.laws.planner import MOST_FACETS
from nlpfilter.learn.laws.training import Training
from nlpfilter.model.trees import as_flag

MOST_TERMS, MOST_SAMPLES = 500, 100_000
_TERMS, _SAMPLES, _SEARCHED, _CENTRES = 25, 1000, 2000, 100
"""For each state."""
_FOR_ACCURACY = 0.7
"""Of the terms. The others are kept for states that prove to be unsafe."""
_PROGRESS, _PATIENCE = 0.6, 6
"""With all terms in use, the unsafe samples must fall to this share within so many rounds."""
_ROUNDS, _PROOFS, _HINTS = 40, 6, 50_000


def fit_law(
    mpc: LinearMPC,
    *,
    basis: Callable[..., Any] | None = None,
    kernel: Callable[..., Any] | None = None,
    max_terms: int | None = None,
    tol: float = 0.05,
    saturate: bool = True,
    share: float | None = None,
    samples: int | None = None,
    max_cells: int = MOST_CELLS,
    seed: int = 0,
) -> Law:
    """Fit a sparse law to the MPC's first inputs and prove it safe, or raise `NotCertified`.

    Args:
        mpc: The problem.
        basis: A JAX function from x to a vector, whose entries are the terms to choose from.
        kernel: A JAX function of x and a centre, which is placed at sampled states. With neither,
            the terms are x, 1, and hinges max(a'x + b, 0) whose places are fitted too.
        max_terms: The most terms in the law. By default, 25 for each state.
        tol: Terms are added until the error is this share of the largest input.
        saturate: Clip the sum to `u_min` and `u_max`. Otherwise it must keep them by itself.
        share: The region is where the MPC is feasible with limits that shrink to this share over
            the horizon. By default 0.9, 0.7 and 0.5 are tried in turn.
        samples: The states to solve for at first. By default, 1,000 for each state.
        max_cells: The most cells that one attempt at a proof examines.
        seed: Of the samples.
    """
    if not isinstance(mpc, LinearMPC):
        raise TypeError(f"mpc must be a LinearMPC, but is a {type(mpc).__name__}")
    n, pool = len(mpc.A), read_basis(basis, kernel, len(mpc.A))
    terms = read_count(_TERMS * n if max_terms is None else max_terms, "max_terms", MOST_TERMS)
    if pool is None and terms <= n:
        raise ValueError(f"max_terms is {terms}, but x and 1 are {n + 1} terms already")
    samples = read_count(_SAMPLES * n if samples is None else samples, "samples", MOST_SAMPLES)
    max_cells, saturate = read_count(max_cells, "max_cells"), as_flag(saturate, "saturate")
    for name, value in ("tol", tol), ("share", SHARES[0] if share is None else share):
        if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
            raise ValueError(f"{name} must be a number between 0 and 1, but is {value!r}")
    refusal: ValueError = ValueError(
        f"the region has more than {MOST_FACETS:,} facets; shorten the horizon, or lower share"
    )
    for each in SHARES if share is None else [float(share)]:
        planner, rng = mpc._planner(each), np.random.default_rng(seed)
        if planner.region is None:
            continue
        claims = Claims(mpc, planner.region, np.zeros((1, n + 1)), saturate)
        try:
            return _fit(Training(claims, planner, rng), pool, samples, terms, tol, max_cells)
        except NotCertified as error:
            refusal = error
    raise refusal


def _fit(
    training: Training, pool: Basis | None, samples: int, terms: int, tol: float, max_cells: int
) -> Law:
    mpc, n = training.claims.mpc, len(training.claims.mpc.A)
    states = training.draw(max(samples, _SEARCHED * n))[:samples]
    if not len(states):  # LQR is optimal in all of the region.
        weights = np.vstack([mpc.K.T, np.zeros(len(mpc.K))])
        return Law(training.claims, Basis("hinges", np.zeros((0, n + 1))), weights, max_cells)
    if pool is not None and pool.kind == "kernel":
        pool = Basis("kernel", states[: max(_CENTRES * n, 2 * terms)], pool.function)
    terms = terms if pool is None else min(terms, len(pool.numbers))
    training.start(states, pool)
    _fit_closely(training, int(np.ceil(_FOR_ACCURACY * terms)), tol)
    return _fit_safely(training, terms, max_cells)


def _fit_closely(training: Training, terms: int, tol: float) -> None:
    fit = training.fit
    for _ in range(terms):
        fit.improve()
        if fit.errors().max() <= tol or len(fit.weights) >= terms:
            break
        fit.stress_worst()
        fit.grow(min(1 + len(fit.weights) // 6, terms - len(fit.weights)))
    fit.improve()


def _fit_safely(training: Training, terms: int, max_cells: int) -> Law:
    """A proof costs most, so it is tried only once a random search finds nothing to mend."""
    fit, none = training.fit, training.fit.states[:0]
    hints, fewest, best_turn, proofs, turn = none, np.inf, 0, 0, 0
    while True:
        is_new = training.add(training.weak_states(_SEARCHED * none.shape[1], hints))
        (thin, unsafe), hints, turn = training.tighten(), none, turn + 1
        if unsafe < _PROGRESS * fewest or len(fit.weights) < terms:
            fewest, best_turn = unsafe, turn
        is_last = turn == _ROUNDS or turn - best_turn == _PATIENCE
        if is_last or not (unsafe or is_new):
            try:
                return Law(training.claims, *training.formula(), max_cells)
            except NotCertified as refusal:
                if is_last or (proofs := proofs + 1) == _PROOFS or not len(refusal.states):
                    raise
                failing, suspect, fewest = refusal.states, refusal.cells.centres, np.inf
            hints = np.vstack([failing, suspect[:: 1 + len(suspect) // _HINTS]])
            training.add(failing[:: 1 + len(failing) // 100])
            training.add(training.weak_states(_SEARCHED * none.shape[1], hints))
            hints = failing
            thin, unsafe = training.tighten()
        fit.stress_worst()
        fit.grow(min(1 + terms // 20, terms - len(fit.weights)) if thin else 0)
        fit.improve()
        if unsafe and training.tighten()[1]:
            fit.improve()
