"""A bounded memory of a model's evaluations, so that none is made twice at one point."""

from collections.abc import Callable
from typing import Any

from nlpfilter.model.standard import ExactCurvature, Functions, Model

Listener = Callable[[str, tuple[Any, ...], tuple[Any, ...]], None]

_BYTES = 16 * 2**20
_FEWEST_ENTRIES = 5
"""The watchdog returns to a point four iterations back."""


class Memo:
    """One function's latest results. `calls` counts the real evaluations."""

    def __init__(self, kind: str, function: Callable[..., Any], listener: Listener | None) -> None:
        self._kind, self._function, self._listener = kind, function, listener
        self._results: dict[Any, Any] = {}
        self._capacity = 0
        self.calls = 0

    def __call__(self, *inputs: Any) -> Any:
        key = b"".join([value.tobytes() for value in inputs])
        results = self._results
        if (result := results.pop(key, None)) is None:
            result = self._evaluate(inputs)
            if len(results) >= self._capacity:
                del results[next(iter(results))]
        results[key] = result
        return result

    def _evaluate(self, inputs: tuple[Any, ...]) -> Any:
        result = self._function(*inputs)
        self.calls += 1
        outputs = (result,) if self._kind == "hessian" else result
        if not self._capacity:
            self._capacity = max(_FEWEST_ENTRIES, _BYTES // (_size((inputs, outputs)) + 500))
        if self._listener is not None:
            self._listener(self._kind, inputs, outputs)
        return result


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 8)


def memoized(model: Model, listener: Listener | None) -> Model:
    functions, curvature = model.functions, model.curvature
    values = Memo("values", functions.values, listener)
    gradients = Memo("gradients", functions.gradients, listener)
    hessian = functions.hessian
    if isinstance(curvature, ExactCurvature):
        hessian = Memo("hessian", curvature.evaluate, listener)
        curvature = ExactCurvature(hessian)
    return model._replace(functions=Functions(values, gradients, hessian), curvature=curvature)
