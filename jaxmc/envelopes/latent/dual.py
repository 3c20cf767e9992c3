"""A crude envelope for a cell that is far from the mass, by Lagrange duality. It needs no fit.

Where a shape is 10¹⁵, the posterior of x is narrower than floats resolve, and where it is 10⁻¹⁵ the
data do not hold x at all. Take any centre m, with the arguments t_i, and tilts with Σ λ_i a_i = 0.
For any α ≥ 0 and rates w_i ≥ 0,

    Σ g_i ≤ Σ S_i - Σ w_i |a_i · (x - m)|,
    S_i = sup over t and the cell of  g_i(t, θ) - α λ_i (t - t_i) + w_i |t - t_i|.

A Gaussian row with the residual e at m is at most ½ + |e| - |q · (x - m)|. Let B have the rows
w_i a_i and q, let L Lᵀ be the inverse of Bᵀ B, and write x = m + L z. The absolute values add up to
|B L z|₁ ≥ |z|₂ ≥ |z|₁ / √d. So the density is under a product of Laplace densities in z, whose
rate a linear term b · x lowers by |Lᵀ b|.

The tilts are the terms' slopes at the mode, and α makes Σ S_i least. At a large shape α is about as
large, and the bound shows that no x fits every row. The tilts cancel only to within ±δ_i, so S_i
has α δ_i |t - t_i| added. The supremum reaches 2⁶⁰ widths of a term, as the hulls do.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxmc.envelopes.latent.lines import Span
from jaxmc.envelopes.latent.pilot import Pilot
from jaxmc.envelopes.transport.fit import arguments
from jaxmc.envelopes.transport.terms import Shapes
from jaxmc.gaussian import factor as gaussian
from jaxmc.gaussian.factor import Quadratic
from jaxmc.structure.ridge_sum import RidgeSum
from jaxmc.xla.fusion import matmul

# The ends of the segments on each side, in widths. The last few touch a term at their start.
_ENDS = np.array([0, 0.15, 0.35, 0.6, 0.9, 1.3, 1.9, 2.8, 4.2, 7, 14, 50, 1e3, 1e6, 2.0**60])
_FAR_SEGMENTS = 4
# The range of log α, and how often it is halved. The least α times the last end is about 1.
_LOG_ALPHAS, _HALVINGS = (-42.0, 60.0), 13
# A term gives up this share of its slope to the rate w_i.
_SHARE_OF_SLOPE = 0.03
# Of the Laplace densities' rate, this share is left for the rounding of L.
_SPARE = 0.2
_PROJECTIONS = 3


class Tilts(NamedTuple):
    """`[n]` each."""

    values: Array  # λ
    doubts: Array  # δ
    rates: Array  # w for α ≥ 1. A smaller α scales it.


def tilts(ridges: RidgeSum, pilot: Pilot, shapes: Shapes, dispersed: Array) -> Tilts:
    """The slopes of the `dispersed` terms, each changed in proportion so that they cancel.

    With √|λ| A = Q R and λ = √|λ| v, they cancel once Q Qᵀ v is taken from v. What floats leave of
    that is δ. A term that is flat on one side must keep its tilt's sign, or else gets none.
    """
    signs, two_sided = jnp.sign(pilot.slopes), (shapes.least_tilt < 0) & (shapes.most_tilt > 0)

    def project(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        roots = state[0]
        q = jnp.linalg.qr(roots[:, None] * ridges.rows)[0]
        v = signs * roots
        v -= matmul(q, matmul(v, q))
        v -= matmul(q, matmul(v, q))  # Once more, for what the first left.
        left = jnp.linalg.norm(matmul(v, q)) + 8 * jnp.finfo(v.dtype).eps * jnp.linalg.norm(v)
        keeps = two_sided | (signs * v > roots / 10)
        return jnp.where(keeps, roots, 0), roots * v, roots * jnp.linalg.norm(q, axis=1) * left

    roots = jnp.sqrt(jnp.abs(jnp.where(dispersed & shapes.kept, pilot.slopes, 0)))
    _, values, doubts = lax.fori_loop(0, _PROJECTIONS, project, (roots, roots, roots))
    room = jnp.minimum(values - shapes.least_tilt, shapes.most_tilt - values)
    rates = _SHARE_OF_SLOPE * jnp.clip(room, 0, 1 / pilot.widths)
    return Tilts(values, doubts, jnp.where(shapes.kept, rates, 0))


class Laplace(NamedTuple):
    """x = m + L z, where the z_j are independent, with the density exp(-|z|) / 2."""

    centre: Array
    factor: Array  # upper triangular

    def _log_density(self, z: Array) -> Array:
        return -jnp.abs(z).sum() - jnp.log(2 * gaussian.diagonal(self.factor)).sum()

    def draw(self, normals: Array) -> tuple[Array, Array]:
        z = -jnp.sign(normals) * (log_ndtr(-jnp.abs(normals)) + math.log(2))
        return self.centre + matmul(self.factor, z), self._log_density(z)

    def log_density(self, x: Array) -> Array:
        return self._log_density(gaussian.over(self.factor, x - self.centre))


def bound(span: Span, quadratic: Quadratic, pilot: Pilot, own: Tilts) -> tuple[Laplace, Array]:
    """The proposal, and the log of the multiple of it that covers all terms and rows, or inf."""
    ridges, dtype, size = span.ridges, pilot.centre.dtype, len(pilot.centre)
    t, count = arguments(ridges, pilot.centre)[None], len(_ENDS) - 1
    sides = np.repeat([-1, 1], count).astype(dtype)[:, None]
    start, stop = (
        t + sides * np.tile(ends, 2).astype(dtype)[:, None] * pilot.widths[None]
        for ends in (_ENDS[:-1], _ENDS[1:])
    )
    start, stop = (jnp.clip(end, ridges.low[None], ridges.high[None]) for end in (start, stop))
    shares = np.tile(np.where(np.arange(count) < count - _FAR_SEGMENTS, 0.5, 0), 2).astype(dtype)
    anchor = start + jnp.where(shares[:, None] > 0, (stop - start) / 2, 0)
    g = span.enclose(jnp.zeros_like(t[0]), start, stop, anchor, jnp.asarray(shares), True)
    first, slope = g.above + g.slope * (start - anchor), sides * g.slope
    near, width = jnp.abs(start - t), jnp.abs(stop - start)

    def height(log_alpha: Array) -> tuple[Array, Array]:
        """Σ S_i, and the same with the growth of the volume."""
        rates = jnp.exp(jnp.minimum(log_alpha, 0)) * own.rates[None]
        added = jnp.exp(log_alpha) * (own.doubts[None] - sides * own.values[None]) + rates
        tops = first + added * near + jnp.maximum(slope + added, 0) * width
        tops = jnp.where(jnp.isnan(tops), jnp.inf, tops).max(0)
        total = tops.sum() + 8 * jnp.finfo(dtype).eps * jnp.abs(tops).sum()
        return total - size * jnp.minimum(log_alpha, 0), total

    def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Σ S_i is convex in α. The first round only finds it at the least α."""
        low, high, best = state
        middle = jnp.where(jnp.isnan(best), low, low / 2 + high / 2)
        _, fall, total = jax.jvp(height, (middle,), (jnp.ones_like(middle),), has_aux=True)
        onwards = ((fall < 0) & (total < jnp.inf)) | jnp.isnan(best)
        total = jnp.where(total < jnp.inf, total, jnp.inf)
        return jax.tree.map(
            lambda a, b: jnp.where(onwards, a, b), (middle, high, total), (low, middle, best)
        )

    ends = tuple(jnp.asarray(value, dtype) for value in (*_LOG_ALPHAS, math.nan))
    log_alpha, _, total = lax.fori_loop(0, _HALVINGS + 1, halve, ends)
    rates = jnp.exp(jnp.minimum(log_alpha, 0)) * own.rates
    rows = jnp.concatenate([rates[:, None] * ridges.rows, quadratic.rows])
    largest = jnp.abs(rows).max()
    found = gaussian.solve(Quadratic(rows / largest, jnp.zeros_like(rows[:, 0])))
    factor = found.factor / largest
    rate = (1 - _SPARE - jnp.sqrt(jnp.sum(jnp.square(quadratic.along(factor))))) / math.sqrt(size)
    total += (0.5 + jnp.abs(quadratic.residuals(pilot.centre))).sum() + quadratic.along(
        pilot.centre
    )
    total += jnp.log(2 * gaussian.diagonal(factor) / rate).sum()
    usable = ~found.singular & (rate > 0) & (total < jnp.inf)
    return Laplace(pilot.centre, factor / rate), jnp.where(usable, total, jnp.inf)
