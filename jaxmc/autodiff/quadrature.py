"""Panels for integrating a one-dimensional target from either end up to any point.

An envelope's cells miss no mode, and are narrow where the density bends. They are cut further at
the envelope's quantiles, evenly in the bulk and geometrically in the tails, so that a far tail is
integrated to the same relative accuracy. On each panel, Gauss-Legendre quadrature with the roots
r and the weights w on (-1, 1) gives

    ∫ g over (a, b) ≈ h Σ w g(a + h (r + 1)),    h = (b - a) / 2.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import tuning
from jaxmc.batching.rows import Rows, solve_one
from jaxmc.envelopes.boxes import partition
from jaxmc.envelopes.parts import Parts
from jaxmc.envelopes.planes import Plane, descent
from jaxmc.envelopes.running import build_row
from jaxmc.tracing.problem import Problem

_CELLS = 512  # of the envelope
_BULK = 128  # evenly spaced quantiles on each side of the median
# The mass beyond each cut: those of the bulk, then from e⁻³ to e⁻³² in steps of a quarter nat.
_TAIL_MASSES = np.append(np.arange(1, _BULK + 1) / (2 * _BULK), np.exp(-np.arange(12, 128) / 4))
_DISTANCES = 2.0 ** np.arange(1, 61)  # from the median, in interquartile ranges
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def nodes(start: Array, end: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights `[n, 4]` for `n` intervals."""
    half = (end - start)[:, None] / 2
    roots, weights = (jnp.asarray(a[None], start.dtype) for a in (_ROOTS + 1, _WEIGHTS))
    return start[:, None] + half * roots, half * weights


def _quantiles_from_below(planes: Plane, masses: Array) -> Array:
    """Where the envelope has each of `_TAIL_MASSES` below it. The cells are in order."""
    wanted, totals = jnp.asarray(_TAIL_MASSES, masses.dtype), jnp.cumsum(masses)
    cell = jnp.minimum(jnp.searchsorted(totals, wanted), len(masses) - 1)
    below = jnp.clip((wanted - jnp.append(0.0, totals)[cell]) / masses[cell], 0.0, 1.0)
    plane = jax.tree.map(lambda leaf: leaf[cell], planes)
    corner, length, share = (a[:, 0] for a in jax.vmap(descent)(plane))
    # In a cell the envelope is an exponential that falls by `share` from its highest `corner`, so
    # a quantile lies at `corner + length * log(drop)`, where `drop` is the relative height there.
    # Counted from the downhill end, the mass of a tail keeps its digits.
    drop = jnp.where(plane.slope[:, 0] > 0, 1 - share + below * share, 1 - below * share)
    gentle = jnp.where(plane.slope[:, 0] > 0, 1 - below, below)
    log_drop = jnp.where(share > 0.5, jnp.log(drop), jnp.log1p(-gentle * share))
    return jnp.fmin(jnp.fmax(corner + length * log_drop, plane.low[:, 0]), plane.high[:, 0])


def _edges(problem: Problem) -> tuple[Array, Array]:
    built = build_row(partition.Boxes(_CELLS, np.inf, max_steps=100_000), problem)
    assert isinstance(built, partition.Partition)
    slots, parts = jnp.arange(_CELLS, dtype=np.int32), Parts(problem.base)
    used = slots < built.report.regions
    last = built.whitening.high[0]
    lows = jnp.where(used, built.cells_at(parts, slots).plane.low[:, 0], last)
    order = jnp.argsort(lows)
    planes = built.cells_at(parts, order).plane
    masses = jax.nn.softmax(jnp.where(used[order], jax.vmap(Plane.log_mass)(planes), -jnp.inf))
    mirrored = planes._replace(low=-planes.high, high=-planes.low, slope=-planes.slope)
    upper = -_quantiles_from_below(*jax.tree.map(lambda leaf: leaf[::-1], (mirrored, masses)))
    lower = _quantiles_from_below(planes, masses)
    # A heavy tail's envelope is loose, and its quantiles may be decades apart.
    spread = (upper[_BULK // 2] - lower[_BULK // 2]) * jnp.asarray(_DISTANCES, lows.dtype)
    rings = jnp.clip(lower[_BULK - 1] + jnp.concatenate([-spread, spread]), lows.min(), last)
    cuts = jnp.concatenate([lows, last[None], lower, upper, rings])
    return jnp.sort(cuts), built.report.status == 0


@dataclasses.dataclass(frozen=True)
class _Panels:
    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        return rows.map(_edges, tuning.current().envelopes)


def panel_edges(problem: Problem) -> tuple[Array, Array]:
    """Sorted points from one end of the support to the other, and whether they can be trusted."""
    return solve_one(_Panels(), problem)
