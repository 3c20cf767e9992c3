"""An increasing map T for each term, and an M for which exp(G) ≤ M φ(T) T′ on the whole line.

Any increasing T gives a valid bound, and the quantile map of exp(G) gives the best. This one is
cheap to evaluate. On piece k, from the knot v_k, it is the parabola

    T = τ_k + a_k δ + b_k δ²,    δ = v - v_k,

and at the distance Δ beyond an outer knot it moves on by √(κ² + 2 r Δ) - κ, with κ = max(|τ|, 2).
There T² ≤ τ² + 2 r Δ and log T′ ≥ log(r / κ) - r Δ / κ², so φ(T) T′ falls no faster than an
exponential of rate r (1 + 1 / κ²). `_excess` bounds G - log(φ(T) T′) on every segment, and log M is
its maximum. Here G has δ |v| added, for the doubt δ of `fit`. That is convex, so it too is under
its chord on each segment.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.envelopes.transport.hulls import Hull, Lines, Resolution
from jaxmc.gaussian.factor import LOG_ROOT_TAU
from jaxmc.xla.fusion import barrier

# T′ changes by at most this log factor across a piece.
_MOST_BEND = 2.5
# A piece gets at least this share of the mass that its quantiles promise, so that T stays finite.
_LEAST_SHARE = 0.02
# A tail falls by at most this many nats over the width of the piece beside it.
_STEEPEST = 30


def _least(v: Array, knot: Array) -> Array:
    """One instruction on a CPU, where `jnp.minimum` takes five to pass on a NaN."""
    return jnp.where(v < knot, v, knot)


class Maps(NamedTuple):
    knots: Array  # [pieces + 1, n], v_k
    slopes: Array  # [pieces, n], a_k
    bends: Array  # [pieces, n], b_k
    first: Array  # [n], τ_0
    kappas: Array  # [2, n], left and right
    rates: Array  # [2, n], r

    def __call__(self, v: Array, rolled: bool = False) -> tuple[Array, Array]:
        """T and T′ at `[n]` points. A sum over the pieces vectorises, where a search would not.

        As a `rolled` loop it runs slower and compiles sooner.
        """
        left, right = v < self.knots[0], v >= self.knots[-1]
        beyond = jnp.where(left, self.knots[0] - v, v - _least(v, self.knots[-1]))
        kappa, rate = (jnp.where(left, pair[0], pair[1]) for pair in (self.kappas, self.rates))
        root = jnp.sqrt(kappa**2 + 2 * rate * beyond)
        value, in_tail = self.first + jnp.where(left, kappa - root, root - kappa), rate / root

        def add_piece(k: Any, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            start, stop, bend = self.knots[k], self.knots[k + 1], self.bends[k]
            delta = _least(v, stop) - _least(v, start)
            mean_slope = self.slopes[k] + bend * delta
            slope = jnp.where(v < start, sums[1], mean_slope + bend * delta)
            return sums[0] + delta * mean_slope, slope

        sums = value, in_tail
        if rolled:
            sums = lax.fori_loop(0, len(self.slopes), add_piece, sums)
        else:
            for k in range(len(self.slopes)):
                sums = add_piece(k, sums)
        return sums[0], jnp.where(right, in_tail, sums[1])


def _quantiles(masses: Array) -> Array:
    """τ at the knots, from the `[pieces + 2, n]` masses of the tails and pieces."""
    count = len(masses)
    sums = np.tril(np.ones((count - 1, count), masses.dtype))
    below, above = (jnp.matmul(side, masses, precision="highest") for side in (sums, 1 - sums))
    return math.sqrt(2) * lax.erf_inv((below - above) / (below + above))


def _excess(
    maps: Maps, tau: Array, bulk: tuple[Array, Array], tails: tuple, distances: tuple
) -> Array:
    """`[pieces + 2, n]`, a bound on G - log(φ(T) T′) in each tail and piece, from the left.

    On a segment, G is under a line and -log T′ is convex. So the sum peaks at an end, unless T² / 2
    bends down, which it does by at most -T T″.
    """
    segments, dtype = bulk[0].shape[1], tau.dtype
    widths = jnp.diff(maps.knots, axis=0)[:, None]
    delta = widths * np.linspace(0, 1, segments + 1, dtype=dtype)[None, :, None]
    a, b = maps.slopes[:, None], maps.bends[:, None]
    value, slope = tau[:-1, None] + delta * (a + b * delta), a + 2 * b * delta
    cost = value**2 / 2 - jnp.log(slope)
    bend = slope**2 + 2 * b * value
    # T′² + T T″ is a parabola in δ with the leading term 6 b² δ², which bounds its own sag.
    step = widths / segments
    least_bend = jnp.minimum(bend[:, :-1], bend[:, 1:]) - 1.5 * (b * step) ** 2
    sag = jnp.maximum(-least_bend, 0) * step**2 / 8
    pieces = (jnp.maximum(bulk[0] + cost[:, :-1], bulk[1] + cost[:, 1:]) + sag).max(1)

    outer = jnp.stack([tau[0], tau[-1]])
    decay = (maps.rates * (1 + maps.kappas**-2))[:, None]
    highest = jnp.maximum(*(h + decay * d for h, d in zip(tails, distances, strict=True))).max(1)
    ends = highest + outer**2 / 2 - jnp.log(maps.rates / maps.kappas)
    return jnp.concatenate([ends[:1], pieces, ends[1:]]) + LOG_ROOT_TAU


def _decay(heights: tuple, distances: tuple, steepest: Array) -> Array:
    """`[2, n]`, the rate of an exponential that starts a little above a tail and stays over it.

    Starting `lift` nats above the peak, it has the mass exp(lift) / rate. A lift near 0 is best for
    a normal tail, and a lift of 1 for a tail that is flat up to a wall, so both are tried.
    """
    lifts = np.array([0.02, 1.0], steepest.dtype)[:, None, None]
    start = jnp.maximum(*heights).max(1)[None] + lifts
    pairs = zip(heights, distances, strict=True)
    chords = jnp.minimum(*((start[:, :, None] - h[None]) / d[None] for h, d in pairs))
    rates = jnp.minimum(jnp.where(jnp.isnan(chords), jnp.inf, chords).min(2), steepest[None])
    return 0.999 * jnp.where(rates[1] > math.e * rates[0], rates[1], rates[0])


def build(
    hull: Hull, leverages: Array, doubts: Array, resolution: Resolution
) -> tuple[Maps, Array]:
    """The maps, and each term's c log M, which is inf if its hull has no finite mass."""
    knots, dtype = hull.knots, leverages.dtype
    shift = hull.bulk.above.max((0, 1))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)

    def sharpen(lines: Lines) -> tuple[Array, Array]:
        level, c, doubt = (own[None, None] for own in (shift, leverages, doubts))
        heights = ((lines.top(v) - level) / c + doubt * jnp.abs(v) for v in lines[:2])
        start, stop = (jnp.where(h < jnp.inf, h, jnp.inf) for h in heights)
        return start, stop

    bulk, tails = barrier((sharpen(hull.bulk), sharpen(hull.tails)))
    distances = tuple(jnp.abs(v - hull.tails.start[:, :1]) for v in hull.tails[:2])
    widths = jnp.diff(knots, axis=0)
    decay = _decay(tails, distances, _STEEPEST / jnp.stack([widths[0], widths[-1]]))
    rises = jnp.nan_to_num(bulk[1][:, -1] - bulk[0][:, 0], posinf=0, neginf=0)
    promised = np.diff(np.r_[0, resolution.levels, 1]).astype(dtype)[:, None]

    def improve(_: Array, state: tuple) -> tuple:
        """Each piece gets the mass that its excess in the pass before called for."""
        masses, _, _ = state
        tau = barrier(_quantiles(masses))
        # φ(T) T′ rises across each piece as exp(G) does.
        bend = jnp.clip(rises + jnp.diff(tau**2, axis=0) / 2, -_MOST_BEND, _MOST_BEND)
        mean_slopes, tilt = jnp.diff(tau, axis=0) / widths, jnp.tanh(bend / 2)
        kappas = jnp.maximum(jnp.stack([-tau[0], tau[-1]]), 2)
        maps = Maps(
            knots,
            mean_slopes * (1 - tilt),
            mean_slopes * tilt / widths,
            tau[0],
            kappas,
            decay / (1 + kappas**-2),
        )
        maps = barrier(maps)
        excess = barrier(_excess(maps, tau, bulk, tails, distances))
        log_mass = jnp.where(jnp.isnan(excess).any(0), jnp.inf, excess.max(0))
        wanted = jnp.nan_to_num(masses * jnp.exp(excess - log_mass[None]), nan=1.0)
        wanted = jnp.maximum(wanted / wanted.sum(0, keepdims=True), _LEAST_SHARE * promised)
        return wanted, maps, log_mass

    pair = jnp.ones_like(decay)
    blank = Maps(knots, widths, widths, shift, pair, pair)
    first = jnp.broadcast_to(promised, (len(promised), len(shift))), blank, shift
    _, maps, log_mass = lax.fori_loop(0, resolution.passes, improve, first)
    # A tail that still rises at the edge of the floats has no finite mass, however it is capped.
    last = Lines(*(field[:, -1] for field in hull.tails))
    outwards = last.slope * jnp.sign(last.stop - last.start) + (leverages * doubts)[None]
    falls = (last.above == -jnp.inf) | (outwards < 0)
    falls |= tails[1][:, -1] < -distances[1][:, -1]  # A slope that overflowed leaves a flat line.
    return maps, jnp.where(falls.all(0), leverages * log_mass + shift, jnp.inf)
