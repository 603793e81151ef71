"""A problem with its kinks and long sums replaced by extra variables and rows.

The extra variables follow x, and the extra rows follow c, so the user's part is a leading slice.
"""

import threading
import warnings
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.caching.shelf import Shelf
from nlpfilter.derivatives.checks import Sample
from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.engine.traced import TRACED
from nlpfilter.jaxpr.compiler import THOROUGH
from nlpfilter.jaxpr.grouping import grouped
from nlpfilter.jaxpr.lifting.plan import Plan
from nlpfilter.jaxpr.program import Program, template_constants
from nlpfilter.model.limits import point_near
from nlpfilter.model.standard import Limits
from nlpfilter.model.traced_source import TracedSource
from nlpfilter.model.tracing import Trace
from nlpfilter.model.trees import Shape, join
from nlpfilter.native.routine import Compiled, Routine
from nlpfilter.options import Options

_READERS = Shelf(64)
_CLEARANCE = Options.row_relax_factor
"""The method widens each row by this. Over many rows, that would add up to a violation."""


class Reading(NamedTuple):
    """The user's own problem at one point."""

    f: Scalar
    c: Array
    violation: Scalar
    exact: Flag
    """Whether the data allow the replacements."""
    extras: Array
    """Extra variables to start from."""


class LiftedSource(TracedSource):
    def __init__(self, stated: TracedSource, plan: Plan) -> None:
        self.stated, self.plan = stated, plan
        self._heights: list[int] = []
        replacements = plan.replacements
        sizes = [each.variables for each in replacements]
        x0 = np.concatenate([stated.x0, np.zeros(sum(sizes))])
        program = Program(self._functions, x0, *stated.data)
        equalities = _spread((each.equalities for each in replacements), self._heights)
        lower = _spread((each.lower for each in replacements), sizes)
        self._extra_limits = Limits(
            lower,
            np.full(lower.size, np.inf),
            np.where(equalities, 0.0, _CLEARANCE),
            np.where(equalities, 0.0, np.inf),
        )
        own = stated.traits
        traits = own._replace(
            may_have_inequalities=own.may_have_inequalities or not equalities.all(),
            may_have_bounds=own.may_have_bounds or bool(np.isfinite(lower).any()),
        )
        rows = Shape.of(np.empty(stated.rows.size + equalities.size), "rows")
        params = stated.parameters and stated.parameters.structure.unflatten(stated.data)
        limits = self._joined(stated.limits(EAGER, stated.data))
        trace = Trace(program, limits, traits, Shape.of(x0, "x"), rows, x0, params)
        super().__init__(trace, None)
        self._reader = grouped(Program(self._read, stated.x0, *stated.data))
        self._latest = threading.local()

    def limits(self, engine: Engine, data: tuple[Array, ...]) -> Limits:
        if not self.traits.limits_move:
            return self._limits  # type: ignore[return-value]
        return self._joined(self.stated.limits(engine, data))

    def _joined(self, limits: Limits) -> Limits:
        pairs = zip(limits, self._extra_limits, strict=True)
        return Limits(*map(join, pairs))

    def key(self, *more: Any) -> Any:
        """The reader holds the user's functions, the starts, and the conditions on the data."""
        parts = self.stated.key(), self._reader.key_by_identity()
        return super().key(*parts, *more) if all(parts) else None

    def read(self, engine: Engine, x: Array, data: tuple[Array, ...]) -> Reading:
        """`x` may have extra variables, which do not count."""
        x, m = x[: self.stated.x0.size], self.stated.rows.size
        flat = self._reader(x, *data)[0] if engine.traced else self._on_host(x, data)
        return Reading(flat[0], flat[3 : 3 + m], flat[1], flat[2] > 0, flat[3 + m :])

    def extended(self, engine: Engine, x: Array, data: tuple[Array, ...]) -> tuple[Array, Flag]:
        """A start with its extra variables, and whether the data allow the replacements."""
        xp, (lower, upper, *_) = engine.xp, self.stated.limits(engine, data)
        # They suit the point that the method will start from.
        push = xp.minimum(Options.bound_push * xp.maximum(abs(x), 1.0), (upper - lower) / 100)
        reading = self.read(engine, xp.minimum(xp.maximum(x, lower + push), upper - push), data)
        return xp.concatenate([x, reading.extras]), reading.exact

    def idle(self, v: Array, pinned: Array, unheld: Array) -> Array:
        """The extra variables of kinks that count for nothing, as in a row that is not active.

        `pinned` are the variables on a bound, and `unheld` those with an empty column of the KKT
        matrix.
        """
        (x, *extras), pins = self.plan.split(v), self.plan.split(pinned)[1:]
        parts = zip(self.plan.replacements, extras, pins, strict=True)
        loose = jnp.concatenate([each.loose(extra, own) for each, extra, own in parts])
        return jnp.concatenate([np.zeros(x.size, bool), loose | unheld[x.size :]])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Of the user's own objective, on one side of each kink."""
        objective = lambda x: self.plan.original(x, *self.data)[0]
        with jax.core.eval_context():
            return Program(lambda x: [jax.grad(objective)(x)], x).on_host(x)[0]

    @cached_property
    def replaced(self) -> tuple[str, ...]:
        counts: Counter[tuple[str, str, str]] = Counter()
        for kink in self.plan.described():
            counts[kink.name, kink.place, kink.node.operation] += kink.node.size
        texts = (
            f"{name}{f' of {count:,} entries' * (count > 1)} ({place})"
            for (name, place, _), count in counts.items()
        )
        return tuple(dict.fromkeys(texts))

    def _functions(self, v: Array, *data: Array) -> tuple[Scalar, Array]:
        f, c, rows = self.plan.lifted(v, *data)
        self._heights = [sum(part.size for part in parts) for parts in rows]
        return f, jnp.concatenate([part for part in chain([c], *rows) if part.size] or [c])

    def _read(self, x: Array, *data: Array) -> list[Array]:
        limits = self.stated.limits(TRACED, data)
        f, c, extras = self.plan.original(x, *data)
        excess = abs(c - jnp.clip(c, limits.row_lower, limits.row_upper))
        scalars = f, excess.max(initial=0.0), self.plan.holds(limits, data)
        return [jnp.concatenate([jnp.array(scalars, float), c, *extras])]

    def _on_host(self, x: np.ndarray, data: tuple[Array, ...]) -> np.ndarray:
        """A solve reads each iterate, so its thread keeps the call ready."""
        latest = self._latest
        if getattr(latest, "data", None) is not data:
            routine, rest = self._routine, [*data, *self._reader.constants]
            by_xla = lambda x: np.array(routine.executable([x, *rest])[0])
            latest.read = routine.program.with_rest(rest) if routine.program else by_xla
            latest.data = data
        return latest.read(x)

    @cached_property
    def _routine(self) -> Routine:
        """Problems of one structure share it."""
        reader = self._reader
        template, constants = reader.template, reader.constants

        def run(x: Array, data: Any, constants: Any) -> Array:
            return jax.core.eval_jaxpr(template, template_constants(constants), x, *data)[0]

        build = lambda: Compiled(run, THOROUGH, key=reader.key_by_structure("reader"))
        compiled = _READERS.get(reader.structure, build)
        return compiled.routine(self.stated.x0, self.data, constants)


def _spread(values: Iterable[Any], sizes: list[int]) -> np.ndarray:
    return np.concatenate([*map(np.broadcast_to, values, sizes)])


def plan_of(source: TracedSource, replacing: bool) -> Plan | None:
    def make() -> Plan | None:
        limits = source.limits(EAGER, source.data)
        near = lambda: np.array([point_near(source.x0, limits, seed) for seed in range(3)])
        points = near if replacing else None
        try:
            with jax.core.eval_context():
                return Plan(source.program, limits, source.data, source.traits.limits_move, points)
        except Exception as error:
            _give_up(f"an error in the search for kinks ({error!r})")
            return None

    return source.derived.get(replacing, make)


def lift(stated: TracedSource) -> LiftedSource | None:
    """A rewrite is checked against the user's own functions, and is given up if it fails."""
    plan, data = plan_of(stated, replacing=True), stated.data
    if plan is None or not plan.replacements:
        return None
    sample = Sample(stated.program, point_near(stated.x0, stated.limits(EAGER, data)), data)
    culprit = "the replacement of kinks"
    try:
        with jax.core.eval_context():
            lifted = LiftedSource(stated, plan)
            flaw = sample.flaw(culprit, lambda: lifted.read(EAGER, sample.x, data)[:2])
    except Exception as error:
        flaw = f"an error in {culprit} ({error!r})"
    if not flaw:
        return lifted
    _give_up(flaw)
    return None


def _give_up(flaw: str) -> None:
    warnings.warn(f"the problem is solved as it is written, because of {flaw}", stacklevel=2)
