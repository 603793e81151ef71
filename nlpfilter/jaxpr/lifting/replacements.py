"""For each kind of kink, the extra variables and the smooth rows that take its place."""

from collections.abc import Callable, Collection
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from nlpfilter.engine import Array, Flag
from nlpfilter.jaxpr.equations import bind
from nlpfilter.jaxpr.lifting.forms import is_affine
from nlpfilter.jaxpr.lifting.graph import Node, evaluate
from nlpfilter.jaxpr.lifting.ranges import Ranges

Condition = Callable[[Ranges], Flag]

_LEAST_MARGIN = 1e-2


class Replacement:
    """The variables come flat. The rows must be at least 0, or 0 if they are `equalities`."""

    rising = True
    """Whether the node rises with its operands."""
    lower: Any = -np.inf
    """The bound on all the variables, or on each."""
    equalities: Any = False
    has_smooth_square = False
    conditions: tuple[Condition, ...] = ()

    def __init__(self, node: Node, operands: tuple[Node, ...], curvature: int) -> None:
        """`curvature` is 1 if convex, -1 if concave, and 0 if the replacement is always exact."""
        self.node, self.operands, self.curvature = node, operands, curvature
        self.variables = node.size

    def start(self, centred: bool, *operands: Array) -> Array:
        """Variables that meet the rows: just, or with a margin if `centred`."""
        raise NotImplementedError

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        """What stands for the node, and the rows."""
        raise NotImplementedError

    def loose(self, extra: Array, pinned: Array) -> Array:
        """The variables that the rows leave a freedom which nothing else takes up."""
        return jnp.zeros(self.variables, bool)

    def serve_rows(self) -> None:
        """Hear that a row depends on the node: the user's, or another replacement's."""

    def _shaped(self, extra: Array) -> Array:
        return extra.reshape(self.node.shape)


def _margin(distances: Array) -> Array:
    """A start this far from the rows' limits is well centred, whatever the units."""
    return jnp.maximum(abs(distances).mean(), _LEAST_MARGIN)


class Absolute(Replacement):
    """|r| is p + q, with r = p - q and p, q >= 0."""

    rising, lower, equalities, has_smooth_square = False, 0.0, True, True

    def __init__(self, node: Node) -> None:
        super().__init__(node, node.inputs, 1)
        self.variables = 2 * node.size

    def start(self, centred: bool, *operands: Array) -> Array:
        r = operands[0].ravel()
        return jnp.maximum(jnp.concatenate([r, -r]), 0.0) + centred * _margin(r)

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        p, q = self._shaped(extra[: self.node.size]), self._shaped(extra[self.node.size :])
        return p + q, [p - q - operands[0]]

    def loose(self, extra: Array, pinned: Array) -> Array:
        p, q = extra.reshape(2, -1)
        loose = ~pinned.reshape(2, -1).any(axis=0)
        return jnp.concatenate([loose & (p < q), loose & (p >= q)])


class Hinge(Replacement):
    """max(a, b) for a constant b is b + p, with p >= a - b and p >= 0."""

    lower = 0.0

    def __init__(self, node: Node, varying: Node, constant: Node, curvature: int) -> None:
        super().__init__(node, (varying, constant), curvature)
        self.has_smooth_square = constant.number == 0

    def start(self, centred: bool, *operands: Array) -> Array:
        excess = jnp.broadcast_to(self.curvature * (operands[0] - operands[1]), self.node.shape)
        return jnp.maximum(excess, 0.0) + centred * _margin(excess)

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        (a, b), p = operands, self._shaped(extra)
        return (b + p, [p - (a - b)]) if self.curvature > 0 else (b - p, [p + (a - b)])


class Envelope(Replacement):
    """The largest of several pieces is t, with t >= each piece."""

    def pieces(self, *operands: Array) -> Array:
        """Along the first axis."""
        return jnp.stack([jnp.broadcast_to(each, self.node.shape) for each in operands])

    def start(self, centred: bool, *operands: Array) -> Array:
        pieces = self.curvature * self.pieces(*operands)
        top = pieces.max(axis=0)
        return self.curvature * (top + centred * _margin(top - pieces))

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        t, pieces = self._shaped(extra), self.pieces(*operands)
        return t, [t - pieces if self.curvature > 0 else pieces - t]


class Extreme(Envelope):
    """A `max` or `min` along axes. The `max` of an `abs` needs no variables for the `abs`."""

    def __init__(self, node: Node, reduction: Node, curvature: int) -> None:
        (operand,), self._axes = reduction.inputs, reduction.params["axes"]
        real = operand.operation == "abs" and operand.inputs[0].dtype == np.float64
        self.rising = not (real and curvature > 0)
        super().__init__(node, (operand,) if self.rising else operand.inputs, curvature)

    def pieces(self, *operands: Array) -> Array:
        moved = jnp.moveaxis(operands[0], self._axes, range(len(self._axes)))
        pieces = moved.reshape(-1, *self.node.shape)
        return pieces if self.rising else jnp.concatenate([pieces, -pieces])


class Running(Replacement):
    """A running maximum is t, with each entry at least its own term and the entry before."""

    def __init__(self, node: Node, curvature: int) -> None:
        super().__init__(node, node.inputs, curvature)
        self._axis, self._order = node.params["axis"], -1 if node.params["reverse"] else 1

    def start(self, centred: bool, *operands: Array) -> Array:
        top = bind(self.node.detail, operands)[0]
        steps = lax.cumsum(jnp.ones_like(top), self._axis, self._order < 0) / top.shape[self._axis]
        return top + centred * self.curvature * _margin(top - operands[0]) * (1 + steps)

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        t = self._shaped(extra)
        rises = self._order * jnp.diff(t, axis=self._axis)
        return t, [self.curvature * (t - operands[0]), self.curvature * rises]


class Tail(Replacement):
    """The sum of the k largest entries of v is k t + sum(p), with p >= v - t and p >= 0."""

    def __init__(self, node: Node, vector: Node, count: int, curvature: int) -> None:
        super().__init__(node, (vector,), curvature)
        self._count, self.variables = count, 1 + vector.size
        self.lower = np.repeat([-np.inf, 0.0], [1, vector.size])

    def start(self, centred: bool, *operands: Array) -> Array:
        v = self.curvature * operands[0]
        t = jnp.sort(v)[-self._count]
        return jnp.append(t, jnp.maximum(v - t, 0.0) + centred * _margin(v - t))

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        t, p = extra[0], extra[1:]
        total = self._count * t + p.sum()
        return self._shaped(self.curvature * total), [p + t - self.curvature * operands[0]]

    def loose(self, extra: Array, pinned: Array) -> Array:
        """t may lie anywhere between the last entry that counts and the next."""
        return (np.arange(self.variables) == 0) & ((~pinned[1:]).sum() == self._count)


class Table(Envelope):
    """A convex table is the largest of the lines through its neighbouring points."""

    rising = False

    def __init__(self, node: Node, curvature: int, ends: tuple[bool, bool]) -> None:
        """`ends` says whether the level pieces before and after the table count too."""
        super().__init__(node, node.inputs, curvature)
        self._ends = ends

    def lines(self, xp: Any, points: Array, values: Array) -> tuple[Array, Array, Array]:
        """For each line its slope, and the two coordinates of a point on it."""
        points, values = xp.asarray(points, float), xp.asarray(values, float)
        slopes = xp.concatenate([xp.zeros(1), xp.diff(values) / xp.diff(points), xp.zeros(1)])
        first = lambda each: xp.concatenate([each[:1], each])
        used = slice(0 if self._ends[0] else 1, None if self._ends[1] else -1)
        return slopes[used], first(points)[used], first(values)[used]

    def pieces(self, *operands: Array) -> Array:
        along = (-1,) + (1,) * len(self.node.shape)
        slopes, points, values = (each.reshape(along) for each in self.lines(jnp, *operands[1:]))
        return values + slopes * (operands[0] - points)


class Norm(Replacement):
    """sqrt(s) is the least value of (t + s / t) / 2 over t >= 0, which is convex for squares s.

    In a row that is not active, nothing would hold such a t. There the norm is t, with t >= s / t.

    Its slopes are r / t, and where the norm is 0 they magnify the round-off in r. So an affine r
    gets variables of its own, which are precise however small. A nonlinear r does not: rows that
    are met only at the end would lead a fit to other local minima.
    """

    rising, equalities, has_smooth_square = False, True, True
    _in_rows = False

    def __init__(self, node: Node, bases: list[Node], plain: Collection[Node]) -> None:
        """The `plain` nodes are variables already."""
        super().__init__(node, tuple(dict.fromkeys(bases)), 1)
        self._copied = [each not in plain and is_affine(each) for each in self.operands]
        self._sizes = [each.size for each in compress(self.operands, self._copied)]
        self.variables += sum(self._sizes)
        self.lower = np.repeat([0.0, -np.inf], [node.size, sum(self._sizes)])

    def squares(self, *operands: Array) -> Array:
        if self.node.operation == "hypot":
            values = dict(zip(self.operands, operands, strict=True))
            return sum(values[each] ** 2 for each in self.node.inputs)
        total = self.node.inputs[0]
        return evaluate([total], dict(zip(self.operands, operands, strict=True)))[total]

    def root(self, *operands: Array) -> Array:
        """The norm itself, with a derivative of 0 at 0 in place of NaN."""
        s = self.squares(*operands)
        return jnp.where(s == 0, 0.0, jnp.sqrt(jnp.where(s == 0, 1.0, s)))

    def start(self, centred: bool, *operands: Array) -> Array:
        norms = self.root(*operands).ravel()
        copies = [each.ravel() for each in compress(operands, self._copied)]
        return jnp.concatenate([norms + centred * jnp.maximum(norms.mean(), 1.0), *copies])

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        t, *copies = jnp.split(extra, np.cumsum([self.node.size, *self._sizes])[:-1])
        t, unused = self._shaped(t), iter(copies)
        pairs = zip(operands, self._copied, strict=True)
        bases = [next(unused).reshape(r.shape) if copied else r for r, copied in pairs]
        ties = [
            a - r.ravel() for a, r in zip(copies, compress(operands, self._copied), strict=True)
        ]
        ratio = self.squares(*bases) / t
        return (t, [(t - ratio) / 2, *ties]) if self._in_rows else ((t + ratio) / 2, ties)

    def serve_rows(self) -> None:
        self._in_rows, self.equalities = True, np.isinf(self.lower)


class SquaredNorm(Replacement):
    """The square undoes the root, whose slope at 0 is infinite."""

    rising = False

    def __init__(self, node: Node, norm: Norm) -> None:
        super().__init__(node, norm.operands, 0)
        self.variables, self._norm = 0, norm

    def start(self, centred: bool, *operands: Array) -> Array:
        return jnp.zeros(0)

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        return self._norm.squares(*operands), []


class LongSum(Replacement):
    """A sum is s, with s equal to it. What follows then depends on one variable."""

    equalities = True

    def __init__(self, node: Node, total: Callable[..., Array]) -> None:
        super().__init__(node, node.inputs, 0)
        self._total = total

    def start(self, centred: bool, *operands: Array) -> Array:
        return self._total(*operands)

    def apply(self, extra: Array, *operands: Array) -> tuple[Array, list[Array]]:
        s = self._shaped(extra)
        return s, [s - self._total(*operands)]
