"""Bounds on a vector, and all that is known of the distances to them."""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar

_CLEARANCE = 2 * float(np.finfo(np.float64).eps)
_SMALLEST_DISTANCE = 1e-100


class Box(NamedTuple):
    """Only this class knows how an array with an entry for each bound is laid out.

    Such an array has two rows: the lower bounds' entries, then the upper ones'. Distances
    are measured in each variable's unit, and their multipliers go with that.
    """

    lower: Array
    upper: Array
    """The outermost points that are still strictly inside."""
    free: Array
    unit: Array
    metric: Array
    """1 / unit^2."""
    side: Array
    """+1 for a lower bound, -1 for an upper one, 0 for none."""
    offset: Array
    """The distance from the origin to each bound."""
    present: Array
    count: Scalar
    lone: Array
    """1 at a bound that is its variable's only one."""
    weight: Array | None
    """Of each variable's terms in the barrier, if not 1. Its multipliers are per unit of weight."""

    @property
    def width(self) -> Array:
        return (self.upper - self.lower) / self.unit

    def distance(self, v: Array) -> Array:
        """To each bound, and 1 where there is none."""
        return (self.side * v + self.offset) / self.unit

    def along(self, step: Array) -> Array:
        """How much a step adds to each distance."""
        return self.side * (step / self.unit)

    def weighted(self, values: Array) -> Array:
        return values if self.weight is None else values * self.weight

    def gradient(self, slopes: Array) -> Array:
        """Of a sum of functions of the distances, from their slopes."""
        signed = self.side * slopes
        return self.weighted(signed[0] + signed[1]) / self.unit

    def diagonal(self, curvatures: Array) -> Array:
        """Of that sum's Hessian."""
        return self.weighted(curvatures[0] + curvatures[1]) * self.metric

    def net(self, z: Array) -> Array:
        """One multiplier for each variable, positive at an upper bound."""
        return self.weighted(z[1] - z[0]) / self.unit

    def split(self, net: Array) -> Array:
        """What each bound would take of a net multiplier; negative if it points at the other."""
        own = net if self.weight is None else net / self.weight
        return -self.side * (own * self.unit)

    def held(self, engine: Engine, v: Array, room: Array | None = None) -> Array:
        """The nearest point that is strictly inside, or that leaves this room to each bound."""
        lower, upper = self.lower, self.upper
        if room is not None:
            lower, upper = lower + room[0] * self.unit, upper - room[1] * self.unit
        return engine.xp.minimum(engine.xp.maximum(v, lower), upper)

    def limits(self, engine: Engine) -> tuple[Array, Array]:
        """The bounds themselves."""
        lower = engine.xp.where(self.present[0] > 0, -self.offset[0], self.lower)
        return lower, engine.xp.where(self.present[1] > 0, self.offset[1], self.upper)


def make_box(
    engine: Engine, lower: Array, upper: Array, unit: Array, weight: Array | None = None
) -> Box:
    xp = engine.xp
    limits = xp.stack([lower, upper])
    # A range of a few units in the last place has no inside to speak of.
    clearance = xp.where(xp.isfinite(limits), _CLEARANCE * abs(limits) + _SMALLEST_DISTANCE, 0.0)
    inner_lower, inner_upper = lower + clearance[0], upper - clearance[1]
    free = inner_lower < inner_upper
    present = xp.isfinite(limits) & free
    side = present * np.array([[1.0], [-1.0]])
    return Box(
        lower=xp.where(free, inner_lower, lower),
        upper=xp.where(free, inner_upper, lower),
        free=free,
        unit=unit,
        metric=1 / (unit * unit),
        side=side,
        offset=xp.where(present, -side * limits, unit),
        present=abs(side),
        count=engine.total(abs(side) if weight is None else abs(side) * weight),
        lone=side * (side[0] + side[1]),
        weight=weight,
    )
