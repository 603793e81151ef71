"""A lower and an upper limit on all the entries of a node, for every x within its bounds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.lifting.forms import as_power, is_linear_in_reals
from nlpfilter.jaxpr.lifting.graph import Graph, Node, ancestors, value_of
from nlpfilter.jaxpr.lifting.operations import ADDING, MOVING

_TINY = float(np.finfo(np.float64).tiny)
_RISING = {"exp", "expm1", "log", "log1p", "tanh", "sinh", "reduce_max", "reduce_min"}
_POSITIVE = {"logistic", "softplus", "cosh"}
_WITH_RULES = {"abs", "neg", "sub", "mul", "div", "max", "min", "dot_general", *ADDING, *MOVING}


class Range(NamedTuple):
    low: Scalar
    high: Scalar


_ANY = Range(-np.inf, np.inf)


class Ranges:
    """The bounds and the data may be traced. What does not depend on those still gives numbers."""

    def __init__(
        self, graph: Graph, lower: Array, upper: Array, data: Sequence[Array] | None
    ) -> None:
        """With None for the data, the ranges hold for all data."""
        x, *others = graph.arguments
        self._data = dict(zip(others, data or (), strict=False))
        self._open = set(others if data is None else ())
        self._corners = self._data | {x: lower}, self._data | {x: upper}
        self._found: dict[Node, Range] = {}
        self.of_x = {x}
        """The nodes whose entries are entries of x, and so have bounds of their own."""
        for node in graph.nodes:
            varying = [each for each in node.inputs if each.varies]
            if not self._open.isdisjoint(node.inputs):
                self._open.add(node)
            elif varying and _moves(node) and self.of_x.issuperset(varying):
                self.of_x.add(node)

    def value(self, constant: Node) -> Array:
        return value_of(constant, self._data)

    @np.errstate(all="ignore")
    def of(self, wanted: Node) -> Range:
        for node in ancestors([wanted], self._operands, self._found):
            self._found[node] = self._range(node)
        return self._found[wanted]

    def _operands(self, node: Node) -> list[Node]:
        has_rule = node.operation in _WITH_RULES or node.operation in _RISING or as_power(node)
        return [n for n in node.inputs if n.varies] if has_rule and node not in self.of_x else []

    def _range(self, node: Node) -> Range:
        name = node.operation
        if not isinstance(node.dtype, np.dtype) or not node.size:
            return _ANY
        if not node.varies:
            known = node.dtype.kind != "c" and node not in self._open
            return _extent(*[self.value(node)] * 2) if known else _ANY
        if node in self.of_x:
            return _extent(*(value_of(node, corner) for corner in self._corners))
        if name in _POSITIVE:
            return Range(_TINY, np.inf)
        if name in ("sin", "cos"):
            return Range(-1.0, 1.0)
        if node.dtype != np.float64 or not (varying := self._operands(node)):
            return Range(0.0, np.inf) if name == "hypot" else _ANY
        unknown = any(self._found[each] is _ANY for each in varying)
        if power := as_power(node):
            return _power(self._found[power[0]], power[1])
        if unknown and name not in ("abs", "max", "min", "exp", "tanh"):
            return _ANY  # The constants need not be evaluated.
        if (name in ADDING or name in MOVING) and not is_linear_in_reals(node):
            return _ANY
        return _combined(node, [self.of(each) for each in node.inputs if each.dtype == np.float64])


def _moves(node: Node) -> bool:
    return node.operation in MOVING and is_linear_in_reals(node)


def _namespace(values: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np


def _extent(lows: Any, highs: Any) -> Range:
    xp = _namespace((lows, highs))
    low, high = xp.min(xp.asarray(lows, float)), xp.max(xp.asarray(highs, float))
    return _ANY if xp is np and not (low > -np.inf or high < np.inf) else Range(low, high)


def _combined(node: Node, ranges: list[Range]) -> Range:
    name, xp = node.operation, _namespace(ranges)
    if not ranges or (name in ("mul", "div", "dot_general") and len(ranges) < 2):
        return _ANY
    first, last = ranges[0], ranges[-1]
    if name in MOVING:
        return _extent(*zip(*ranges, strict=True))
    if name in _RISING:
        function = (lambda same: same) if name.startswith("reduce") else getattr(xp, name)
        low, high = function(first.low), function(first.high)
        # Below its domain a log is NaN, which a later minimum would pass over.
        return Range(xp.fmax(low, _TINY if name == "exp" else -np.inf), high)
    if name == "abs":
        return _power(first, 1.0, even=True)
    if name == "neg":
        return Range(-first.high, -first.low)
    if name == "sub":
        return Range(first.low - last.high, first.high - last.low)
    if name in ("add", "add_any", "max", "min"):
        function = {"max": xp.fmax, "min": xp.fmin}.get(name, xp.add)
        return Range(*map(function, first, last))
    if name in ("mul", "div"):
        return _product(first, last if name == "mul" else _power(last, -1.0))
    if name == "reduce_sum":
        return _product(first, Range(*[node.inputs[0].size / node.size] * 2))
    if name == "dot_general":
        return _product(_product(first, last), Range(*[float(terms_in(node))] * 2))
    # Sums of unknown numbers of entries keep only their sign.
    return _product(_extent(*zip(*ranges, strict=True)), Range(0.0, np.inf))


def terms_in(node: Node) -> int:
    """How many terms each entry of a `reduce_sum` or a `dot_general` adds up."""
    is_sum = node.operation == "reduce_sum"
    axes = node.params["axes"] if is_sum else node.params["dimension_numbers"][0][0]
    return int(np.prod([node.inputs[0].shape[axis] for axis in axes]))


def _product(first: Range, second: Range) -> Range:
    xp = _namespace((first, second))
    corners = [xp.where((a == 0) | (b == 0), 0.0, a * b) for a in first for b in second]
    return _extent(corners, corners)


def _power(base: Range, exponent: float, even: bool = False) -> Range:
    xp = _namespace(base)
    low, high = (xp.asarray(each, float) for each in base)
    if even or exponent % 2 == 0:
        low, high = xp.fmax(xp.fmax(low, -high), 0.0), xp.maximum(-low, high)
    elif exponent % 1:
        low = xp.fmax(low, 0.0)
    if exponent > 0:
        return Range(low**exponent, high**exponent)
    signed = low >= 0
    return Range(
        xp.where(signed, xp.maximum(high**exponent, _TINY), -np.inf),
        xp.where(signed, abs(low) ** exponent, np.inf),
    )
