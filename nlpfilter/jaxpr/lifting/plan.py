"""Which replacements a program gets, and the functions that result."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.jaxpr.lifting.directions import LARGE, SMALL, Directions, wanted_for
from nlpfilter.jaxpr.lifting.forms import as_power
from nlpfilter.jaxpr.lifting.graph import Graph, Node, Rule, ancestors, evaluate, value_of
from nlpfilter.jaxpr.lifting.kinks import Kink, find_kinks, switch
from nlpfilter.jaxpr.lifting.ranges import Ranges
from nlpfilter.jaxpr.lifting.replacements import Condition, Norm, Replacement, Table
from nlpfilter.jaxpr.lifting.sums import long_sums
from nlpfilter.jaxpr.program import Program
from nlpfilter.jaxpr.reference import interpret

_SAME_DIGITS = 9


class Plan:
    """For (x, *data) -> (f, c). `limits` holds the bounds and the row limits, lower ones first."""

    def __init__(
        self,
        program: Program,
        limits: Sequence[np.ndarray],
        data: Sequence[np.ndarray],
        limits_move: bool,
        points: Callable[[], np.ndarray] | None,
    ) -> None:
        """`points` gives three without special structure. With None, nothing is replaced."""
        self._graph = graph = Graph(program.jaxpr, program.arrays)
        self._data, self._ranges = data, Ranges(graph, limits[0], limits[1], data)
        self._rows = (limits[3] < np.inf) * SMALL | (limits[2] > -np.inf) * LARGE
        always = self._ranges
        if data:
            widening = np.inf if limits_move else 0.0
            always = Ranges(graph, limits[0] - widening, limits[1] + widening, None)
        with np.errstate(all="ignore"):
            self._kinks = {kink.node: kink for kink in find_kinks(graph, self._ranges, always)}
        self._conditions: list[Condition] = []
        self._replacing: dict[Node, Replacement] = {}
        self._is_linear = True
        if points is not None:
            self._choose(cache(points))

    def _choose(self, points: Callable[[], np.ndarray]) -> None:
        possible = {node: k.replacement for node, k in self._kinks.items() if k.replacement}
        chosen = possible
        # A kink that stays needs no conditions, and may lie on another.
        while True:
            directions = Directions(self._graph, self._ranges, self._rows, possible, chosen)
            self.replacements = [
                each
                for node, each in chosen.items()
                if not each.curvature or directions.of(node) == wanted_for(each.curvature)
            ]
            kept = set(ancestors(self._graph.results, self._operands)) & self._replacing.keys()
            if kept and len(kept) == len(chosen):
                kept -= self._cancelled(points()) or self._undefined(points()[0])
            if len(kept) == len(chosen):
                break
            chosen = {node: each for node, each in chosen.items() if node in kept}
        own = [condition for each in chosen.values() for condition in each.conditions]
        self._conditions, self._is_linear = [*directions.conditions, *own], directions.is_linear
        in_rows = [node for each in chosen.values() if each.rising for node in each.operands]
        for node in chosen.keys() & ancestors([self._graph.results[1], *in_rows], self._operands):
            chosen[node].serve_rows()
        every = [*chosen.values(), *long_sums(self._graph, chosen)]
        self.replacements = sorted(every, key=lambda each: each.node.index)

    @property
    def replacements(self) -> list[Replacement]:
        return list(self._replacing.values())

    @replacements.setter
    def replacements(self, replacements: list[Replacement]) -> None:
        self._replacing = {each.node: each for each in replacements}

    @cached_property
    def has_edges(self) -> bool:
        """Whether it replaces more than norms, which have only a tip, and long sums."""
        return any(each.curvature and not isinstance(each, Norm) for each in self.replacements)

    def described(self) -> list[Kink]:
        """What was replaced."""
        of_sum = lambda node: Kink(node, "long sum", node.written, None)
        return [self._kinks.get(node) or of_sum(node) for node in self._replacing]

    @cached_property
    def kinks(self) -> list[Kink]:
        """Those that are not replaced, and not smoothed by a square."""
        return self._staying(self._graph.results) if self._kinks else []

    def _staying(self, results: Sequence[Node]) -> list[Kink]:
        def rough(node: Node) -> Sequence[Node]:
            power = as_power(node) if node not in self._replacing else None
            base = self._kinks.get(power[0]) if power and power[1] > 1 else None
            if base and base.replacement and base.replacement.has_smooth_square:
                return base.replacement.operands
            return () if node.operation == "stop_gradient" else self._operands(node)

        nodes = ancestors(results, rough)
        kinks = [self._kinks[n] for n in nodes if n in self._kinks and n not in self._replacing]
        return [kink for kink in kinks if not kink.replacement or kink.replacement.curvature]

    def lifted(self, v: Array, *data: Array) -> tuple[Scalar, Array, list[list[Array]]]:
        """f, c and each replacement's rows. v holds x and then the extra variables."""
        x, *extras = self.split(v)
        rows: dict[Node, list[Array]] = {}

        def rule(each: Replacement, extra: Array) -> Rule:
            def replaced(*operands: Array) -> Array:
                value, rows[each.node] = each.apply(extra, *map(jnp.asarray, operands))
                return value

            return each.operands, replaced

        rules = {e.node: rule(e, extra) for e, extra in zip(self.replacements, extras, strict=True)}
        graph = self._graph
        known = evaluate([*graph.results, *graph.effects], graph.given(x, data), rules)
        f, c = (known[node] for node in graph.results)
        return f, c, [[part.ravel() for part in rows[node]] for node in self._replacing]

    def original(self, x: Array, *data: Array) -> tuple[Scalar, Array, list[Array]]:
        """The user's f and c, and for each replacement variables that meet its rows."""
        norms = [k.replacement for k in self._kinks.values() if isinstance(k.replacement, Norm)]
        rules: dict[Node, Rule] = {each.node: (each.operands, each.root) for each in norms}
        # The lines of a table compile much faster than its search.
        tables = [each for each in self.replacements if isinstance(each, Table)]
        rules |= {each.node: (each.operands, partial(each.start, False)) for each in tables}
        needed = [node for each in self.replacements for node in each.operands]
        known = evaluate([*self._graph.results, *needed], self._graph.given(x, data), rules)
        values = lambda nodes: [jnp.asarray(known[node]) for node in nodes]
        # Behind a nonlinear function, a margin might lead out of its domain.
        starts = [
            each.start(self._is_linear, *values(each.operands)).ravel()
            for each in self.replacements
        ]
        f, c = values(self._graph.results)
        return f, c, starts

    def holds(self, limits: Sequence[Array], data: Sequence[Array]) -> Flag:
        """Whether the replacements are exact for these limits and data too."""
        ranges = Ranges(self._graph, limits[0], limits[1], data)
        flags = [condition(ranges) for condition in self._conditions]
        directions = (limits[3] < np.inf) * SMALL | (limits[2] > -np.inf) * LARGE
        flags.append((directions & ~(self._rows | self._free_of_kinks) == 0).all())
        return jnp.stack(flags).all()

    def split(self, v: Array) -> list[Array]:
        ends = np.cumsum([self._graph.arguments[0].size, *(e.variables for e in self.replacements)])
        return [v[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]

    def switches(self, kinks: Sequence[Kink], points: np.ndarray, data: Any) -> list[np.ndarray]:
        """For each kink a row for each point, with a 0 wherever the point is on the kink."""

        def at(x: Array, *data: Array) -> list[Array]:
            values = evaluate([kink.node for kink in kinks], self._graph.given(x, data))
            return [switch(kink.node, values) for kink in kinks]

        closed = jax.make_jaxpr(at)(points[0], *data)
        found = [interpret(closed.jaxpr, closed.consts, x, *data) for x in points]
        return [np.array(each) for each in zip(*found, strict=True)]

    @cached_property
    def _free_of_kinks(self) -> int:
        """Rows without a replaced kink may gain limits."""
        rows = ancestors(self._graph.results[1:], self._operands)
        kinked = any(self._replacing[n].curvature for n in rows if n in self._replacing)
        return 0 if kinked else SMALL | LARGE

    def _operands(self, node: Node) -> Sequence[Node]:
        return self._replacing[node].operands if node in self._replacing else node.inputs

    def _cancelled(self, points: np.ndarray) -> set[Node]:
        """The replaced kinks that lie on one that stays, in the same function.

        The two may add up to something smooth, as in max(r, 0) + log1p(exp(-|r|)). Half of such a
        pair would leave a kink, with points on it that only seem stationary.
        """
        pairs = []
        for result in self._graph.results:
            nodes = [n for n in ancestors([result], self._operands) if n in self._replacing]
            going = [self._kinks[node] for node in nodes if self._replacing[node].curvature]
            if going and (staying := self._staying([result])):
                pairs.append((going, staying))
        dropped = set()
        for going, staying in pairs:
            places = [*map(_fingerprints, self.switches(going + staying, points, self._data))]
            own, others = places[: len(going)], places[len(going) :]
            replaced = np.concatenate(own)
            taken = [
                each
                for kink, each in zip(staying, others, strict=True)
                # A smooth `where`, such as Huber's loss, meets a kink in some entries by chance.
                if kink.replacement
                or kink.node.operation != "select_n"
                or np.isin(each, replaced).all()
                or any(prints.size > 1 and np.isin(prints, each).all() for prints in own)
            ]
            shared = np.intersect1d(replaced, np.concatenate([replaced[:0], *taken]))
            if shared.size:
                hits = zip(going, own, strict=True)
                dropped |= {kink.node for kink, each in hits if np.isin(each, shared).any()}
        return dropped

    def _undefined(self, x: np.ndarray) -> set[Node]:
        """The kinks that hide an infinity or a NaN, which their rows would bring to light."""
        known = self._graph.given(x, self._data)
        is_finite = lambda nodes: all(np.isfinite(value_of(node, known)).all() for node in nodes)
        with np.errstate(all="ignore"):
            found = {node for node, each in self._replacing.items() if not is_finite(each.operands)}
            return found if found and is_finite(self._graph.results) else set()


@np.errstate(all="ignore")
def _fingerprints(switches: np.ndarray) -> np.ndarray:
    """Equal for two functions, known at three points, of which one is a multiple of the other."""
    first, second = np.log(abs(switches[1:] / switches[0])).round(_SAME_DIGITS)
    prints = first + 1j * second
    return prints[np.isfinite(prints) & (prints != 0)]
