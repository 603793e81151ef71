"""Which entries of the node blocks can be nonzero."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.stages.blocks import LARGEST_IN_LANES
from nlpfilter.stages.layout import Forms
from nlpfilter.stages.packing import Form
from nlpfilter.stages.programs import NodeProgram, NodePrograms
from nlpfilter.stages.tree import Tree

_MOST_ROWS = 32
"""The code of a sparse product grows with its entries."""
_LIMIT_BYTES = 2**24


def forms_of(programs: NodePrograms, tree: Tree, width: int, estimated: bool) -> Forms:
    """Sparse where that is faster. An `estimated` Hessian has no zeros."""
    slopes = (programs.dynamics, 0), (programs.running, 1), (programs.terminal, 1)
    heights = [node.sizes[result] for node, result in slopes]
    if tree.is_chain or width > LARGEST_IN_LANES or max(heights) > _MOST_ROWS:
        return Forms(*(Form(height, width) for height in (*heights, width)))
    curved = np.eye(width, dtype=bool) | estimated
    for node, _ in () if estimated else slopes:
        curved |= _curvature(node, width)
    forms = (Form.of(_slopes(node, result, width)) for node, result in slopes)
    return Forms._make([*forms, Form.of(curved, symmetric=True)])


def _slopes(node: NodeProgram, result: int, width: int) -> np.ndarray:
    shape = node.sizes[result], width
    if not (node.degrees[result] and node.sizes[result]):
        return np.zeros(shape, bool)
    return _dependences(lambda *given: node.program(*given)[result], shape, _others(node))


def _curvature(node: NodeProgram, width: int) -> np.ndarray:
    weights = {i: np.zeros(node.sizes[i]) for i, degree in enumerate(node.degrees) if degree > 1}
    if not weights:
        return np.zeros((width, width), bool)

    def total(z: Array, weights: dict[int, Array], *others: Array) -> Array:
        values = node.program(z, *others)
        return sum((weights[i] * values[i]).sum() for i in weights)

    return _dependences(jax.grad(total), (width, width), [weights, *_others(node)])


def _others(node: NodeProgram) -> list[Any]:
    kinds: list[Any] = [var.aval for var in node.program.jaxpr.invars[1:]]
    return [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]


def _dependences(function: Callable[..., Array], shape: tuple[int, int], others: Any) -> np.ndarray:
    from nlpfilter.derivatives.sparsity.detection import dependences
    from nlpfilter.derivatives.sparsity.errors import Undetectable

    try:
        return dependences(function, shape[1], others, _LIMIT_BYTES).toarray() != 0
    except (Undetectable, ValueError, NotImplementedError):  # Or it has no reverse derivative.
        return np.ones(shape, bool)
