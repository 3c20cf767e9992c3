"""What values alone can tell of the general terms g_i. It only guides the fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.structure.ridge_sum import RidgeSum, switches
from jaxmc.symbolic.node import ancestry

# The slope this far out is the asymptotic one. Its square still fits a float32.
_FAR = 1e12
# Up to here an exponential does not overflow, and two slopes this close are those of a line.
_NEAR, _STRAIGHT = (32.0, 48.0, 64.0), 1e-6
# A term whose asymptotic slopes differ by less than this has heavy tails, or is linear.
_NO_BEND = 1e-9
_DISTANCES = np.append(0, np.outer(4.0 ** np.arange(-8, 15), [1, -1]))
_HALVINGS = 32


class Shapes(NamedTuple):
    """`[n]` each."""

    low: Array  # g is -inf from here down
    high: Array
    #: g - λ t has finite mass for tilts λ strictly between these, its slopes far right and left.
    least_tilt: Array
    most_tilt: Array

    @property
    def kept(self) -> Array:
        """Any other term is left out of the transport, and its supremum stands in for it."""
        return self.most_tilt - self.least_tilt > _NO_BEND

    @property
    def idle_tilt(self) -> Array:
        """The tilt of a term that is left out."""
        slope = self.least_tilt / 2 + self.most_tilt / 2
        return jnp.where(~self.kept & (jnp.abs(slope) > _NO_BEND) & jnp.isfinite(slope), slope, 0)


def values(ridges: RidgeSum, t: Array) -> Array:
    """g at `[points, n]` arguments, and -inf where it is NaN or beyond the base's ends."""
    g = jax.vmap(ridges.terms)(t)
    if ridges.structure.own_terms:
        g = jnp.where((ridges.low[None] <= t) & (t <= ridges.high[None]), g, -jnp.inf)
    return jnp.where(g < jnp.inf, g, -jnp.inf)


def has_walls(ridges: RidgeSum) -> bool:
    """Whether a term may be -inf, or NaN, on a half-line."""
    return bool(ridges.structure.own_terms) or _may_hide_walls(ridges)


def has_kinks(ridges: RidgeSum) -> bool:
    """Whether a term takes a magnitude, as a Laplace prior does. A softplus's makes no kink."""
    leaves = (leaf.node for own in ridges.structure.general.values() for leaf in own)
    steps = ({x.op for x in ancestry([leaf], lambda x: x.varies)} for leaf in leaves)
    return any("abs" in ops and "exp" not in ops for ops in steps)


def _may_hide_walls(ridges: RidgeSum) -> bool:
    found = (x for basis in ridges.structure.general for x in switches(ridges.structure, basis))
    return any(node.op != "abs" for node in found)


def bisect(
    is_inside: Callable, inside: Array, outside: Array, halvings: int
) -> tuple[Array, Array]:
    """Narrows pairs of points on the two sides of an edge."""

    def halve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = pair[0] / 2 + pair[1] / 2
        within = is_inside(middle)
        return jnp.where(within, middle, pair[0]), jnp.where(within, pair[1], middle)

    return lax.fori_loop(0, halvings, halve, (inside, outside))


def _support(ridges: RidgeSum) -> tuple[Array, Array]:
    """Points just outside the stretch on which each term is finite."""
    low, high = ridges.low[None], ridges.high[None]
    middle = jnp.where(jnp.isfinite(low + high), low / 2 + high / 2, ridges.landmarks()[None])
    probes = jnp.clip(middle + jnp.asarray(_DISTANCES[:, None], low.dtype), low, high)
    finite = values(ridges, probes) > -jnp.inf
    first, last = (
        jnp.where(finite, probes, jnp.inf).min(0),
        jnp.where(finite, probes, -jnp.inf).max(0),
    )
    before = jnp.where(probes < first[None], probes, -jnp.inf).max(0)
    after = jnp.where(probes > last[None], probes, jnp.inf).min(0)
    ends = jnp.stack([before, after])
    _, found = bisect(
        lambda t: values(ridges, t) > -jnp.inf, jnp.stack([first, last]), ends, _HALVINGS
    )
    found = jnp.where(jnp.isfinite(ends) & jnp.isfinite(found), found, jnp.concatenate([low, high]))
    return found[0], found[1]


def shapes(ridges: RidgeSum) -> Shapes:
    low, high = _support(ridges) if _may_hide_walls(ridges) else (ridges.low, ridges.high)
    points = np.outer([-1, 1], [_FAR, 2 * _FAR, *_NEAR]).astype(low.dtype)
    g = jax.vmap(ridges.terms)(jnp.broadcast_to(points.reshape(-1, 1), (points.size, len(low))))
    g = g.reshape(*points.shape, -1)
    slopes = jnp.diff(g, axis=1) / np.diff(points)[..., None]
    # With a weight of 0, exp(t) is NaN far out. A term that is a line before that stays one.
    is_line = jnp.abs(slopes[:, -1] - slopes[:, -2]) <= _STRAIGHT * jnp.abs(slopes[:, -1])
    slope = jnp.where(jnp.isnan(g[:, 1]) & is_line, slopes[:, -1], slopes[:, 0])
    known = jnp.isfinite(slope) & (jnp.abs(jnp.stack([low, high])) > 2 * _FAR)
    return Shapes(
        low, high, jnp.where(known[1], slope[1], -jnp.inf), jnp.where(known[0], slope[0], jnp.inf)
    )
