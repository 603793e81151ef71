"""The problem as a user states it, with JAX functions."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

from nlpfilter.model.constraints import Constraint, as_constraints
from nlpfilter.model.traced_source import TracedSource
from nlpfilter.model.tracing import trace_problem
from nlpfilter.model.trees import as_flag, snapshot


class Retraced:
    """An immutable statement whose `_source` is made by `__post_init__`."""

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A trace does not pickle, so the functions do, and are traced again on loading."""
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Retraced):
    """Minimize objective(x) subject to the constraints and to lower <= x <= upper.

    `x0` and `params` are arrays or pytrees of arrays. With `params`, every function takes
    `(x, params)`, and a limit may be a function of `params`. `bounds` takes SciPy's forms in place
    of `lower` and `upper`. `sparsity` is a pair of matrices, dense or sparse, whose nonzeros cover
    the constraints' Jacobian and the Lagrangian's Hessian; without it the patterns are detected.
    With `maximize`, the objective is maximized.

    The functions are traced at once, so a problem is a snapshot of what they close over.
    """

    objective: Callable[..., Any]
    x0: Any
    _: KW_ONLY
    constraints: Any = ()
    lower: Any = None
    upper: Any = None
    bounds: Any = None
    params: Any = None
    name: str | None = None
    sparsity: Any = None
    maximize: bool = False
    _source: TracedSource = field(init=False)

    def __post_init__(self) -> None:
        if not callable(self.objective):
            kind = type(self.objective).__name__
            raise TypeError(f"objective must be a function of x, but is a {kind}")
        if self.x0 is None:
            raise TypeError("x0 is missing; give a starting point, which also fixes x's shape")
        if self.bounds is not None and (self.lower is not None or self.upper is not None):
            raise ValueError("give either bounds, or lower and upper, but not both")
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"name must be a string, but is {self.name!r}")
        keep = lambda name, value: object.__setattr__(self, name, value)
        keep("maximize", as_flag(self.maximize, "maximize"))
        keep("x0", snapshot(self.x0, "x0"))
        keep("constraints", tuple(map(own_copy, as_constraints(self.constraints))))
        keep("lower", copy_limit(self.lower))
        keep("upper", copy_limit(self.upper))
        once = isinstance(self.bounds, Iterator)
        keep("bounds", copy_limit(list(self.bounds) if once else self.bounds))
        trace = trace_problem(
            self.objective, self.x0, self.constraints, self.lower, self.upper, self.bounds,
            self.params, self.maximize,
        )  # fmt: skip
        keep("params", trace.params)
        keep("_source", self._make_source(trace))

    def _make_source(self, trace: Any) -> TracedSource:
        return TracedSource(trace, self.sparsity)

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        source = self._source
        return f"<Problem{name}: {source.variables.size} variables, {source.rows.size} rows>"


def copy_limit(limit: Any) -> Any:
    return limit if callable(limit) else copy.deepcopy(limit)


def own_copy(block: Constraint) -> Constraint:
    return replace(block, lower=copy_limit(block.lower), upper=copy_limit(block.upper))
