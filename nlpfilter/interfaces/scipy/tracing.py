"""Which functions of a SciPy call get their derivatives from JAX."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlpfilter.engine.eager import EAGER
from nlpfilter.interfaces.scipy.functions import Function, with_jax
from nlpfilter.interfaces.scipy.purity import has_side_effects
from nlpfilter.model.callback_output import real_copy
from nlpfilter.model.callback_source import inside
from nlpfilter.model.constraints import Constraint
from nlpfilter.model.kinks import lifted_of
from nlpfilter.model.problem import Problem
from nlpfilter.model.source import source_of
from nlpfilter.task import options_for

_AGREEMENT = {"rtol": 1e-6, "atol": 1e-9}


class Candidate:
    """A function, and what calling it at two points near the start has shown."""

    def __init__(self, function: Function, points: Sequence[np.ndarray], forced: bool) -> None:
        self.function, self.points, self._forced = function, points, forced
        self.values: list[np.ndarray] = []
        self.obstacle: str | None = None
        """Why JAX must not, or cannot, trace it."""
        self._failure: Exception | None = None

    def examine(self) -> None:
        """The first call may set things up, so it is the second that is watched."""
        if self._forced:
            return
        try:
            self._call()
        except (TypeError, AttributeError) as error:
            self._failure = error  # It may need JAX's arrays, as `x.at` does.
            return
        if not self.function.is_linear and has_side_effects(self.function.block.fun, self._call):
            self.obstacle = "has side effects"

    def size(self) -> int:
        """The number of values that it returns."""
        if not self.values:
            self._call()
        return self.values[0].size

    def agrees_with(self, traced: Sequence[np.ndarray]) -> bool:
        """A trace freezes random numbers, and may take another branch at `isinstance` or `try`."""
        return all(
            plain.size == value.size and np.allclose(plain, value, **_AGREEMENT, equal_nan=True)
            for plain, value in zip(self.values, traced, strict=False)
        )

    def trace_alone(self) -> None:
        """Take JAX's derivatives if it needs them and can have them."""
        function, must = self.function, self._forced or self._failure is not None
        if self.obstacle or function.is_linear or (function.is_complete and not must):
            return
        block = Constraint(function.block.fun, None, None, function.label)
        try:
            traced = with_jax(function, Problem(lambda x: 0.0, self.points[0], constraints=block))
            assert traced.jacobian is not None
            slopes = [traced.jacobian(x).sum() for x in self.points]
        except Exception:
            if self._failure:
                raise self._failure from None
            if self._forced:
                raise
            self.obstacle = "cannot be traced"
            return
        if not self.agrees_with([traced.value(x) for x in self.points]):
            self.obstacle = "gives other values when traced"
        elif not (must or np.isfinite(slopes).all()):
            self.obstacle = "JAX's derivative is not finite"
        else:
            self.function = traced

    def _call(self) -> None:
        x = self.points[len(self.values)].copy()
        self.values.append(real_copy(self.function.value(x), self.function.label).ravel())


def trace_together(
    candidates: Sequence[Candidate],
    x0: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    settings: Mapping[str, Any],
) -> Problem | None:
    """The whole problem in JAX, or None if any function stands in the way."""
    if any(each.obstacle for each in candidates):
        return None
    objective, *blocks = (each.function.block for each in candidates)
    points = candidates[0].points
    # NumPy code fails on a tracer in many ways. If the fault is its own, a plain call shows it.
    try:
        problem = Problem(objective.fun, x0, constraints=blocks, lower=lower, upper=upper)
        values, slopes = zip(*(_sample(problem, settings, x) for x in points), strict=True)
    except Exception:
        return None
    traced = [[np.ravel(f) for f, _ in values]]
    traced += [[c[part] for _, c in values] for part in source_of(problem).rows.slices]
    sound = np.isfinite(slopes).all() and all(map(Candidate.agrees_with, candidates, traced))
    return problem if sound else None


def gradient_at(problem: Problem, settings: Mapping[str, Any], x: np.ndarray) -> np.ndarray:
    source = source_of(problem)
    options = options_for(source, settings)
    if lifted := lifted_of(source, options):
        return lifted.gradient(x)
    return source.model(EAGER, options, ()).functions.gradients(x)[0]


def _sample(problem: Problem, settings: Mapping[str, Any], x: np.ndarray) -> tuple[Any, Any]:
    """f and c, and the sums of the first derivatives that the method would get."""
    source = source_of(problem)
    options = options_for(source, settings)
    lifted = lifted_of(source, options)
    functions = (lifted or source).model(EAGER, options, ()).functions
    if lifted is None:
        return functions.values(x), [part.sum() for part in functions.gradients(x)]
    limits = lifted.limits(EAGER, ())
    v = inside(lifted.extended(EAGER, x, ())[0], limits.lower, limits.upper)
    return lifted.read(EAGER, x, ())[:2], [part.sum() for part in functions.gradients(v)]
