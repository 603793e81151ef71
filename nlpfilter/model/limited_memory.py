"""Limited-memory BFGS in place of the Lagrangian's Hessian, at a cost linear in n."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.linalg.dense.solver import DenseLayout
from nlpfilter.linalg.low_rank import LowRank, LowRankLayout, LowRankSolver
from nlpfilter.model.standard import Model
from nlpfilter.options import Options

_DAMPING = 0.2
"""Powell's constant: a pair keeps this share of the estimate's curvature along its step."""
_LEAST_COSINE = 1e-8
"""A step and a change of gradient nearer than this to a right angle say nothing reliable."""
_SHORTEST_STEP = 1e-14
"""Over a shorter relative step, the change of gradient is round-off."""
_SCALE_RANGE = 1e-8, 1e8
_ACCEPTABLE_ITER = 100
"""Convergence is linear, so the way from the acceptable level to `tol` takes many steps."""


class Memory(NamedTuple):
    x: Array
    gradients: tuple[Array, Array]
    steps: Array
    """One row for each pair, oldest first, scaled so that step . change = 1. Unused rows are 0."""
    estimate: LowRank
    """Its `added` rows are the changes of the Lagrangian's gradient over those steps."""
    units: Array
    """Lengths and angles are measured in these, and the estimate starts from their identity."""


def tuned_for_estimate(options: Options, given: frozenset[str]) -> Options:
    """Change the defaults that suit exact Hessians only, but none that was `given`."""
    if options.hessian_approximation == "exact" or "acceptable_iter" in given:
        return options
    return replace(options, acceptable_iter=_ACCEPTABLE_ITER)


def with_limited_memory(engine: Engine, model: Model, options: Options) -> Model:
    """The model with a positive definite estimate of its Hessian, built along the iterates."""
    pairs = options.limited_memory_max_history
    dense = isinstance(model.layout, DenseLayout)
    estimated = model._replace(
        functions=model.functions._replace(hessian=None),
        curvature=LimitedMemory(engine, model, pairs, dense),
    )
    if dense:
        return estimated
    return estimated._replace(
        layout=LowRankLayout(engine, model.layout, pairs),
        solver=LowRankSolver(engine, model.layout, model.solver),
    )


class LimitedMemory:
    """Implements `Curvature`. Where the whole KKT matrix is dense, so is the estimate."""

    def __init__(self, engine: Engine, model: Model, pairs: int, dense: bool) -> None:
        self._engine, self._layout, self._pairs, self._dense = engine, model.layout, pairs, dense
        self._free = model.limits.lower < model.limits.upper

    def start(self, x: Array, gradients: tuple[Array, Array], units: Array) -> Memory:
        xp = self._engine.xp
        rows = xp.zeros((self._pairs, len(x)))
        return Memory(x, tuple(gradients), rows, LowRank(1 / (units * units), rows, rows), units)

    @np.errstate(all="ignore")
    def hessian(
        self, memory: Memory, x: Array, gradients: tuple[Array, Array], weight: Scalar, y: Array
    ) -> tuple[Any, Memory]:
        engine, xp = self._engine, self._engine.xp
        (gradient, jacobian), (old_gradient, old_jacobian) = gradients, memory.gradients
        change = self._layout.transpose_times(jacobian - old_jacobian, y)
        change = xp.where(self._free, change + weight * (gradient - old_gradient), 0.0)
        step = x - memory.x
        change = self._damped(memory.estimate, step, change)
        curvature = engine.dot(step, change)
        lengths = self._length(step / memory.units) * self._length(change * memory.units)
        informative = (curvature > _LEAST_COSINE * lengths) & (
            abs(step) > _SHORTEST_STEP * abs(x)
        ).any()
        steps, estimate = engine.cond(
            informative,
            lambda: self._remember(memory, step / xp.sqrt(curvature), change / xp.sqrt(curvature)),
            lambda: (memory.steps, memory.estimate),
        )
        hessian = estimate.whole(xp) if self._dense else estimate
        return hessian, Memory(x, (gradient, jacobian), steps, estimate, memory.units)

    def _length(self, vector: Array) -> Scalar:
        return self._engine.xp.sqrt(self._engine.dot(vector, vector))

    def _damped(self, estimate: LowRank, step: Array, change: Array) -> Array:
        """Blend in the expected change where the Lagrangian curves too little, or downwards."""
        engine = self._engine
        expected = estimate.times(step)
        believed, seen = engine.dot(step, expected), engine.dot(step, change)
        share = (1 - _DAMPING) * believed / (believed - seen)
        return engine.choose(
            seen < _DAMPING * believed, expected + share * (change - expected), change
        )

    def _remember(self, memory: Memory, step: Array, change: Array) -> tuple[Array, LowRank]:
        """Drop the oldest pair, and apply the BFGS update for each pair to a new multiple of I."""
        engine, xp = self._engine, self._engine.xp
        steps = xp.concatenate([memory.steps[1:], step[None]])
        changes = xp.concatenate([memory.estimate.added[1:], change[None]])
        # The geometric mean of the two usual scales, s'y / s's and y'y / s'y.
        scale = self._length(change * memory.units) / self._length(step / memory.units)
        diagonal = xp.clip(scale, *_SCALE_RANGE) / (memory.units * memory.units)
        order = np.arange(self._pairs)

        def update(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            pair, removed = state
            own = steps[pair]
            earlier = (order < pair) * (changes @ own)
            image = diagonal * own + earlier @ changes - (removed @ own) @ removed
            size = engine.dot(own, image)
            row = xp.where(size > 0, image / xp.sqrt(size), 0.0)
            return pair + 1, xp.where((order == pair)[:, None], row, removed)

        first = (~steps.any(axis=1)).sum()
        done = lambda state: state[0] == self._pairs
        _, removed = engine.recur(update, done, (first, xp.zeros_like(steps)))
        return steps, LowRank(diagonal, changes, removed)
