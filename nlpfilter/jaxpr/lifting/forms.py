"""Expressions with several spellings: powers, sums of squares, `where` as a maximum."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from nlpfilter.jaxpr.lifting.graph import Node, ancestors, value_of
from nlpfilter.jaxpr.lifting.operations import ADDING, MOVING

_DEEPEST = 8
"""A `where` is followed through this many linear operations."""

Terms = dict[Node | None, float]
"""A linear combination of nodes. None stands for the number 1."""


def as_power(node: Node) -> tuple[Node, float] | None:
    """The base and the exponent."""
    name, inputs = node.operation, node.inputs
    exponent = {"square": 2.0, "sqrt": 0.5}.get(name)
    if name == "integer_pow":
        exponent = node.params["y"]
    elif name == "pow":
        exponent = inputs[1].number
    elif name == "mul" and inputs[0] is inputs[1]:
        exponent = 2.0
    return None if exponent is None else (inputs[0], exponent)


def is_linear_in_reals(node: Node) -> bool:
    """Whether a moving or adding operation has fixed indices, and neither rounds nor multiplies."""
    if node.operation == "scatter" and node.params["update_jaxpr"] is not None:
        return False
    if node.operation == "pick":
        return node.inputs[0].operation in ("split", "unstack")
    real = all(each.dtype == np.float64 for each in node.inputs if each.varies)
    return real and node.dtype in (np.float64, None)


def is_linear(node: Node) -> bool:
    """Whether this one operation is linear in those of its operands that vary."""
    name, varying = node.operation, [each.varies for each in node.inputs]
    if name in ("mul", "dot_general", "div"):
        return varying == [True, False] or (varying == [False, True] and name != "div")
    return (name in MOVING or name in ADDING or name in ("neg", "sub")) and is_linear_in_reals(node)


def is_affine(node: Node) -> bool:
    steps = ancestors([node], lambda step: [each for each in step.inputs if each.varies])
    return all(step.operation == "argument" or is_linear(step) for step in steps)


class Squares(NamedTuple):
    """A weighted sum of squares. The weights and the further terms are constant."""

    bases: list[Node]
    weights: list[Node]
    terms: list[Node]


def as_sum_of_squares(total: Node) -> Squares | None:
    found, others = Squares([], [], []), []

    def parts(node: Node) -> list[Node]:
        name, inputs = node.operation, node.inputs
        varying = [each for each in inputs if each.varies]
        constants = [each for each in inputs if not each.varies]
        power, scaled = as_power(node), len(varying) == len(constants) == 1
        if (power and power[1] == 2) or (name == "dot_general" and _pairs_equal_entries(node)):
            found.bases.append(inputs[0])
            return []
        if (name in ADDING or name in MOVING) and is_linear_in_reals(node):
            found.terms.extend(each for each in constants if each.dtype == np.float64)
        elif scaled and (name in ("mul", "dot_general") or (name == "div" and inputs[0].varies)):
            found.weights.extend(constants)
        else:
            others.append(node)
        return [] if others else varying

    ancestors([total], parts)
    return None if others or any(base.dtype != np.float64 for base in found.bases) else found


def _pairs_equal_entries(product: Node) -> bool:
    (left, right), (left_batch, right_batch) = product.params["dimension_numbers"]
    whole = len(left) + len(left_batch) == len(product.inputs[0].shape)
    same = product.inputs[0] is product.inputs[1]
    return same and whole and (*left, *left_batch) == (*right, *right_batch)


class Ranks(NamedTuple):
    """The places in a sorted vector that a sum takes, from 0 for its smallest entry."""

    sorting: Node
    taken: np.ndarray


def as_sum_of_ranks(total: Node) -> Ranks | None:
    """Such as `sort(v)[-k:].sum()` and `top_k(v, k)[0].sum()`."""
    node = total.inputs[0]
    while node.operation in ("slice", "rev"):
        node = node.inputs[0]
    if total.size != 1 or node.operation != "pick" or node.detail or len(node.shape) != 1:
        return None
    sorting = node.inputs[0]
    if sorting.operation not in ("sort", "top_k") or len(sorting.inputs) != 1:
        return None
    ranks = np.arange(sorting.inputs[0].size, dtype=node.dtype)
    ranks = ranks if sorting.operation == "sort" else ranks[::-1][: node.size]
    return Ranks(sorting, np.sort(value_of(total.inputs[0], {node: ranks})))


def curvature_of_where(node: Node) -> int:
    """1 if it takes the larger case, as `where(r > 0, r, 0)` does; -1 if the smaller."""
    test, *cases = node.inputs
    while test.operation == "broadcast_in_dim" and test.size == 1:
        test = test.inputs[0]
    side = {"gt": 1, "ge": 1, "lt": -1, "le": -1}.get(test.operation)
    if side is None or len(cases) != 2:
        return 0
    margin, gain = _difference(*test.inputs), _difference(cases[1], cases[0])
    if not margin or margin.keys() != gain.keys():
        return 0
    ratios = np.array([gain[term] / margin[term] for term in margin])
    proportional = np.isfinite(ratios).all() and np.allclose(ratios, ratios[0], 1e-13, 0)
    return side * int(np.sign(ratios[0])) if proportional else 0


def _difference(first: Node, second: Node) -> Terms:
    terms: Terms = defaultdict(float)

    def add(node: Node, weight: float, depth: int) -> None:
        name, inputs = node.operation, node.inputs
        numbers = [each.number for each in inputs]
        if node.number is not None:
            terms[None] += weight * node.number
        elif not depth or node.dtype != np.float64:
            terms[node] += weight
        elif name in ("add", "sub"):
            add(inputs[0], weight, depth - 1)
            add(inputs[1], weight if name == "add" else -weight, depth - 1)
        elif name == "neg":
            add(inputs[0], -weight, depth - 1)
        elif name == "mul" and numbers[0] is not None:
            add(inputs[1], weight * numbers[0], depth - 1)
        elif name in ("mul", "div") and numbers[1]:
            add(inputs[0], weight * (numbers[1] if name == "mul" else 1 / numbers[1]), depth - 1)
        else:
            terms[node] += weight

    add(first, 1.0, _DEEPEST)
    add(second, -1.0, _DEEPEST)
    return {term: weight for term, weight in terms.items() if weight}
