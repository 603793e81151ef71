"""The long sums that would make the derivatives dense."""

from collections.abc import Mapping

import numpy as np

from nlpfilter.jaxpr.equations import bind
from nlpfilter.jaxpr.lifting.forms import is_linear, is_linear_in_reals
from nlpfilter.jaxpr.lifting.graph import Graph, Node
from nlpfilter.jaxpr.lifting.operations import LONG, MOVING, SMOOTH, SUMS
from nlpfilter.jaxpr.lifting.ranges import terms_in
from nlpfilter.jaxpr.lifting.replacements import LongSum, Replacement

_WIDEST_TERM = 50
_LEAST_GAIN = 20
"""The dense block must have this many times the entries of the new rows."""

_PIECEWISE_LINEAR = {"neg", "sub", "abs", "max", "min"}


def long_sums(graph: Graph, replaced: Mapping[Node, Replacement]) -> list[LongSum]:
    """Those of short terms that enter a nonlinear operation, or are spread over an array."""
    n, exposed = graph.arguments[0].size, _exposed(graph, replaced)
    widths = {graph.arguments[0]: 1}
    """For each node, the most variables that one entry depends on."""
    found = []
    for node in graph.nodes[1:]:
        if not node.varies:
            continue
        term = _width([widths[each] for each in dict.fromkeys(node.inputs) if each.varies], node, n)
        if node in replaced and replaced[node].variables:
            term = 2
        elif node.operation in SUMS:
            length = min(terms_in(node), n)
            block = min(node.size * length**2, n**2)
            pays = length >= LONG and block >= _LEAST_GAIN * node.size * length
            if pays and term <= _WIDEST_TERM and node in exposed and node.dtype == np.float64:
                found.append(LongSum(node, lambda *given, e=node.detail: bind(e, given)[0]))
                term = 1
            else:
                term *= length
        widths[node] = min(term, n)
    return found


def _width(widths: list[int], node: Node, n: int) -> int:
    name = node.operation
    if name in MOVING and is_linear_in_reals(node):
        return max(widths)
    entrywise = name in SMOOTH or name in _PIECEWISE_LINEAR or name in ("add", "add_any", "mul")
    return sum(widths) if entrywise or name in SUMS or name == "hypot" else n


def _exposed(graph: Graph, replaced: Mapping[Node, Replacement]) -> set[Node]:
    live, exposed = set(graph.results), set[Node]()
    for node in reversed(graph.nodes):
        if node not in live or not node.varies:
            continue
        own = replaced.get(node)
        operands = [each for each in (own.operands if own else node.inputs) if each.varies]
        live.update(operands)
        if own and own.variables:
            exposed.update(each for each in operands if _is_spread(each, node))
        elif node in exposed or not (own or is_linear(node) or node.operation in _PIECEWISE_LINEAR):
            exposed.update(operands)
        else:
            exposed.update(each for each in operands if _is_spread(each, node))
    return exposed


def _is_spread(operand: Node, node: Node) -> bool:
    repeats = node.operation == "broadcast_in_dim" or node.operation not in MOVING
    return repeats and node.size >= LONG * operand.size
