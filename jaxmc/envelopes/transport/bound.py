"""The transport bound of a ridge sum, for one choice of the Gaussian rows' precisions.

With the rows scaled to -½ |Q x - y|² and e = Q m - y, the general terms and the rows have a mass of
at most

    log det L + Σ_i c_i log M_i + Σ_r (c_r log √2π - e_r² / 2) + b · m,

where c_r is a row's leverage. A term that is left out adds its supremum in place of c_i log M_i.
`fit.charge` and the rounding of the rows are added to that, and each M_i covers its term's doubt.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.envelopes import causes
from jaxmc.envelopes.ridges import NO_HULL
from jaxmc.envelopes.transport import guess, hulls, maps
from jaxmc.envelopes.transport.fit import NEGLIGIBLE, Fit, charge
from jaxmc.envelopes.transport.hulls import Hull, Lines, Resolution
from jaxmc.envelopes.transport.maps import Maps
from jaxmc.envelopes.transport.solve import System
from jaxmc.envelopes.transport.terms import Shapes
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import LOG_ROOT_TAU, Quadratic
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import matmul


class Effort(NamedTuple):
    """How much work the envelope is worth."""

    resolution: Resolution
    tolerance: float  # nats that moment matching may leave
    points: int  # for the moments
    tile: int = 0  # if proposals skip terms that are left out, how many they skip at once

    @staticmethod
    def of(size: int, draws: float) -> "Effort":
        """A hull of k segments loses about 4 d / k² nats, and costs as much as k / 20 proposals."""
        if draws * size < 200:
            return Effort(Resolution(6, 2 if size <= 10 else 4, 2.6, 2, (1, 6, 200)), 0.3, 11)
        segments = min(16, max(4, round(math.sqrt(size))))
        if size <= 16:
            return Effort(Resolution(8, segments, 3.0, 4), 0.01, 25)
        return Effort(Resolution(12, segments, 3.5, 6), 0.01, 25)

    def in_tiles(self, tile: int) -> "Effort":
        """For so many proposals that a few more passes over the maps cost nothing beside them."""
        return self._replace(resolution=self.resolution._replace(passes=8), tile=tile)


class Bound(NamedTuple):
    fit: Fit
    maps: Maps
    leverages: Array  # [R], of the Gaussian rows
    pulls: Array  # [R], by which their tilts exceed their residuals
    log_mass: Array  # without the rows' residuals
    #: The same part of a lower bound, by Jensen's inequality under N(m, L Lᵀ), or -inf.
    log_floor: Array
    margin: Array  # the room for rounding in those two
    idle_loss: Array  # how far the terms that are left out are below their suprema at m
    doubt: Array  # the greatest of a term that is kept
    cause: Array


def _expectations(hull: Hull, leverages: Array, remainder: Array) -> Array:
    """A lower bound on Σ_i E[g_i - λ_i s_i v + c_i v² / 2], for dependent standard normals v.

    It is taken on the event A that every term is on a segment with a finite lower line, and has
    log P(A) added. If P(not A) ≤ ε and each R_i has the mean 0 on its own segments, where it is at
    most S_i, then E[R_i; A] ≥ -ε S_i. The `remainder` |ρ| adds ρ · z, whose mean on A is at least
    -|ρ| √(ε / (1 - ε)).
    """
    count = len(leverages)
    lines = Lines(
        *(
            jnp.concatenate([a.reshape(-1, count), b.reshape(-1, count)])
            for a, b in zip(hull.bulk, hull.local_tails, strict=True)
        )
    )
    ends = jnp.stack([jnp.minimum(lines.start, lines.stop), jnp.maximum(lines.start, lines.stop)])
    ends = jnp.clip(ends, -NEGLIGIBLE, NEGLIGIBLE)
    valid = jnp.isfinite(lines.below) & (ends[0] < ends[1])
    side = jnp.where(ends[0] + ends[1] > 0, 1, -1).astype(ends.dtype)
    beyond = lax.erfc(side[None] * ends / math.sqrt(2)) / 2
    chance, density = side * (beyond[0] - beyond[1]), jnp.exp(-(ends**2) / 2 - LOG_ROOT_TAU)
    first, second = density[0] - density[1], chance + ends[0] * density[0] - ends[1] * density[1]
    level, half = lines.below - lines.slope * lines.anchor, leverages[None] / 2
    inside = jnp.where(valid, chance, 0).sum(0)
    mean = jnp.where(valid, level * chance + lines.slope * first + half * second, 0).sum(0) / inside
    tops = (level[None] + lines.slope[None] * ends + half[None] * ends**2).max(0)
    spread = jnp.maximum(jnp.where(valid, tops, -jnp.inf).max(0) - mean, 0).sum()
    missed = jnp.where(valid, 0, chance).sum() + count * math.erfc(NEGLIGIBLE / math.sqrt(2))
    floor = mean.sum() + jnp.log1p(-missed) - missed * spread / (1 - missed)
    floor -= remainder * jnp.sqrt(missed / (1 - missed))
    return jnp.where((missed < 1) & (floor < jnp.inf), floor, -jnp.inf)


def build(
    ridges: RidgeSum,
    quadratic: Quadratic,
    shapes: Shapes,
    start: Array,
    effort: Effort,
    floor: bool,
    lines: Callable | None = None,
) -> Bound:
    """`lines` may stand in for `hulls.enclose`. It takes the fit in place of the terms."""
    settings = effort.tolerance, effort.points
    fit, shapes, converged, why_not = guess.fit(ridges, quadratic, shapes, start, *settings)
    kept = shapes.kept
    if 0 < effort.tile < len(kept):
        fit, kept = guess.pruned(ridges, quadratic, shapes, fit, effort.tile)
    margin, doubts, pulls, remainder, balanced = charge(ridges, quadratic, fit)
    cause = jnp.where(converged & balanced, 0, why_not)
    hull = hulls.build(ridges, shapes, fit, effort.resolution, lines)
    weights = jnp.where(kept, fit.leverages, 1)
    found, log_masses = maps.build(hull, weights, doubts, effort.resolution)
    # A map that is never used must still be finite, as it is multiplied by a leverage of 0.
    found = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 1), found)
    suprema = hulls.supremum(hull, fit.tilts)
    middle = hull.bulk.above[effort.resolution.pieces // 2, 0]
    idle_loss = jnp.where(kept, 0, suprema - middle).sum()
    leverages = (matmul(quadratic.rows, fit.factor) ** 2).sum(1)
    volume = gaussian.log_det(fit.factor) + LOG_ROOT_TAU * leverages.sum()
    volume += quadratic.along(fit.centre)
    margin += gaussian.margin(quadratic, fit.centre, fit.factor, ridges.written_rows)
    shares = jnp.where(kept, log_masses, suprema)
    log_mass = volume + shares.sum() + margin
    log_floor = jnp.full_like(log_mass, -jnp.inf)
    if floor:
        log_floor = volume + _expectations(hull, fit.leverages, remainder)
        log_floor += LOG_ROOT_TAU * fit.leverages.sum() - margin
    # If a term that does fall off was left out, its heavy tails explain any failure of the rest.
    heavy = (cause != 0) & ~shapes.kept & (hull.tails.upper[:, -1] < middle[None] - 1).any(0)
    heavy |= (cause == 0) & ~(shares < jnp.inf)
    no_fit = guess.NO_FIT.where(~(log_mass < jnp.inf), ridges.structure.inner[0])
    cause = causes.first(NO_HULL.where(heavy.any(), jnp.argmax(heavy)), cause, no_fit)
    doubt = jnp.where(kept, doubts, 0).max()
    return Bound(fit, found, leverages, pulls, log_mass, log_floor, margin, idle_loss, doubt, cause)


def blank(ridges: RidgeSum, effort: Effort) -> Bound:
    """Zeros, of the shapes that `build` gives."""
    (count, size), pieces = ridges.rows.shape, effort.resolution.pieces

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, ridges.rows.dtype)

    fit = Fit(zeros(size), zeros(size, size), *[zeros(count)] * 3)
    inner, ends = zeros(pieces, count), zeros(2, count)
    found = Maps(zeros(pieces + 1, count), inner, inner, zeros(count), ends, ends)
    leverages, zero = zeros(len(ridges.gaussian_rows)), zeros()
    return Bound(fit, found, leverages, leverages, zero, zero, zero, zero, zero, jnp.int32(0))


def system(ridges: RidgeSum, bound: Bound, rows: Array, gains: Array, shifts: Array) -> System:
    """The equations of a proposal. The Gaussian `rows` have the fit's precisions, and γ and o."""
    fit = bound.fit
    directions = matmul(ridges.rows, fit.factor) / fit.deviations[:, None]
    whitened = matmul(rows, fit.factor)
    curvature = matmul(whitened.T * gains[None], whitened)
    terms = directions, fit.leverages, bound.maps
    return System(fit.centre, fit.factor, *terms, curvature, matmul(shifts, whitened))
