"""Find the kinks of a graph, and say for each how it could be replaced and where it lies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array, Flag
from nlpfilter.jaxpr.equations import bind, is_inexact, nested_equations
from nlpfilter.jaxpr.lifting import replacements as by
from nlpfilter.jaxpr.lifting.forms import (
    as_power,
    as_sum_of_ranks,
    as_sum_of_squares,
    curvature_of_where,
)
from nlpfilter.jaxpr.lifting.graph import Graph, Node, ancestors, jax_function, place
from nlpfilter.jaxpr.lifting.operations import KINKS
from nlpfilter.jaxpr.lifting.ranges import Ranges

_LOOPS = ("scan", "while", "cond", "remat2")
_PLAIN_IN_LOOPS = KINKS.keys() - {"sqrt", "pow", "cond"}
_COMPARISONS = ("gt", "ge", "lt", "le")
_SLOPE_ROUND_OFF = 1e-12


class Kink(NamedTuple):
    node: Node
    name: str
    """What the user wrote, such as "relu"."""
    written: Any
    replacement: by.Replacement | None

    @property
    def place(self) -> str:
        return place(self.written)


def find_kinks(graph: Graph, ranges: Ranges, always: Ranges) -> list[Kink]:
    """Those that shape the derivatives of the results, and that x can reach within its bounds.

    `ranges` hold for the problem's own params, and `always` for any.
    """
    flowing = lambda node: () if node.operation == "stop_gradient" else node.inputs
    kinks: dict[Node, Kink] = {}
    for node in ancestors(graph.results, flowing):
        if not node.varies or not all(each.size for each in (node, *node.inputs)):
            continue
        power = as_power(node)
        base = kinks[power[0]].replacement if power and power[0] in kinks else None
        if isinstance(base, by.Norm) and power and power[1] == 2:
            kinks[node] = Kink(node, "squared norm", node.written, by.SquaredNorm(node, base))
        elif node.operation in KINKS and _can_switch(node, ranges, always):
            name = _name(node.written, node.operation)
            kinks[node] = Kink(node, name, node.written, _replacement(node, ranges))
        elif node.operation == "reduce_sum" and (tail := _tail(node)):
            kinks[node] = tail
        elif node.operation in _LOOPS and (inner := next(_inside(node.detail), None)):
            kinks[node] = Kink(node, _name(inner, inner.primitive.name), inner, None)
    return list(kinks.values())


def _name(written: Any, operation: str) -> str:
    return (jax_function(written) or KINKS.get(operation, operation)).lstrip("_")


def _inside(loop: Any) -> Iterator[Any]:
    """The equations of a loop that hold a kink, as the user wrote them."""
    for eqn in nested_equations([loop]):
        parts = nested_equations([eqn]) if jax_function(eqn) else [eqn]
        if any(e.primitive.name in _PLAIN_IN_LOOPS and is_inexact(e.invars[-1]) for e in parts):
            yield eqn


def _can_switch(node: Node, ranges: Ranges, always: Ranges) -> bool:
    name, inputs = node.operation, node.inputs
    if name in ("select_n", "cond"):
        return _comparison(inputs[0]) is not None
    if not any(each.dtype == np.float64 and each.varies for each in inputs):
        return False
    if name == "abs":
        low, high = always.of(inputs[0])
        return not (low >= 0 or high <= 0)
    if name in ("max", "min"):
        if _norm_under_floor(node):
            return True
        first, second = map(always.of, inputs)
        return not (first.low >= second.high or second.low >= first.high)
    if name in ("sqrt", "pow"):
        power = as_power(node)
        if not power or power[1] != 0.5 or not (form := as_sum_of_squares(inputs[0])):
            return False
        signed = all(ranges.of(weight).low >= 0 for weight in form.weights)
        return signed and all(ranges.of(term) == (0, 0) for term in form.terms)
    if name in ("reduce_max", "reduce_min"):
        return inputs[0].size > node.size or inputs[0].operation == "abs"
    return name != "hypot" or all(each.varies for each in inputs)


def _comparison(test: Node) -> Node | None:
    """The first comparison of varying reals that a truth value is made from."""
    discrete = lambda node: [e for e in node.inputs if e.varies and e.dtype != np.float64]
    found = (node for node in ancestors([test], discrete) if node.operation in _COMPARISONS)
    return next(
        (node for node in found if node.varies and node.inputs[0].dtype == np.float64), None
    )


def _norm_under_floor(node: Node) -> Node | None:
    """The reduction in max(0, max(abs(r))), which is how JAX writes the maximum norm."""
    for floor, top in (node.inputs, node.inputs[::-1]):
        is_norm = top.operation == "reduce_max" and top.inputs[0].operation == "abs"
        if node.operation == "max" and floor.number == 0 and is_norm and top.shape == node.shape:
            return top
    return None


def _replacement(node: Node, ranges: Ranges) -> by.Replacement | None:
    name, inputs = node.operation, node.inputs
    if node.dtype != np.float64:
        return None
    curvature = -1 if name.endswith("min") else 1
    if name == "abs":
        return by.Absolute(node)
    if name in ("reduce_max", "reduce_min"):
        return by.Extreme(node, node, curvature)
    if name in ("cummax", "cummin"):
        return by.Running(node, curvature)
    if name == "max" and (reduction := _norm_under_floor(node)):
        return by.Extreme(node, reduction, 1)
    if name == "hypot":
        return by.Norm(node, [*inputs], ranges.of_x)
    if name in ("sqrt", "pow"):
        form = as_sum_of_squares(inputs[0])
        return form and by.Norm(node, form.bases, ranges.of_x)
    if name == "interp":
        return _table(node, ranges)
    if name == "select_n":
        curvature, inputs = curvature_of_where(node), inputs[1:]
    if name not in ("max", "min", "select_n") or not curvature:
        return None
    if all(each.varies for each in inputs):
        return by.Envelope(node, inputs, curvature)
    varying, constant = inputs if inputs[0].varies else inputs[::-1]
    return by.Hinge(node, varying, constant, curvature)


def _tail(total: Node) -> Kink | None:
    if total.dtype != np.float64 or not (ranks := as_sum_of_ranks(total)):
        return None
    (vector,), count, written = ranks.sorting.inputs, ranks.taken.size, ranks.sorting.written
    smallest = np.arange(count)
    for curvature, tail in ((1, smallest + vector.size - count), (-1, smallest)):
        if count < vector.size and np.array_equal(ranks.taken, tail):
            name = _name(written, ranks.sorting.operation)
            return Kink(total, name, written, by.Tail(total, vector, count, curvature))
    return None


def _table(node: Node, ranges: Ranges) -> by.Table | None:
    """Beyond its ends a table is level, which spoils most convex ones unless x is kept inside."""
    argument, *columns = node.inputs
    if len(columns) != 2 or any(each.varies for each in columns) or columns[0].size < 2:
        return None
    points, (low, high) = ranges.value(columns[0]), ranges.of(argument)
    leaves = not low >= points[0], not high <= points[-1]
    level = _is_level_outside(node) if any(leaves) else (False, False)
    ends = leaves[0] and level[0], leaves[1] and level[1]

    def condition(table: by.Table) -> by.Condition:
        def holds(ranges: Ranges) -> Flag:
            points, values = map(ranges.value, columns)
            xp = np if all(isinstance(a, np.ndarray) for a in (points, values)) else jnp
            slopes, (low, high) = table.lines(xp, points, values)[0], ranges.of(argument)
            bends = table.curvature * xp.diff(slopes) >= -_SLOPE_ROUND_OFF * abs(slopes).max()
            inside = (leaves[0] | (low >= points[0])) & (leaves[1] | (high <= points[-1]))
            return bends.all() & (xp.diff(points) > 0).all() & inside

        return holds

    for curvature in (1, -1):
        table = by.Table(node, curvature, ends)
        table.conditions = (condition(table),)
        if table.conditions[0](ranges):
            return table
    return None


def _is_level_outside(node: Node) -> tuple[bool, bool]:
    """Or else it is extrapolated. The choice is not among the operands, so it is tried out."""
    argument, points, values = node.inputs
    ramp = [np.arange(points.size, dtype=each.dtype) for each in (points, values)]
    with jax.core.eval_context():
        at = lambda u: np.ravel(bind(node.detail, [np.full(argument.shape, u), *ramp])[0])[0]
        return at(-1.0) == 0, at(float(points.size)) == points.size - 1


def switch(node: Node, values: dict[Node, Array]) -> Array:
    """Numbers of which one is 0 wherever x is on the kink. None are known for a loop."""
    name = node.operation
    if name in ("select_n", "cond") and (comparison := _comparison(node.inputs[0])):
        node, name = comparison, "max"
    if name in ("eigh", "svd", "eig"):
        spectrum = values[node][int(name == "eigh")]
        ordered = jnp.sort(spectrum if name == "eigh" else abs(spectrum))
        smallest = ordered[..., : 0 if name == "eigh" else 1]
        return jnp.concatenate([jnp.diff(ordered), smallest], axis=-1).ravel()
    if name in _LOOPS:
        return jnp.zeros(0)
    first, *others = (jnp.asarray(values[each]) for each in node.inputs)
    if name in ("max", "min"):
        found = first - others[0]
    elif name == "clamp":
        found = jnp.minimum(abs(others[0] - first), abs(others[0] - others[1]))
    elif name in ("sqrt", "pow", "hypot"):
        found = jnp.hypot(first, others[0]) if name == "hypot" else jnp.sqrt(first)
    elif name == "interp":
        found = abs(first[..., None] - others[0]).min(axis=-1)
    elif name in ("floor", "ceil", "round", "rem"):
        shifted = first / others[0] if name == "rem" else first + 0.5 * (name == "round")
        found = shifted - jnp.round(shifted)
    elif name in ("reduce_max", "reduce_min"):
        axes = node.params["axes"]
        pieces = jnp.moveaxis(first, axes, range(len(axes))).reshape(-1, node.size)
        found = jnp.diff(jnp.sort(pieces if name == "reduce_min" else -pieces, axis=0)[:2], axis=0)
    elif name in ("abs", "sign"):
        found = first
    else:
        found = jnp.diff(jnp.sort(first.ravel()))
    return found.ravel()
