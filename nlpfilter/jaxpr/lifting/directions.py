"""Whether the problem wants each node small, large or neither, and under what conditions.

A convex kink that is wanted small can give way to anything that is at least as large. The rules
must hold for such larger values too, and must leave no flat stretch on which the extra variable
could rest above its kink: that would be a minimum of the new problem and not of the user's.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from nlpfilter.engine import Flag
from nlpfilter.jaxpr.lifting.forms import as_power, is_linear_in_reals
from nlpfilter.jaxpr.lifting.graph import Graph, Node
from nlpfilter.jaxpr.lifting.operations import ADDING, MOVING, PRODUCTS, RESHAPING, SMOOTH
from nlpfilter.jaxpr.lifting.ranges import Ranges
from nlpfilter.jaxpr.lifting.replacements import Condition, Replacement

SMALL, LARGE, BOTH = 1, 2, 3
"""Bits. A node has one such number, or one for each of its entries."""

_CONVEX_RISING = {"exp", "exp2", "expm1", "softplus"}
_CONCAVE_RISING = {"log", "log1p"}


def wanted_for(curvature: int) -> int:
    return SMALL if curvature > 0 else LARGE


class Directions:
    """Only the nodes that depend on one of the `chosen` get a direction."""

    def __init__(
        self,
        graph: Graph,
        ranges: Ranges,
        row_directions: np.ndarray,
        kinks: Mapping[Node, Replacement],
        chosen: Collection[Node],
    ) -> None:
        self._ranges, self._kinks = ranges, kinks
        self.conditions: list[Condition] = []
        """What the directions rest on. Other params may break it."""
        self.is_linear = True
        """Whether only linear operations and other kinks follow the chosen ones."""
        self._affected = affected = {node for node in chosen if kinks[node].curvature}
        for node in graph.nodes:
            if not affected.isdisjoint(node.inputs):
                affected.add(node)
        objective, rows = graph.results
        self._found: dict[Node, Any] = {objective: SMALL, rows: row_directions}
        for node in reversed(graph.nodes):
            if node in affected and self.of(node):
                for operand, direction in self._of_operands(node):
                    self._found[operand] = self._found.get(operand, 0) | direction

    def of(self, node: Node) -> int:
        found = self._found.get(node, 0)
        return found if isinstance(found, int) else int(np.bitwise_or.reduce(found, initial=0))

    def _of_operands(self, node: Node) -> list[tuple[Node, Any]]:
        name, own = node.operation, self.of(node)
        if (kink := self._kinks.get(node)) and kink.curvature and own == wanted_for(kink.curvature):
            return [(each, own if kink.rising else BOTH) for each in kink.operands]
        entries = self._found[node]
        if isinstance(entries, np.ndarray) and _joins_end_to_end(node):
            ends = np.cumsum([each.size for each in node.inputs])
            return [*zip(node.inputs, np.split(entries, ends[:-1]), strict=True)]
        in_place = name in ("add", "sub", "neg", "mul", "div", "broadcast_in_dim") or (
            name in RESHAPING and not node.params.get("dimensions" if name == "reshape" else "")
        )
        found = []
        for place, operand in enumerate(node.inputs):
            if operand in self._affected:
                direction = entries if in_place and operand.size == node.size else own
                found.append((operand, _turned(direction, self._slope(node, place, own))))
        return found

    def _slope(self, node: Node, place: int, own: int) -> int:
        """1 if the node rises with this operand, -1 if it falls, and otherwise 0."""
        name, inputs = node.operation, node.inputs
        if node.dtype not in (np.float64, None):
            return 0
        if name in MOVING or name in ADDING:
            return int(is_linear_in_reals(node))
        if name in ("neg", "sub"):
            return 1 if name == "sub" and not place else -1
        self.is_linear &= own == BOTH or not (as_power(node) or name in SMOOTH - {"div"})
        if power := as_power(node):
            base, exponent = power
            if 0 < exponent <= 1:
                return self._concave(base, own)
            kink = self._kinks.get(base)
            smooth = kink is not None and kink.has_smooth_square
            return self._sign(base) if exponent > 1 and own == SMALL and not smooth else 0
        if name in PRODUCTS or (name == "div" and not place):
            other = inputs[1 - place]
            if other in self._affected:
                return 0
            return self._sign(other, strict=other.varies and name != "div", either=True)
        if name in _CONCAVE_RISING:
            return self._concave(inputs[0], own)
        return int(name in _CONVEX_RISING and own == SMALL)

    def _concave(self, operand: Node, own: int) -> int:
        """A larger operand must not be what brings a root or a log into its domain."""
        return 1 if own == LARGE else self._sign(operand)

    def _sign(self, node: Node, strict: bool = False, either: bool = False) -> int:
        """A factor that x can make 0 would let the extra variable rest, so it must be `strict`."""
        tests: dict[int, Callable[[Ranges], Flag]] = {
            1: lambda r: r.of(node).low > 0 if strict else r.of(node).low >= 0,
            -1: lambda r: either & (r.of(node).high < 0 if strict else r.of(node).high <= 0),
        }
        for sign, test in tests.items():
            if test(self._ranges):
                self.conditions.append(test)
                return sign
        return 0


def _turned(direction: Any, slope: int) -> Any:
    if slope < 0:
        return (direction & SMALL) << 1 | (direction & LARGE) >> 1
    return direction if slope else (direction > 0) * BOTH


def _joins_end_to_end(node: Node) -> bool:
    axis = {"concatenate": "dimension", "stack": "axis"}.get(node.operation)
    return axis is not None and node.params[axis] == 0
