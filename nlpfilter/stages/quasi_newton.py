"""Node-by-node estimates of the rows' curvature, for dynamics whose Hessians are costly.

The Lagrangian is a sum of terms that each read one node's variables, so every block has a secant
equation of its own (Griewank and Toint; Hübner, section 4.5). The cost's Hessian stays exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from nlpfilter.engine import Array, Scalar
from nlpfilter.stages.layout import StageLayout, each_times

_LEAST_COSINE = 1e-4
"""SR1 skips a node whose step and secant error are nearer than this to a right angle."""
_SHORTEST_STEP = 1e-10
"""Over a shorter relative step, the change of slope is mostly round-off."""


class Memory(NamedTuple):
    x: Array
    jacobian: Array
    estimate: Array


def symmetric_rank_one(step: Array, error: Array) -> Array:
    along = _dot(step, error)
    safe = along**2 > _LEAST_COSINE**2 * _dot(step, step) * _dot(error, error)
    return jnp.where(safe, _outer(error, error) / along, 0.0)


def powell_symmetric_broyden(step: Array, error: Array) -> Array:
    length = _dot(step, step)
    both = _outer(error, step) + _outer(step, error)
    return (both - _dot(step, error) / length * _outer(step, step)) / length


UPDATES = {"sr1": symmetric_rank_one, "psb": powell_symmetric_broyden}


def updated(
    layout: StageLayout, rule: str, memory: Memory, x: Array, jacobian: Array, y: Array
) -> Memory:
    """The memory after a step to x. Each block then maps its step to its change of slope."""
    step = layout.by_node(x - memory.x)
    change = layout.by_node(layout.transpose_times(jacobian - memory.jacobian, y))
    form = layout.forms.hessian
    update = UPDATES[rule](step, change - each_times(form.blocks(memory.estimate), step))
    point = layout.by_node(x)
    moved = _dot(step, step) > _SHORTEST_STEP**2 * (1 + _dot(point, point))
    usable = moved & jnp.isfinite(update).all(axis=(1, 2), keepdims=True)
    return Memory(x, jacobian, memory.estimate + form.store(jnp.where(usable, update, 0.0)))


class NodeEstimates(NamedTuple):
    """Implements `Curvature`."""

    zero: Callable[[], Array]
    update: Callable[[Memory, Array, Array, Array], Memory]
    cost_hessian: Callable[[Array, Scalar], Array]

    def start(self, x: Array, gradients: tuple[Array, Array], units: Array) -> Memory:
        return Memory(x, gradients[1], self.zero())

    def hessian(
        self, memory: Memory, x: Array, gradients: tuple[Array, Array], weight: Scalar, y: Array
    ) -> tuple[Array, Memory]:
        memory = self.update(memory, x, gradients[1], y)
        return self.cost_hessian(x, weight) + memory.estimate, memory


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=1)[:, None, None]


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]
