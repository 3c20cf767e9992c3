"""A log envelope that is linear on a box: top + slope · (z - corner).

The corner is the box's highest. Under such a plane the coordinates are independent, and each is an
exponential that runs downhill from the corner and is truncated at the far side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.batching.stages import select


class Plane(NamedTuple):
    """The log envelope on a box. It is `top` at the box's uphill corner."""

    low: Array  # [D]
    high: Array  # [D]
    slope: Array  # [D]
    top: Array
    gap: Array  # the squeeze is this far below the envelope; inf if there is none

    @property
    def corner(self) -> Array:
        return jnp.where(self.slope > 0, self.high, self.low)

    def at(self, z: Array) -> Array:
        return jnp.where(self.top == -jnp.inf, -jnp.inf, self.top + self.fall(z))

    def fall(self, z: Array) -> Array:
        return (self.slope * (z - self.corner)).sum()

    def on(self, low: Array, high: Array) -> "Plane":
        """The same plane on a part of its box, with room for rounding."""
        part = self._replace(low=low, high=high)
        fall = self.fall(part.corner)
        size = jnp.where(fall < 0, jnp.abs(self.top) - fall, 0.0)
        slack = 4 * float(jnp.finfo(low.dtype).eps) * size
        return part._replace(top=self.top + fall + slack, gap=self.gap + 2 * slack)

    def falls(self) -> tuple[Array, Array]:
        """Along each axis, the length 1 / |slope|, and the share 1 - exp(-width / length).

        The share is how much of an untruncated exponential's mass lies in the box. Where the length
        overflows, the axis is flat: this gives its width, and a share of 0.
        """
        half = self.high / 2 - self.low / 2
        # A slope of 0 is raised to one that rounding hides, so that the same formulas serve.
        folds = jnp.clip(2 * jnp.abs(self.slope) * half, float(jnp.finfo(half.dtype).eps) / 4, 50.0)
        length = jnp.where(folds < 50, 2 * half / folds, 1 / jnp.abs(self.slope))
        flat = length == jnp.inf
        return jnp.where(flat, 2 * half, length), jnp.where(flat, 0.0, -jnp.expm1(-folds))

    def log_mass(self) -> Array:
        length, share = self.falls()
        log_volume = jnp.log(jnp.where(share > 0, length * share, length)).sum()
        return jnp.where(self.top > -jnp.inf, self.top + log_volume, -jnp.inf)

    def or_lighter(self, other: "Plane") -> "Plane":
        """This plane, unless `other` surely has less mass."""
        mass, rival = (jnp.where(jnp.isnan(p.top), jnp.inf, p.log_mass()) for p in (self, other))
        return select(rival < mass, other, self)

    def quantile(self, u: Array) -> Array:
        """The point under the plane for `[D]` uniforms."""
        return jnp.clip(descend(u, *descent(self)), self.low, self.high)

    def shell_shares(self, below: Array, above: Array) -> Array:
        """`[D]`, at most these log shares of the mass are outside `(below, above)` on each axis.

        From the corner on, the share beyond a distance Δ is at most exp(-|slope| Δ).
        """
        reaches = jnp.stack([self.low < below, self.high > above])
        nearest = jnp.stack([jnp.minimum(self.corner, below), jnp.maximum(self.corner, above)])
        return jnp.where(reaches, self.slope[None] * (nearest - self.corner[None]), -jnp.inf).max(0)


def descent(plane: Plane) -> tuple[Array, Array, Array]:
    """What `descend` needs: the uphill corner, the signed length of an e-fold, and the share."""
    length, share = plane.falls()
    return plane.corner, jnp.where(plane.slope > 0, length, -length), share


def descend(u: Array, corner: Array, length: Array, share: Array) -> Array:
    """Truncated exponentials that run downhill from the corner, from uniforms."""
    return corner + length * jnp.where(share > 0, jnp.log1p(-u * share), -u)
