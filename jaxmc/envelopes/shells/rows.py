"""The rows of a regression around a centre m, in the coordinates z of x = m + L z.

Row i has the direction a_i and the length s_i = |Lᵀ a_i|, so its argument moves by t = a_i · L z,
which is at most s_i |z|. Its *remainder* D_i(t) is its term less that term's tangent at m. For a
term -c h(u + α t) with the curvature w(t) = c α² h″(u + α t), `links` shows that within a radius r

    -w(0) ψ(-H) t² / 2  ≤  D(t)  ≤  -p t² / 2,       p = w(0) ψ(H),

where H = M |α| s r. A row with several such terms adds them up. If |α| s r is beyond the link's
reach, by the factor k, then p is that of the reach over k, since D(t) / |t| falls with |t|.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.envelopes.shells.links import mean_decay
from jaxmc.envelopes.shells.reading import Part


def _curvature(part: Part, t: Array | float = 0.0) -> Array:
    """w(t)."""
    return part.weight * part.gain**2 * part.link.curvature(part.shift + part.gain * t)


def _spread(part: Part, reach: Array) -> Array:
    """H, for this reach of the link's argument."""
    return part.link.change(part.shift - reach, part.shift + reach) * reach


class Rows(NamedTuple):
    """Each array has an entry for each row. A radius is a scalar, or has one too."""

    parts: list[Part]  # their shifts are the u
    lengths: Array  # s

    @staticmethod
    def around(parts: list[Part], arguments: Array, lengths: Array) -> "Rows":
        moved = [dataclasses.replace(p, shift=p.shift + p.gain * arguments) for p in parts]
        return Rows(moved, lengths)

    def total(self, each: Callable[[Part], Array]) -> Array:
        first, *others = map(each, self.parts)
        return sum(others, first)

    def _reach(self, part: Part, radius: Array | float) -> Array:
        return jnp.abs(part.gain) * self.lengths * radius

    def least_curvature(self, radius: Array) -> Array:
        """p."""

        def each(part: Part) -> Array:
            reach = self._reach(part, radius)
            factor = jnp.maximum(reach / part.link.reach, 1)
            return _curvature(part) * mean_decay(_spread(part, reach / factor)) / factor

        return self.total(each)

    def most_curvature(self, radius: Array) -> Array:
        """w(0) ψ(-H)."""
        return self.total(lambda p: _curvature(p) * mean_decay(-_spread(p, self._reach(p, radius))))

    def remainders(self, t: Array) -> tuple[Array, Array]:
        """D(t) by subtraction, and the size of what cancels in it."""
        remainder = size = jnp.zeros_like(t)
        for part in self.parts:
            link, step = part.link, part.gain * t
            end, start = link.value(part.shift + step), link.value(part.shift)
            rise = link.slope(part.shift) * step
            remainder -= part.weight * (end - start - rise)
            size += part.weight * (jnp.abs(end) + jnp.abs(start) + jnp.abs(rise))
        return remainder, size

    def marked_gap(self, t: Array, mark: Array, radius: Array) -> tuple[Array, Array]:
        """For a mark U that is Beta(2, 2), its mean is -D(t) - p t² / 2. Also its terms' size.

        It is t² (w(U t) - w(0) exp(-H U)) / 6 U, as the Beta(1, 2) density is that one over 3 U.
        Only curvatures are subtracted, so it keeps its digits beside a term of any size.
        """
        moved = self.total(lambda p: _curvature(p, mark * t))
        least = self.total(
            lambda p: _curvature(p) * jnp.exp(-mark * _spread(p, self._reach(p, radius)))
        )
        scale = t * t / (6 * mark)
        return scale * (moved - least), scale * moved

    def ceilings(self, radius: Array) -> Array:
        """s² w(0) sinh(H) / 3, the most of `marked_gap` / |z|². Beyond a link's reach it is inf.

        Since sinh is convex and M grows, a radius that is smaller by a factor lowers it by as much.
        """

        def each(part: Part) -> Array:
            reach = self._reach(part, radius)
            ceiling = _curvature(part) * jnp.sinh(_spread(part, reach))
            return jnp.where(reach > part.link.reach, jnp.inf, ceiling)

        return self.total(each) * self.lengths**2 / 3
