"""What the core's machine code depends on. All else is an input."""

from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from typing import Any, NamedTuple

from nlpfilter.linalg.dense import constant_block
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.model.limited_memory import LimitedMemory
from nlpfilter.model.standard import Model
from nlpfilter.options import RETIRED, Options

_SHAPES = "filter_size", "adaptive_mu_kkterror_red_iters", "limited_memory_max_history"
_OUTSIDE = (
    *("engine", "hessian_approximation", "history", "linear_solver", "progress", "reformulate"),
    *("method", "verbose"),
)
"""These act before the method starts, or in its observer."""
NUMBERS = {
    option.name: option.type
    for option in fields(Options)
    if option.type in (int, float) and option.name not in (*_SHAPES, *RETIRED)
}
CHOICES = tuple(o.name for o in fields(Options) if o.name not in (*NUMBERS, *_OUTSIDE, *RETIRED))
numbers_of, _choices_of = attrgetter(*NUMBERS), attrgetter(*CHOICES)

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
        # It imports JAX, and this module.
        return import_module("nlpfilter.core.tracing").build_core(self)

    def __str__(self) -> str:
        return f"{self.algebra} linear algebra, {'exact' if self.exact else 'estimated'} Hessians"


def variant_for(model: Model, options: Options) -> Variant | None:
    """None if the core cannot run with these options."""
    if callable(options.mu_strategy) or max(attrgetter(*_SHAPES)(options)) > _LONGEST_SHAPE:
        return None
    exact, solver, algebra = model.functions.hessian is not None, base_solver(model), "linked"
    pairs = options.limited_memory_max_history
    if exact or (isinstance(model.curvature, LimitedMemory) and pairs <= _MOST_PAIRS):
        if isinstance(solver, DenseSolver):
            algebra = (
                "dense" if model.layout.n + model.layout.m < constant_block.SMALLEST else algebra
            )
        elif getattr(solver, "tries_fixed", False) and solver.may_pivot:
            algebra = "sparse"
    return Variant(algebra, exact, _choices_of(options))


def base_solver(model: Model) -> Any:
    """Without the wrapper that limited memory puts around a sparse one."""
    return getattr(model.solver, "base", model.solver)


def usual_variants() -> list[Variant]:
    """Those of the default options."""
    algebras, choices = ("dense", "sparse", "linked"), _choices_of(Options())
    return [Variant(algebra, exact, choices) for exact in (True, False) for algebra in algebras]
