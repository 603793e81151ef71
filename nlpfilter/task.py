"""A call's arguments, checked once and made into one plain value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Flag
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import is_tracer, jnp, outside_tracing, tree_leaves
from nlpfilter.model.kinks import lifted_of, tuned_for_kinks
from nlpfilter.model.limited_memory import tuned_for_estimate, with_limited_memory
from nlpfilter.model.limits import check_limits
from nlpfilter.model.source import Source
from nlpfilter.model.standard import Guess, Model
from nlpfilter.model.trees import Shape, check_start, flat, is_plain_sequence, is_traced, join
from nlpfilter.options import Options, make_options, refuse_trust_region
from nlpfilter.result import Origin, Result


class Task(NamedTuple):
    """All that differs between two solves of one problem, as flat arrays."""

    x0: Array
    guess: Guess
    data: tuple[Array, ...]

    def refused_if(self, engine: Engine, refused: Flag) -> "Task":
        """Traced values cannot be refused with an error. A NaN start ends the solve at once."""
        x0, x = engine.choose(refused, (self.x0 * np.nan,) * 2, (self.x0, self.guess.x))
        return self._replace(x0=x0, guess=self.guess._replace(x=x))


def read_task(source: Source, x0: Any = None, params: Any = None, warm_start: Any = None) -> Task:
    start, data = _read_start(source, x0), _read_params(source, params)
    guess = _no_guess(source) if warm_start is None else _warm_guess(source, warm_start)
    return Task(start, guess, data)


def lift_task(origin: Origin, task: Task, warm_start: Result | None = None) -> Task:
    """The guess with entries for the extra variables and rows. x0 gets its own in each solve."""
    if not (lifted := origin.lifted):
        return task
    x0, guess, data = task
    if warm_start is None:
        return Task(x0, _no_guess(lifted), data)
    n, m = lifted.x0.size - x0.size, lifted.rows.size - guess.y.size
    if [*map(np.shape, extras := warm_start._extras or ())] != [(n,), (m,), (n,)]:
        # Which side of a kink carries its multiplier is not known, so only the point is used.
        xp: Any = jnp if is_traced((x0, guess.x)) else np
        return Task(xp.where(xp.isfinite(guess.x).all(), guess.x, x0), _no_guess(lifted), data)
    x, y, z = map(join, zip(guess[:3], extras, strict=True))
    return Task(x0, guess._replace(x=x, y=y, z=z), data)


def restated(origin: Origin, task: Task, warm_start: Result | None) -> tuple[Origin, Task]:
    """What the method solves, for actual numbers. Params that forbid a replacement get none."""
    if not origin.lifted:
        return origin, task
    lifted_task = lift_task(origin, task, warm_start)
    x0, exact = origin.lifted.extended(EAGER, lifted_task.x0, task.data)
    if not exact:
        given = {"options": origin.options, "reformulate": False}
        return Origin(origin.problem, options_for(origin.source, given)), task
    return origin, lifted_task._replace(x0=x0)


def options_for(source: Source, given: Mapping[str, Any], compiled: bool = False) -> Options:
    options, chosen = make_options(given), set(given)
    if "options" in chosen:
        chosen.update(
            name for name, value in vars(options).items() if value != getattr(Options, name)
        )
    # A second kind of step lengthens the set-up and the code of every model, and few need it.
    if compiled and "trust_region_rescue" not in chosen:
        options = replace(options, trust_region_rescue=False)
    if options.method == "conic":
        refuse_trust_region(options, "method='conic'")
        return replace(options, reformulate=False)
    fixed = frozenset(chosen)
    options = (lifted_of(source, options) or source).tune(options, fixed)
    return tuned_for_kinks(source, tuned_for_estimate(options, fixed), fixed)


def model_for(source: Source, engine: Engine, options: Options, data: tuple[Array, ...]) -> Model:
    model = source.model(engine, options, data)
    if options.hessian_approximation == "limited-memory" or model.functions.hessian is None:
        return with_limited_memory(engine, model, options)
    return model


def _read_start(source: Source, x0: Any) -> Array:
    if x0 is None:
        return source.x0
    start = source.variables.flatten(x0, "x0")
    if isinstance(start, np.ndarray):
        check_start(start, source.variables)
    return start


def _read_params(source: Source, params: Any) -> tuple[Array, ...]:
    if params is None:
        return source.data
    if source.parameters is None:
        raise TypeError("params is given, but the problem has none; build the Problem with params=")
    data = source.parameters.leaves(params, "params")
    if source.traits.limits_move and not is_traced(data):
        with outside_tracing():
            check_limits(source.limits(EAGER, data), source.variables, source.rows)
    return data


def _no_guess(source: Source) -> Guess:
    y, z, one = np.zeros(source.rows.size), np.zeros(source.x0.size), np.float64(1.0)
    return Guess(source.x0, y, z, one, one, np.False_)


def _warm_guess(source: Source, warm_start: Any) -> Guess:
    """It may hold NaN, as a failed result does; the method then starts cold."""
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"warm_start must be a Result, but is a {type(warm_start).__name__}; "
            "to start from a point alone, pass it as x0"
        )
    if warm_start.share and warm_start.share.source is not source:
        raise ValueError("warm_start holds one rank's share of a tree; pass warm_start.gather()")
    parts = []
    for name, shape in (
        ("x", source.variables),
        ("multipliers", source.rows),
        ("bound_multipliers", source.variables),
    ):
        leaves = [
            leaf if is_tracer(leaf) else np.asarray(leaf, dtype=float)
            for leaf in _leaves_like(shape, getattr(warm_start, name))
        ]
        if (shapes := tuple(leaf.shape for leaf in leaves)) != shape.shapes:
            raise ValueError(
                f"warm_start.{name} has shapes {shapes}, but this problem needs {shape.shapes}; "
                "use a result of a problem with the same variables and constraints"
            )
        parts.append(flat(leaves))
    mu, weight = (
        value if is_tracer(value) else np.float64(value)
        for value in (warm_start.mu, warm_start._objective_weight)
    )
    return Guess(parts[0], parts[1], parts[2], mu, weight, np.True_)


def _leaves_like(shape: Shape, tree: Any) -> list[Any]:
    """A list of numbers, put into a result with `replace`, stands for one array."""
    try:
        leaves = shape.structure.flatten_up_to(tree)
    except (ValueError, TypeError):
        return tree_leaves(tree)
    plain = all(hasattr(leaf, "shape") or is_plain_sequence(leaf) for leaf in leaves)
    return leaves if plain else tree_leaves(tree)
