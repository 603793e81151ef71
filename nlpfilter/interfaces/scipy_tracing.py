"""Which functions of a SciPy call get their derivatives from JAX."""

from collections.abc import Sequence

import numpy as np

from nlpfilter.engine.eager import EAGER
from nlpfilter.interfaces.purity import has_side_effects
from nlpfilter.interfaces.scipy_functions import Function, with_jax
from nlpfilter.model.callback_output import real_copy
from nlpfilter.model.constraints import Constraint
from nlpfilter.model.problem import Problem
from nlpfilter.options import Options

_AGREEMENT = 1e-6


class Candidate:
    """A function, and what calling it on plain numbers has shown."""

    def __init__(self, function: Function, points: Sequence[np.ndarray]) -> None:
        self.function, self._points = function, points
        self.values: list[np.ndarray] = []
        self.obstacle: str | None = None
        """Why JAX must not, or cannot, trace it."""
        self._failure: Exception | None = None

    def examine(self) -> None:
        """Call it at two points. The first call may set things up, and the second is watched."""
        function, (start, other) = self.function, self._points
        call = lambda x: self.values.append(real_copy(function.value(x.copy()), function.label))
        try:
            call(start)
        except (TypeError, AttributeError) as error:
            self._failure = error  # It may need JAX's arrays, as `x.at` does.
            return
        if not function.is_linear and has_side_effects(function.block.fun, lambda: call(other)):
            self.obstacle = "has side effects"

    def size(self) -> int:
        """The number of values that it returns."""
        if not self.values:
            self.values.append(
                real_copy(self.function.value(self._points[0].copy()), self.function.label)
            )
        return self.values[0].size

    def agrees_with(self, traced: Sequence[np.ndarray]) -> bool:
        """A trace freezes random numbers, and may take another branch at `isinstance` or `try`."""
        return all(
            plain.size == value.size
            and np.allclose(plain.ravel(), value, _AGREEMENT, _AGREEMENT * 1e-3, equal_nan=True)
            for plain, value in zip(self.values, traced, strict=False)
        )

    def trace_alone(self, forced: bool) -> None:
        """Take JAX's derivatives if it can have them."""
        function = self.function
        if self.obstacle or function.is_linear or (function.is_complete and not self._failure):
            return
        block = Constraint(function.block.fun, None, None, function.label)
        try:
            traced = with_jax(function, Problem(_zero, self._points[0], constraints=block))
            assert traced.jacobian is not None
            traced.jacobian(self._points[0])
        except Exception:
            if self._failure:
                raise self._failure from None
            if forced:
                raise
            self.obstacle = "cannot be traced"
            return
        if self.agrees_with([traced.value(x) for x in self._points]):
            self.function = traced
        else:
            self.obstacle = "gives other values when traced"


def trace_together(
    candidates: Sequence[Candidate], x0: np.ndarray, lower: np.ndarray, upper: np.ndarray,
    points: Sequence[np.ndarray], options: Options,
) -> Problem | None:  # fmt: skip
    """The whole problem in JAX, or None if any function stands in the way."""
    if any(each.obstacle for each in candidates):
        return None
    objective, *blocks = (each.function.block for each in candidates)
    # NumPy code fails on a tracer in many ways. If the fault is its own, a plain call shows it.
    try:
        problem = Problem(objective.fun, x0, constraints=blocks, lower=lower, upper=upper)
        source = problem._source
        functions = source.model(EAGER, options, source.data).functions
        functions.gradients(points[0])
    except Exception:
        return None
    values = [functions.values(x) for x in points]
    traced = [[np.ravel(f) for f, _ in values]]
    traced += [[c[part] for _, c in values] for part in source.rows.slices]
    return problem if all(map(Candidate.agrees_with, candidates, traced)) else None


def _zero(x: np.ndarray) -> float:
    return 0.0
