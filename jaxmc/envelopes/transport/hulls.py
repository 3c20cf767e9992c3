"""Lines above and below each term, on segments that cover the whole line.

They come from the derived bounds, so nothing here assumes that a term is concave. In deviations v
from the centre, the *bulk* is cut at knots near the quantiles of exp(G), and each *piece* between
two knots is cut again into equal segments. Beyond the outer knots the segments grow geometrically,
and the last reaches 2⁶⁰ deviations. All heights are of g(t + s v) - λ s v, which is c times G.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import bounds
from jaxmc.envelopes.transport import guess, terms
from jaxmc.envelopes.transport.fit import Fit, arguments
from jaxmc.envelopes.transport.terms import Shapes
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import barrier

# The last segment of a tail ends at the edge of the floats, in widths of the outermost piece.
_EDGE = 2.0**60
# The bulk is sought within this many deviations, and ends where G is this far below its peak.
_WIDEST, _DEPTH = 12.0, 10.0
_HALVINGS = 8
# A piece of width w loses about w³ of its mass, so the knots have the density φ^(1/4): that of a
# normal with this deviation.
_SPREAD = 2.0
# A tail's first tangent touches at this share of its segment.
_FIRST_TOUCH = 0.1
_PAST_KINK = 1.001
# The k-th spare cut leaves this share, to the power k², of the way to a wall.
_TO_WALL = 0.03


class Resolution(NamedTuple):
    pieces: int
    segments: int  # in each piece
    reach: float  # the outer knots are the quantiles of this many normal deviations
    passes: int  # that even out the pieces of a map
    tail_ends: tuple[float, ...] = (1, 4, 20, 300, 1e5)  # of its other segments, in those widths

    @property
    def levels(self) -> np.ndarray:
        """The probability below each knot."""
        cdf = np.vectorize(NormalDist().cdf)
        wide = NormalDist(0, _SPREAD)
        spaced = np.linspace(wide.cdf(-self.reach), wide.cdf(self.reach), self.pieces + 1)
        return cdf(np.vectorize(wide.inv_cdf)(spaced))


class Lines(NamedTuple):
    """On a segment the height is in `slope · (v - anchor) + [below, above]`. `[..., n]` each."""

    start: Array  # the end that is nearer to the bulk, or in the bulk the lower end
    stop: Array
    anchor: Array
    slope: Array
    below: Array
    above: Array
    upper: Array  # a flat bound on g itself

    def top(self, v: Array) -> Array:
        rise = jnp.where(self.slope == 0, 0, self.slope * (v - self.anchor))
        return jnp.where(self.above == -jnp.inf, -jnp.inf, self.above + rise)


class Hull(NamedTuple):
    knots: Array  # [pieces + 1, n]
    bulk: Lines  # [pieces, segments, n]
    tails: Lines  # [2, tail segments, n], left and right
    local_tails: Lines  # the same segments, each with its own lines, which are tight below too


def _knots(ridges: RidgeSum, shapes: Shapes, fit: Fit, t: Array, resolution: Resolution) -> Array:
    """A cliff in G is found by bisection, as a grid would put knots beyond it."""
    dtype, count = t.dtype, 2 * resolution.pieces + 1
    coarse = guess.grid(shapes, fit, t, 9)
    heights = guess.sharpened(ridges, fit, t, coarse)
    peak = jnp.where(heights >= heights.max(0)[None], coarse, -jnp.inf).max(0)
    peak = jnp.where(jnp.isfinite(peak), peak, 0)[None]

    def is_inside(v: Array) -> Array:
        found = guess.sharpened(ridges, fit, t, jnp.concatenate([peak, v]))
        return found[1:] > found[:1] - _DEPTH

    widest = jnp.broadcast_to(jnp.array([[-_WIDEST], [_WIDEST]], dtype), (2, len(t)))
    (low, high), _ = terms.bisect(
        is_inside, jnp.concatenate([peak, peak]), widest, _HALVINGS + 4 * terms.has_walls(ridges)
    )
    step = (high - low) / (count - 1)
    v = low[None] + step[None] * np.arange(count, dtype=dtype)[:, None]
    density = jnp.nan_to_num(jnp.exp(guess.sharpened(ridges, fit, t, v))) + 1e-6
    # The share of the mass below each point and in each interval, by the trapezoid rule.
    sums = np.tril(np.ones((count, count)), -1)
    sums = (sums + np.roll(sums, 1, 1)) / 2
    below = jnp.matmul(sums.astype(dtype), density, precision="highest")
    below /= below[-1:]
    levels = jnp.asarray(resolution.levels, dtype)[:, None, None]
    passed = jnp.clip(
        (levels - below[None, :-1]) / jnp.maximum(jnp.diff(below, axis=0), 1e-20)[None], 0, 1
    )
    # Knots must be distinct floats in t.
    least = jnp.maximum(1e-4, 16 * jnp.finfo(dtype).eps * jnp.abs(t) / fit.deviations)
    apart = least[None] * np.arange(resolution.pieces + 1, dtype=dtype)[:, None]
    return low[None] + step[None] * passed.sum(1) + apart


def enclose(
    ridges: RidgeSum, start: Array, stop: Array, anchor: Array, shares: Array
) -> bounds.Enclosure:
    """Bounds on g between `[segments, n]` arguments, with a slope in t.

    Each anchor lies `shares`, `[segments]`, of the way from its start to its stop.
    """

    def on_segment(start: Array, stop: Array, anchor: Array, share: Array) -> bounds.Enclosure:
        # The offset is the share of the segment, so that it is the same for all terms.
        width = stop - start
        ends = jnp.minimum(start, stop), jnp.maximum(start, stop)
        x = bounds.Enclosure(*ends, width[None], anchor, anchor, anchor)
        found = bounds.propagate(ridges.terms, x, (-share[None], 1 - share[None]))
        slope = jnp.where(width != 0, found.slope[0] / width, 0)
        return bounds.Enclosure(found.lower, found.upper, slope, found.below, found.above)

    return jax.vmap(on_segment)(start, stop, anchor, shares)


def build(
    ridges: RidgeSum,
    shapes: Shapes,
    fit: Fit,
    resolution: Resolution,
    lines_of: Callable | None = None,
) -> Hull:
    t, s = arguments(ridges, fit.centre), fit.deviations
    knots, dtype, (count,) = barrier(_knots(ridges, shapes, fit, t, resolution)), t.dtype, t.shape
    cuts = np.linspace(0, 1, resolution.segments + 1, dtype=dtype)[None, :, None]
    bulk = t[None, None] + s[None, None] * (knots[:-1, None] * (1 - cuts) + knots[1:, None] * cuts)

    tail_ends = np.array([0, *resolution.tail_ends, _EDGE], dtype)
    outer = jnp.stack([knots[0], knots[-1]])[:, None]
    width = jnp.stack([knots[0] - knots[1], knots[-1] - knots[-2]])[:, None]
    distances: Array | np.ndarray = tail_ends[None, :, None]
    if terms.has_kinks(ridges):
        # A tangent runs on past a kink to the end of its segment, so one more ends just beyond it.
        kink = _PAST_KINK * (((ridges.landmarks() - t) / s)[None, None] - outer) / width
        kink = jnp.where((tail_ends[2] < kink) & (kink < _EDGE / 2), kink, 2 * tail_ends[2])
        between = jnp.clip(kink, distances[:, :-1], distances[:, 1:])
        distances = jnp.pad(between, ((0, 0), (1, 1), (0, 0)), constant_values=(0, _EDGE))
    tails = t[None, None] + s[None, None] * (outer + width * distances)
    if terms.has_walls(ridges):
        # A segment that straddles a wall counts in full, so one is cut at the wall.
        walls = jnp.stack([shapes.low, shapes.high])[:, None]
        beyond = (tails - walls) * width > 0
        # The cuts beyond it move inside, and close in on it, since a bound may blow up there.
        gaps = jnp.where(beyond, jnp.inf, jnp.abs(tails - walls)).min(1, keepdims=True)
        moved = beyond[:, 1:-1] & ~beyond[:, :1]
        ranks = moved.astype(dtype).cumsum(1)
        shares = jnp.where(ranks == ranks[:, -1:], 0, _TO_WALL ** (ranks**2))
        near = walls - jnp.sign(width) * gaps * shares
        tails = jnp.concatenate(
            [tails[:, :1], jnp.where(moved, near, tails[:, 1:-1]), tails[:, -1:]], 1
        )

    # Far out a term may overflow and have no tangent, so each tail also has the one at its knot.
    starts = jnp.concatenate([tails[:, :-1], tails[:, :1]], 1)
    stops = jnp.concatenate([tails[:, 1:], tails[:, -1:]], 1)
    in_bulk = resolution.pieces * resolution.segments
    start = jnp.concatenate([bulk[:, :-1].reshape(in_bulk, count), starts.reshape(-1, count)])
    stop = jnp.concatenate([bulk[:, 1:].reshape(in_bulk, count), stops.reshape(-1, count)])
    shares = np.r_[
        np.full(in_bulk, 0.5), np.tile(np.r_[_FIRST_TOUCH, np.zeros(tails.shape[1] - 1)], 2)
    ].astype(dtype)
    anchor = start + jnp.where(shares[:, None] > 0, shares[:, None] * (stop - start), 0)
    start, stop, anchor = barrier((start, stop, anchor))
    segments = start, stop, anchor, jnp.asarray(shares)
    g = barrier(lines_of(fit, *segments) if lines_of else enclose(ridges, *segments))

    t, s, tilts = t[None], s[None], fit.tilts[None]
    # A slope within rounding of the tilt is that of a term that has become linear.
    slope = jnp.where(
        jnp.abs(g.slope - tilts) <= 2 * jnp.finfo(dtype).eps * jnp.abs(tilts), 0, g.slope - tilts
    )
    below, above = g.below - tilts * (anchor - t), g.above - tilts * (anchor - t)
    if ridges.structure.own_terms:
        low, high = jnp.minimum(start, stop), jnp.maximum(start, stop)
        above = jnp.where((high <= ridges.low[None]) | (low >= ridges.high[None]), -jnp.inf, above)
        below = jnp.where((low < ridges.low[None]) | (high > ridges.high[None]), -jnp.inf, below)
    above = jnp.where(g.upper == -jnp.inf, -jnp.inf, above)
    start, stop, anchor = ((x - t) / s for x in (start, stop, anchor))
    lines = barrier(Lines(start, stop, anchor, slope * s, below, above, g.upper))

    inner = jax.tree.map(lambda a: a[:in_bulk].reshape(resolution.pieces, -1, count), lines)
    both = jax.tree.map(lambda a: a[in_bulk:].reshape(2, -1, count), lines)
    own, whole = (
        jax.tree.map(lambda a, at=at: a[:, at], both) for at in (slice(-1), slice(-1, None))
    )
    # The line of the whole tail serves where it is lower at both ends, or where the segment's own
    # line is NaN or ends above both its own start and that line.
    lower = (whole.top(own.start) <= own.top(own.start)) & (
        whole.top(own.stop) <= own.top(own.stop)
    )
    use = lower | ~(own.top(own.stop) <= jnp.maximum(whole.top(own.stop), own.top(own.start)))
    shared = whole._replace(start=own.start, stop=own.stop, upper=own.upper)
    use = barrier(use)
    chosen = barrier(jax.tree.map(lambda a, b: jnp.where(use, a, b), shared, own))
    return Hull(knots, inner, chosen, own)


def supremum(hull: Hull, tilts: Array) -> Array:
    """`[n]`, the most that each tilted term reaches."""

    def of(lines: Lines) -> Array:
        top = jnp.maximum(lines.top(lines.start), lines.top(lines.stop))
        top = jnp.where(tilts[None, None] == 0, jnp.fmin(top, lines.upper), top)
        return jnp.where(top < jnp.inf, top, jnp.inf).max((0, 1))

    return jnp.maximum(of(hull.bulk), of(hull.tails))
