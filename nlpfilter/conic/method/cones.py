"""The algebra of a product of second-order cones {(head, tail): |tail| <= head}.

A half-line is a cone without a tail. A vector holds all the heads, and then all the tails.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.linalg.sparse.products import IN_BOUNDS, add_at, take


class Scaling(NamedTuple):
    """Nesterov and Todd's W, which takes z and s to one point: W z = middle = s / W."""

    eta: Array
    """For each cone, the factor on a rotation of Minkowski's space."""
    w: Array
    """Where that rotation takes the cone's axis."""
    middle: Array
    radius: Array
    """Of the middle."""


class Cones:
    def __init__(self, engine: Engine, count: int, owners: Array) -> None:
        """`owners` gives the cone of each entry of the tails."""
        self._engine, self._xp, self.count, self._owners = engine, engine.xp, count, owners

    def split(self, v: Array) -> tuple[Array, Array]:
        return v[: self.count], v[self.count :]

    def join(self, heads: Array, tails: Array) -> Array:
        return self._xp.concatenate([heads, tails])

    def sums(self, tails: Array) -> Array:
        return add_at(self._xp.zeros(self.count), self._owners, tails)

    def to_tails(self, numbers: Array) -> Array:
        """Each cone's number, for every entry of its tail."""
        return take(numbers, self._owners)

    def spread(self, numbers: Array) -> Array:
        return self.join(numbers, self.to_tails(numbers))

    def largest(self, v: Array) -> Array:
        """Each cone's largest entry."""
        heads, tails = self.split(v)
        if self._engine.traced:
            return heads.at[self._owners].max(tails, **IN_BOUNDS)
        np.maximum.at(heads := heads.copy(), self._owners, tails)
        return heads

    def norms(self, tails: Array) -> Array:
        return self._xp.sqrt(self.sums(tails * tails))

    def depth(self, v: Array) -> Array:
        """How far inside each cone the vector is; negative outside."""
        heads, tails = self.split(v)
        return heads - self.norms(tails)

    def shifted(self, v: Array, amount: Scalar) -> Array:
        """Moved along the axes."""
        heads, tails = self.split(v)
        return self.join(heads + amount, tails)

    def product(self, u: Array, v: Array) -> Array:
        """Jordan's product u o v. Its heads are the inner products."""
        (u0, u1), (v0, v1) = self.split(u), self.split(v)
        tails = self.to_tails(u0) * v1 + self.to_tails(v0) * u1
        return self.join(u0 * v0 + self.sums(u1 * v1), tails)

    def over_middle(self, scaling: Scaling, v: Array) -> Array:
        """The u with middle o u = v."""
        (m0, m1), (v0, v1) = self.split(scaling.middle), self.split(v)
        heads = (m0 * v0 - self.sums(m1 * v1)) / (scaling.radius * scaling.radius)
        return self.join(heads, (v1 - self.to_tails(heads) * m1) / self.to_tails(m0))

    def scaling(self, s: Array, z: Array) -> Scaling:
        sqrt, to_tails = self._xp.sqrt, self.to_tails
        s_radius, z_radius = self._radius(s), self._radius(z)
        s0, s1 = self.split(s / self.spread(s_radius))
        z0, z1 = self.split(z / self.spread(z_radius))
        gamma = sqrt(0.5 * (1 + s0 * z0 + self.sums(s1 * z1)))
        w1 = (s1 - z1) / to_tails(2 * gamma)
        radius = sqrt(s_radius * z_radius)
        share = radius / (s0 + z0 + 2 * gamma)
        m1 = to_tails(share * (gamma + z0)) * s1 + to_tails(share * (gamma + s0)) * z1
        w = self.join(sqrt(1 + self.sums(w1 * w1)), w1)
        return Scaling(radius / z_radius, w, self.join(radius * gamma, m1), radius)

    def scaled(self, scaling: Scaling, v: Array) -> Array:
        """W v."""
        (w0, w1), (v0, v1) = self.split(scaling.w), self.split(v)
        along = self.sums(w1 * v1)
        tails = v1 + self.to_tails(v0 + along / (1 + w0)) * w1
        return self.spread(scaling.eta) * self.join(w0 * v0 + along, tails)

    def scaled_twice(self, scaling: Scaling, v: Array) -> Array:
        """W W v."""
        (w0, w1), (v0, v1) = self.split(scaling.w), self.split(v)
        along = 2 * (w0 * v0 + self.sums(w1 * v1))
        reflected = self.join(along * w0 - v0, self.to_tails(along) * w1 + v1)
        return self.spread(scaling.eta * scaling.eta) * reflected

    def along_w(self, scaling: Scaling, v: Array, share: float) -> Array:
        """The multiple of w that is nearest v, but moves s by at most this share of its depth."""
        (w0, w1), (v0, v1) = self.split(scaling.w), self.split(v)
        most = self._xp.where(w0 > 1, share * scaling.eta * scaling.radius, 0.0)
        return self._xp.clip((w0 * v0 + self.sums(w1 * v1)) / (2 * w0 * w0 - 1), -most, most)

    def expansion(self, scaling: Scaling) -> tuple[Array, Array, Array]:
        """D, u and the tails of v in W W = D + uu' - vv', with D - vv' positive definite."""
        xp, eta, (w0, w1) = self._xp, scaling.eta, self.split(scaling.w)
        corner = 2 * w0 * w0 - 1
        d0 = 0.5 / corner
        u0 = xp.sqrt(corner - d0)
        u = self.join(eta * u0, self.to_tails(2 * eta * w0 / u0) * w1)
        v1 = self.to_tails(eta * xp.sqrt(2 + 2 * d0) / u0) * w1
        return self.join(eta * eta * d0, self.to_tails(eta * eta)), u, v1

    def approach(self, scaling: Scaling, step: Array) -> Scalar:
        """One over the multiple of the step that takes the middle to the boundary; or zero."""
        (m0, m1), (d0, d1) = self.split(scaling.middle), self.split(step)
        # Rotate the middle onto the axis, and the step with it.
        heads = (m0 * d0 - self.sums(m1 * d1)) / scaling.radius
        tails = d1 - self.to_tails((heads + d0) / (m0 + scaling.radius)) * m1
        return self._engine.largest((self.norms(tails) - heads) / scaling.radius)

    def centred_pair(self, difference: Array, mu: Scalar) -> tuple[Array, Array]:
        """The s and z inside the cones with this s - z, and with s o z = mu on every axis."""
        xp, (heads, tails) = self._xp, self.split(difference)
        norms = self.norms(tails)
        directions = tails / self.to_tails(xp.where(norms > 0, norms, 1.0))

        def positive_part(value: Array) -> Array:
            larger = 0.5 * (abs(value) + xp.sqrt(value * value + 4 * mu))
            return xp.where(value > 0, larger, mu / larger)

        def rebuilt(high: Array, low: Array) -> Array:
            return 0.5 * self.join(high + low, self.to_tails(high - low) * directions)

        high, low = positive_part(heads + norms), positive_part(heads - norms)
        return rebuilt(high, low), rebuilt(mu / high, mu / low)

    def _radius(self, v: Array) -> Array:
        """The root of head^2 - |tail|^2, which is NaN outside."""
        heads, tails = self.split(v)
        norms = self.norms(tails)
        return self._xp.sqrt(heads - norms) * self._xp.sqrt(heads + norms)
