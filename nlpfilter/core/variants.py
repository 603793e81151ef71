"""What the core's machine code depends on. All else is an input."""

from operator import attrgetter
from typing import Any, NamedTuple

from nlpfilter.core.settings import SHAPES, choices_of
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.model.limited_memory import LimitedMemory
from nlpfilter.model.standard import Model
from nlpfilter.options import Options

_LONGEST_SHAPE = 1000
_MOST_PAIRS = 12
"""Beyond these, a length could not be told from a combination of sizes."""


class Variant(NamedTuple):
    algebra: str
    """"dense" and "sparse" are in the core. For "linked" it calls the model's own, in Python."""
    exact: bool
    """Whether the model has second derivatives."""
    choices: tuple[Any, ...]

    def build(self) -> Any:
        from nlpfilter.core.tracing import build_core  # It imports JAX.

        return build_core(*self)

    def __str__(self) -> str:
        return f"{self.algebra} linear algebra, {'exact' if self.exact else 'estimated'} Hessians"


def variant_for(model: Model, options: Options) -> Variant | None:
    """None if the core cannot run with these options."""
    if callable(options.mu_strategy) or max(attrgetter(*SHAPES)(options)) > _LONGEST_SHAPE:
        return None
    exact, solver, algebra = model.functions.hessian is not None, base_solver(model), "linked"
    pairs = options.limited_memory_max_history
    if exact or (isinstance(model.curvature, LimitedMemory) and pairs <= _MOST_PAIRS):
        if isinstance(solver, DenseSolver):
            algebra = "linked" if solver.has_memory else "dense"
        elif getattr(solver, "tries_fixed", False) and solver.may_pivot:
            algebra = "sparse"
    return Variant(algebra, exact, choices_of(options))


def base_solver(model: Model) -> Any:
    """Without the wrapper that limited memory puts around a sparse one."""
    return getattr(model.solver, "base", model.solver)


def usual_variants() -> list[Variant]:
    """Those of the default options."""
    algebras, choices = ("dense", "sparse", "linked"), choices_of(Options())
    return [Variant(algebra, exact, choices) for exact in (True, False) for algebra in algebras]
