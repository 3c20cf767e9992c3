"""The few general terms that are not rows: priors that are not normal, and the base's ends.

They may have kinks, walls and heavy tails. With any *tilt* λ for a term, its remainder is

    g(t₀ + t) - g(t₀) - λ t,

and the derived bounds give its highest value in each shell, where |t| ≤ s r. Their sum is the
shell's lift. For the tail they bound it on the whole line, with a tilt that leaves it bounded.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.structure.ridge_sum import RidgeSum, spans
from jaxmc.symbolic.node import Node
from jaxmc.xla.fusion import matmul

# In deviations: the first segment's width, and the growth of the next ones as far as shells go.
_FIRST, _GROWTH = 0.25, 1.25
# The rest, in units of the last radius. As in a transport envelope, they end where floats do.
_FAR = np.array([2, 8, 100, 1e4, 2.0**57])
# A concave term with a peak stays below a line of this share of its slope, whatever the rounding.
_TAIL_SHARE = 0.99


class Lifts(NamedTuple):
    above: Array  # [K + 1], the last for the tail
    below: Array  # [K], the least that the remainders add up to inside each radius
    tail_tilts: Array  # [terms]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Others:
    bases: tuple[Node, ...] = dataclasses.field(metadata={"static": True})
    ridges: RidgeSum | None  # of these terms alone; None if there are none
    directions: Array  # [terms, d]
    offsets: Array
    low: Array
    high: Array
    live: Array

    @staticmethod
    def of(ridges: RidgeSum, bases: tuple[Node, ...]) -> "Others":
        where = [spans(ridges.structure)[basis] for basis in bases]
        arrays = {
            name: jnp.concatenate([getattr(ridges, name)[span] for span in (slice(0), *where)])
            for name in ("rows", "offsets", "low", "high", "live")
        }
        own = dataclasses.replace(ridges, **arrays) if bases else None  # type: ignore[arg-type]
        return Others(bases, own, *arrays.values())

    def arguments(self, x: Array) -> Array:
        return matmul(self.directions, x) + self.offsets

    def _terms(self, t: Array) -> Array:
        if self.ridges is None:
            return t
        parts, start = [], 0
        for basis in self.bases:
            span = spans(self.ridges.structure)[basis]
            stop = start + span.stop - span.start
            parts.append(self.ridges.terms_on(basis, t[start:stop]))
            start = stop
        return jnp.where(self.live, jnp.concatenate(parts), 0)

    def values(self, t: Array) -> Array:
        return jnp.where((t <= self.low) | (t >= self.high), -jnp.inf, self._terms(t))

    def remainder(self, centre: Array, tilts: Array, x: Array) -> tuple[Array, Array]:
        """The sum of the remainders at a point, and the size of what cancels in it."""
        start, end = self.arguments(centre), self.arguments(x)
        pieces = self.values(end), -self.values(start), -tilts * (end - start)
        size = jnp.abs(pieces[0]) + jnp.abs(pieces[1]) + jnp.abs(pieces[2])
        return (pieces[0] + pieces[1] + pieces[2]).sum(), size.sum()

    def _enclose(self, start: Array, stop: Array) -> bounds.Enclosure:
        """On a segment of each term, with a slope in the share of the way from its start."""
        ends, zero = (jnp.minimum(start, stop), jnp.maximum(start, stop)), jnp.zeros(1, start.dtype)
        x = bounds.Enclosure(*ends, (stop - start)[None], start, start, start)
        found = bounds.propagate(self._terms, x, (zero, zero + 1))
        return bounds.Enclosure(found.lower, found.upper, found.slope[0], found.below, found.above)

    def lifts(self, centre: Array, factor: Array, tilts: Array, radii: np.ndarray) -> Lifts:
        if self.ridges is None:
            return Lifts(jnp.zeros(len(radii) + 1, tilts.dtype), jnp.zeros_like(radii), tilts)
        count = math.ceil(math.log(radii[-1] / _FIRST, _GROWTH)) + 1
        edges = np.r_[0, _FIRST * _GROWTH ** np.arange(count), radii[-1] * _FAR].astype(tilts.dtype)
        inner, outer = (np.r_[-part, part][:, None] for part in (edges[:-1], edges[1:]))
        t, s = self.arguments(centre), jnp.sqrt((matmul(self.directions, factor) ** 2).sum(1))
        level, (low, high) = self.values(t)[None], (self.low[None], self.high[None])
        start, far = t[None] + s[None] * inner, t[None] + s[None] * outer
        start, stop = jnp.clip(start, low, high), jnp.clip(far, low, high)
        g = jax.vmap(self._enclose)(start, stop)

        def highest(tilts: Array) -> Array:
            """`[segments, terms]`: under the sloped bound or the flat one, whichever is lower."""
            rise = tilts[None] * (stop - start)
            top = jnp.fmin(
                g.above + jnp.maximum(g.slope - rise, 0), g.upper + jnp.maximum(-rise, 0)
            )
            top -= level + tilts[None] * (start - t[None])
            return jnp.where(start == stop, 0, jnp.where(jnp.isnan(top), jnp.inf, top))

        least = g.below + jnp.minimum(g.slope - tilts[None] * (stop - start), 0)
        least -= level + tilts[None] * (start - t[None])
        least = jnp.where((stop != far) | jnp.isnan(least), -jnp.inf, least)
        inside = np.abs(inner)[None] < radii[:, None, None]
        above = jnp.where(inside, highest(tilts)[None], 0).max(1).sum(1)
        below = jnp.where(inside, least[None], 0).min(1).sum(1)

        # A tail is level, or keeps nearly all of its tilt. What it gives up is paid along the rows.
        level_lift, tilted_lift = (highest(share * tilts).max(0) for share in (0, _TAIL_SHARE))
        keeps = tilted_lift < level_lift + jnp.abs(tilts) * s * radii[-1]
        tail = jnp.maximum(jnp.where(keeps, tilted_lift, level_lift), 0).sum()
        return Lifts(jnp.append(above, tail), below, jnp.where(keeps, _TAIL_SHARE * tilts, 0))
